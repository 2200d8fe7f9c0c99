"""The parts of a jaxpr that differ between releases of JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from foresee_agent.backends.precision import float64

# Primitives that only call a jaxpr.
CALLS = frozenset(
    """checkpoint closed_call core_call custom_jvp_call custom_vjp_call custom_vjp_call_jaxpr eval_jaxpr jit
    pjit remat remat2 call_hi_primitive""".split()  # noqa: SIM905
)


def called(equation: Any) -> Any:
    """The jaxpr that one of CALLS stands for."""
    params, primitive = equation.params, equation.primitive
    if primitive.name == "call_hi_primitive":  # it holds none, but can be traced for one
        types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return jax.make_jaxpr(functools.partial(primitive.to_lojax, **params))(*types)
    return next(params[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in params)


def scan_cuts(params: dict[str, Any]) -> tuple[int, int]:
    """Where a scan's constants end among its operands, and where its carries do."""
    if "ft_in" in params:  # from JAX 0.11
        consts, carries, _ = map(len, params["ft_in"].unpack())
        return consts, consts + carries
    return params["num_consts"], params["num_consts"] + params["num_carry"]


def depends_on_last(function: Callable[..., Any], *args: Any) -> bool:
    """Whether a result is computed from the last of `args`. What is given to a call counts as used."""
    with float64(runs=False):
        jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    reached = {id(jaxpr.invars[-1])}
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, jaxpr.outvars)))
