"""The node for each of JAX's primitives, other than its calls, loops and branches."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from foresee_agent.backends.c import arrays, forms, indexing, narrow
from foresee_agent.backends.c.arithmetic import OPERATIONS, apply, clamp, reduce
from foresee_agent.backends.c.graph import Graph, Node, UntranslatableError

Rule = Callable[..., Any]  # (graph, equation, *operands) to a node, or to a list of them


def _shape(equation: Any) -> tuple[int, ...]:
    return tuple(map(int, equation.outvars[0].aval.shape))


def _kind(variable: Any) -> str:
    return variable.aval.dtype.kind


def _plain(op: str, swapped: bool = False) -> Rule:
    return lambda g, _, *args: apply(g, op, *(args[::-1] if swapped else args))


def _logical(rule: Rule) -> Rule:
    def checked(g: Graph, equation: Any, *args: Node) -> Node:
        if _kind(equation.outvars[0]) != "b":
            raise UntranslatableError("it works on the bits of integers")
        return rule(g, equation, *args)

    return checked


def _reduction(op: str) -> Rule:
    def rule(g: Graph, equation: Any, x: Node) -> Node:
        if not x.size and _kind(equation.outvars[0]) == "b":
            return arrays.const(g, np.full(_shape(equation), op == "min"))
        return reduce(g, op, x, equation.params["axes"])

    return rule


def select(g: Graph, which: Node, cases: list[Node], truth: bool) -> Node:
    selected = cases[0]
    for k, case in enumerate(cases[1:], 1):
        selected = apply(g, "select", which if truth else apply(g, "le", k, which), case, selected)
    return arrays.broadcast(g, selected, cases[0].shape)


def _dot(g: Graph, equation: Any, *operands: Node) -> Node:
    (summed, batched), shape = equation.params["dimension_numbers"], _shape(equation)
    whole = shape + tuple(operands[0].shape[a] for a in summed[0])
    free, factors = itertools.count(len(batched[0])), []
    for x, inner, batch in zip(operands, summed, batched, strict=True):
        places = {a: k for k, a in enumerate(batch)} | {
            a: len(shape) + k for k, a in enumerate(inner)
        }
        axes = [places[a] if a in places else next(free) for a in range(len(x.shape))]
        factors.append(arrays.spread(g, x, whole, axes))
    return reduce(g, "add", apply(g, "mul", *factors), range(len(shape), len(whole)))


def _slice(g: Graph, equation: Any, x: Node) -> Node:
    starts, steps = equation.params["start_indices"], equation.params["strides"]
    steps = steps or [1] * len(starts)
    index = [int(s) + int(steps[k]) * forms.variable(k) for k, s in enumerate(starts)]
    return arrays.view(g, x, _shape(equation), index)


def _split(g: Graph, equation: Any, x: Node) -> list[Node]:
    sizes, axis = list(map(int, equation.params["sizes"])), equation.params["axis"]
    return [arrays.cut(g, x, axis, sum(sizes[:k]), size) for k, size in enumerate(sizes)]


def row(g: Graph, x: Node, axis: int, k: int) -> Node:
    others = [a for a in range(len(x.shape)) if a != axis]
    return arrays.keeping(g, arrays.cut(g, x, axis, k, 1), others)


def stack(g: Graph, rows: Any, axis: int) -> Node:
    shape = (*rows[0].shape[:axis], 1, *rows[0].shape[axis:])
    others = [a for a in range(len(shape)) if a != axis]
    return arrays.join(g, [arrays.spread(g, x, shape, others) for x in rows], axis)


def _reverse(g: Graph, equation: Any, x: Node) -> Node:
    for axis in equation.params["dimensions"]:
        x = arrays.cut(g, x, axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _reshape(g: Graph, equation: Any, x: Node) -> Node:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return arrays.reshape(g, x if order is None else arrays.keeping(g, x, order), _shape(equation))


def _round(g: Graph, equation: Any, x: Node) -> Node | None:
    even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return apply(g, "rint", x) if even else None


def _platform(g: Graph, equation: Any) -> Node:
    """The branch for any platform, which is plain JAX, or else the CPU's."""
    platforms = equation.params["platforms"]
    cpu = (k for k, names in enumerate(platforms) if "cpu" in names)
    return arrays.const(
        g, platforms.index(None) if None in platforms else next(cpu, len(platforms))
    )


def _scatter(op: str | None) -> Rule:
    return lambda g, e, *args: indexing.scatter(g, op, *args, e.params)  # type: ignore[call-arg]


def _same(g: Graph, equation: Any, *args: Node) -> list[Node]:
    return list(args)


RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in OPERATIONS},
    **{name: _logical(_plain(name)) for name in ("and", "or", "not")},
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min")},
    **{f"scatter-{name}": _scatter(name) for name in ("add", "mul", "max", "min")},
    **dict.fromkeys(("copy", "copy_p", "device_put", "stop_gradient", "real", "conj"), _same),
    **dict.fromkeys(("name", "optimization_barrier"), _same),
    "abs": _plain("fabs"),
    "add_any": _plain("add"),
    "broadcast_in_dim": lambda g, e, x: arrays.spread(g, x, _shape(e), e.params["broadcast_dimensions"]),
    "clamp": lambda g, _, low, x, high: clamp(g, x, low, high),
    "concatenate": lambda g, e, *args: arrays.join(g, args, e.params["dimension"]),
    "convert_element_type": narrow.convert,
    "div": narrow.divide,
    "dot_general": _dot,
    "dynamic_slice": lambda g, e, x, *starts: indexing.dynamic_slice(g, x, starts, _shape(e)),
    "dynamic_update_slice": lambda g, _, x, new, *at: indexing.dynamic_update_slice(g, x, new, at),
    "empty": lambda g, e: arrays.const(g, np.zeros(_shape(e))),
    "gather": lambda g, e, x, indices: indexing.gather(g, x, indices, _shape(e), e.params),
    "ge": _plain("le", swapped=True),
    "gt": _plain("lt", swapped=True),
    "iota": lambda g, e: arrays.iota(g, _shape(e), e.params["dimension"]),
    "is_finite": lambda g, _, x: apply(g, "lt", apply(g, "fabs", x), math.inf),
    "mul": narrow.multiply,
    "one_minus_square": lambda g, _, x: apply(g, "mul", apply(g, "add", 1, x), apply(g, "sub", 1, x)),
    "platform_index": _platform,
    "reduce_and": _logical(_reduction("min")),
    "reduce_or": _logical(_reduction("max")),
    "reduce_precision": narrow.reduce_precision,
    "reduce_prod": _reduction("mul"),
    "reduce_sum": _reduction("add"),
    "rem": narrow.remainder,
    "reshape": _reshape,
    "rev": _reverse,
    "round": _round,
    "scatter": _scatter(None),
    "scatter-sub": lambda g, e, x, at, new: indexing.scatter(g, "add", x, at, apply(g, "neg", new), e.params),
    "select_n": lambda g, e, which, *cases: select(g, which, list(cases), _kind(e.invars[0]) == "b"),
    "slice": _slice,
    "split": _split,
    "square": lambda g, e, x: narrow.multiply(g, e, x, x),
    "squeeze": _reshape,
    "stack": lambda g, e, *rows: stack(g, rows, e.params["axis"]),
    "transpose": lambda g, e, x: arrays.keeping(g, x, e.params["permutation"]),
    "unstack": lambda g, e, x: [row(g, x, e.params["axis"], k) for k in range(len(e.outvars))],
    "xor": _logical(_plain("ne")),
}  # fmt: skip
