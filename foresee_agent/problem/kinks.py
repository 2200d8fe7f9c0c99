"""A function with its kinks smoothed: those of `maximum`, `minimum` and `abs`, and so of `clip`.

Each is a multiple of |d| for some d, and |d| becomes √(d² + ε²). The width ε is how far d moves when
the arguments move by given widths, so it does not depend on the units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from foresee_agent.backends.algebra import finite
from foresee_agent.backends.jaxprs import called, depends_on_last, scan_cuts
from foresee_agent.backends.precision import float64

_SIGNS = {"max": 1.0, "min": -1.0, "abs": 1.0}  # of |d|
# A function with a derivative of its own is left as it is.
_PLAIN_CALLS = frozenset({"jit", "pjit", "closed_call"})


def has_kinks(function: Callable[..., Any], z: Any, t: Any) -> bool:
    """Whether any d of `function(z, t)` has a derivative in z."""
    with float64(runs=False):
        closed = jax.make_jaxpr(function)(z, t)

    def moves(z: Array, t: Array, step: Array) -> Any:
        return jax.jvp(lambda z: _evaluated(closed, (z, t), None)[1], (z,), (step,))[1]

    return _holds_kinks(closed) and depends_on_last(moves, z, t, z)


def smoothed(function: Callable[..., Any], args: tuple[Array, ...], widths: Any) -> Any:
    """`function(*args)`, which is exact where `widths`, one like each argument, are zero."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    if not _holds_kinks(closed):
        return function(*args)

    def switches(steps: Any) -> Any:
        moved = [a + step * width for a, step, width in zip(args, steps, widths, strict=True)]
        return _evaluated(closed, moved, None)[1]

    def variance(switch: Array, moves: Any) -> Array:
        return sum(jnp.sum(finite(move) ** 2, -1) for move in moves) + jnp.zeros_like(switch)

    rest = [jnp.zeros_like(a) for a in args]
    variances = jax.tree.map(variance, switches(rest), jax.jacfwd(switches)(rest))
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluated(closed, args, variances)[0])


def _rule(equation: Any) -> Callable[..., Any] | None:
    """For a kink, or for a call or a scan that holds one."""
    name = equation.primitive.name
    if name in _SIGNS:
        return _kink if jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating) else None
    if name == "scan":
        return _scan if _holds_kinks(equation.params["jaxpr"]) else None
    return _call if name in _PLAIN_CALLS and _holds_kinks(called(equation)) else None


def _holds_kinks(program: Any) -> bool:
    return any(map(_rule, getattr(program, "jaxpr", program).eqns))


def _bound(equation: Any, jaxpr: Any, read: Callable[[Any], Any]) -> list[Any]:
    """Through a jaxpr of its own, since binding a call differs between releases of JAX."""
    used = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
    names = {"arg_names": ("",) * len(used), "result_paths": ("",) * len(equation.outvars)}
    info = jaxpr.debug_info._replace(**names)
    alone = Jaxpr([], used, equation.outvars, [equation], debug_info=info)
    return jax.core.eval_jaxpr(alone, [], *map(read, used))


def _evaluated(program: Any, args: Any, variances: Any) -> tuple[list[Any], list[Any]]:
    """The results, and each kink's d. `variances` has each ε² in the same nesting, or is None."""
    jaxpr = getattr(program, "jaxpr", program)
    switches: list[Any] = []
    given = [*getattr(program, "consts", ()), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        if rule := _rule(equation):
            operands = list(map(read, equation.invars))
            results, switch = rule(equation, operands, variances and variances[len(switches)])
            switches.append(switch)
        else:
            results = _bound(equation, jaxpr, read)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars)), switches


def _kink(equation: Any, operands: list[Any], variance: Any) -> tuple[list[Any], Any]:
    a, b = operands if len(operands) == 2 else (operands[0], -operands[0])
    exact, d = equation.primitive.bind(*operands), jnp.asarray(a - b)
    if variance is None:
        return [exact], d
    wide = (variance > 0) & jnp.isfinite(d)
    root = jnp.sqrt(jnp.where(wide, d, 1.0) ** 2 + variance)
    return [jnp.where(wide, (a + b + _SIGNS[equation.primitive.name] * root) / 2, exact)], d


def _call(equation: Any, operands: list[Any], variances: Any) -> tuple[list[Any], Any]:
    return _evaluated(called(equation), operands, variances)


def _scan(equation: Any, operands: list[Any], variances: Any) -> tuple[list[Any], Any]:
    params = equation.params
    first, last = scan_cuts(params)

    def body(carries: list[Any], row: Any) -> Any:
        given = [*operands[:first], *carries, *row[0]]
        results, switches = _evaluated(params["jaxpr"], given, row[1])
        return results[: len(carries)], (results[len(carries) :], switches)

    rows, order = (operands[last:], variances), {key: params[key] for key in ("length", "reverse")}
    carries, (results, switches) = jax.lax.scan(body, operands[first:last], rows, **order)
    return [*carries, *results], switches
