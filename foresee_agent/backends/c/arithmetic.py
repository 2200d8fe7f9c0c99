"""Nodes that compute. What is known before the program runs is worked out here.

A product with a constant zero is zero, even of NaN: that is what makes sparse Jacobians cheap.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from foresee_agent.backends.c import arrays
from foresee_agent.backends.c.graph import Graph, Node, Shape

# Named as in libm, where they are from it.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
    "select": np.where, "pow": np.power, "atan2": np.arctan2, "to_float": np.float32,
    **{name: getattr(np, name) for name in (
        "fabs", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh",
        "cosh", "tanh", "floor", "ceil", "trunc", "rint", "fmod", "nextafter", "copysign",
    )},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: np.vectorize(getattr(math, name), [float]) for name in ("erf", "erfc")},
}  # fmt: skip
NEUTRAL = {"add": 0.0, "mul": 1.0, "max": -math.inf, "min": math.inf}
_MOST_TERMS = 64  # of a sparse product that is written out; more would lengthen the code too much


def apply(g: Graph, op: str, *operands: Node | float) -> Node:
    args = [a if isinstance(a, Node) else arrays.const(g, a) for a in operands]
    shape = args[0].shape
    if any(a.shape != shape for a in args):
        shape = np.broadcast_shapes(*(a.shape for a in args))
        args = [arrays.broadcast(g, a, shape) for a in args]
    if all(map(arrays.is_const, args)):
        with np.errstate(all="ignore"):
            return arrays.const(g, OPERATIONS[op](*map(arrays.numbers, args)))
    if (simpler := _simplified(g, op, args)) is not None:
        return simpler
    if not shape:
        return g.node(op, tuple(args), ())
    axes = sorted(set().union(*map(arrays.axes_of, args)))
    if len(axes) < len(shape):
        return arrays.spread(
            g, apply(g, op, *(arrays.keeping(g, a, axes) for a in args)), shape, axes
        )
    if _entrywise(g, args):
        columns = zip(*(arrays.entries(g, a) for a in args), strict=True)
        return arrays.table(g, [apply(g, op, *column) for column in columns], shape)
    return g.node(op, tuple(args), shape)


def _entrywise(g: Graph, args: Sequence[Node]) -> bool:
    varying = any(a.varying for a in args)
    return g.small(args[0].size, varying) or any(map(arrays.in_scalars, args))


def _simplified(g: Graph, op: str, args: list[Node]) -> Node | None:
    known = [arrays.literal(a) for a in args]
    if op == "select":
        if known[0] is not None:
            return args[1] if known[0] else args[2]
        return args[1] if args[1] is args[2] else None
    if op in ("add", "mul", "max", "min", "and", "or"):
        for value, this, other in zip(known, args, args[::-1], strict=True):
            if value == {"and": 1.0, "or": 0.0, **NEUTRAL}[op]:
                return other
            if value is not None and value == {"mul": 0.0, "and": 0.0, "or": 1.0}.get(op):
                return this
    if (op, known[-1]) in (("sub", 0.0), ("div", 1.0), ("pow", 1.0)):
        return args[0]
    if op == "pow" and known[1] == 2.0:
        return apply(g, "mul", args[0], args[0])
    if op == "div" and known[1] and abs(math.frexp(known[1])[0]) == 0.5:
        return apply(g, "mul", args[0], 1 / known[1])
    return None


def reduce(g: Graph, op: str, x: Node, axes: Sequence[int]) -> Node:
    kept = [a for a in range(len(x.shape)) if a not in axes]
    shape = tuple(x.shape[a] for a in kept)
    if arrays.is_const(x):
        with np.errstate(all="ignore"):
            combine: Any = OPERATIONS[op]
            return arrays.const(
                g, combine.reduce(arrays.numbers(x), tuple(axes), initial=NEUTRAL[op])
            )
    changing = [a for a in kept if a in arrays.axes_of(x)]
    x = arrays.keeping(g, x, changing + [a for a in axes if x.shape[a] > 1])
    inner = x.shape[: len(changing)]
    if x.shape == inner:
        reduced = x
    elif _entrywise(g, [x]):
        rows = np.array(arrays.entries(g, x), object).reshape(math.prod(inner), -1)
        totals = [functools.reduce(lambda a, b: apply(g, op, a, b), row) for row in rows]
        reduced = arrays.table(g, totals, inner)
    elif op == "add" and (sparse := _sparse_sums(g, x, inner)) is not None:
        reduced = sparse
    else:
        reduced = g.node("reduce", (x,), inner, op)
    return arrays.spread(g, reduced, shape, [kept.index(a) for a in changing])


def _sparse_sums(g: Graph, x: Node, shape: Shape) -> Node | None:
    """The sums over the last axes, term by term, if x is a product with a constant that is mostly zero."""
    product = arrays.source(x)
    if product.op != "mul" or not product.shape or (g.lanes > 1 and not x.varying):
        return None
    factors = [a if x is product else arrays.view(g, a, x.shape, x.detail) for a in product.args]
    known, other = sorted(factors, key=arrays.is_const, reverse=True)
    if not arrays.is_const(known):
        return None
    values = arrays.numbers(known)
    if max(int(np.count_nonzero(values)), math.prod(shape)) > min(_MOST_TERMS, x.size / 2):
        return None
    totals = dict.fromkeys(np.ndindex(shape), arrays.const(g, 0.0))
    for index in map(tuple, np.argwhere(values).tolist()):
        term = apply(g, "mul", values[index], arrays.view(g, other, (), index))
        totals[index[: len(shape)]] = apply(g, "add", totals[index[: len(shape)]], term)
    return arrays.table(g, list(totals.values()), shape)


def clamp(g: Graph, x: Node, low: Node | float, high: Node | float) -> Node:
    return apply(g, "min", apply(g, "max", x, low), high)
