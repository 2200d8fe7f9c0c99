"""A jaxpr, read into a graph."""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend import core

from foresee_agent.backends.c import arrays, flow, narrow
from foresee_agent.backends.c.graph import Graph, Node, UntranslatableError
from foresee_agent.backends.c.primitives import RULES
from foresee_agent.backends.c.rewrites import REWRITES
from foresee_agent.backends.jaxprs import CALLS, called, scan_cuts


def read(g: Graph, closed: Any, args: list[Node]) -> list[Node]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = {v: _const(g, v, c) for v, c in zip(jaxpr.constvars, consts, strict=True)}
    values.update(zip(jaxpr.invars, args, strict=True))

    def value(v: Any) -> Node:
        return _const(g, v, v.val) if isinstance(v, core.Literal) else values[v]

    for equation in jaxpr.eqns:
        for v in equation.outvars:
            _check(v)
        if equation.primitive.name == "bitcast_convert_type":
            (bits,) = equation.outvars
            users = [other for other in jaxpr.eqns if bits in other.invars]
            shift = users[0] if len(users) == 1 and bits not in jaxpr.outvars else None
            sign = narrow.sign_bit(g, equation, shift, value(equation.invars[0]))
            values[users[0].outvars[0]] = sign
        elif not (equation.outvars and equation.outvars[0] in values):
            results = _equation(g, equation, [value(v) for v in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
    return [value(v) for v in jaxpr.outvars]


def _check(variable: Any) -> None:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind == "c":
        raise UntranslatableError(f"it uses values of the type {dtype}")


def _const(g: Graph, variable: Any, value: Any) -> Node:
    _check(variable)
    value = np.asarray(value)
    return arrays.const(g, np.zeros(value.shape) if value.dtype == jax.dtypes.float0 else value)


def _equation(g: Graph, equation: Any, args: list[Node]) -> list[Node]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return read(g, called(equation), args)
    if name in _FLOW:
        return _FLOW[name](g, equation, args)
    if equation.outvars and not any(v.aval.size for v in equation.outvars):
        return [arrays.const(g, np.zeros(v.aval.shape)) for v in equation.outvars]
    results = RULES[name](g, equation, *args) if name in RULES else None
    if results is not None:
        return [narrow.result(g, equation, results)] if isinstance(results, Node) else results
    if name not in REWRITES:
        raise UntranslatableError(f"it uses the JAX operation '{name}'")
    types = tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    return read(g, _rewritten(name, tuple(params.items()), types), args)


@functools.lru_cache(maxsize=256)
def _rewritten(name: str, params: tuple[Any, ...], types: tuple[Any, ...]) -> Any:
    return jax.make_jaxpr(functools.partial(REWRITES[name], **dict(params)))(*types)


def _body(g: Graph, closed: Any, consts: list[Node]) -> flow.Body:
    return lambda args: read(g, closed, consts + args)


def _scan(g: Graph, equation: Any, args: list[Node]) -> list[Node]:
    p, length = equation.params, int(equation.params["length"])
    a, b = scan_cuts(p)
    body, first, tables = _body(g, p["jaxpr"], args[:a]), args[a:b], args[b:]
    if not length:
        return first + [arrays.const(g, np.zeros(v.aval.shape)) for v in equation.outvars[b - a :]]
    if p["unroll"] >= length or not p["unroll"]:
        return flow.unrolled(g, body, first, tables, length, p["reverse"])
    return flow.loop(g, body, first, tables, length, p["reverse"])


def _while(g: Graph, equation: Any, args: list[Node]) -> list[Node]:
    p = equation.params
    a, b = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    test, body = _body(g, p["cond_jaxpr"], args[:a]), _body(g, p["body_jaxpr"], args[a:b])
    if not p["cond_jaxpr"].out_avals[0].shape:
        return flow.loop(g, body, args[b:], going=test)
    return flow.batched_loop(g, body, args[b:], test)


def _cond(g: Graph, equation: Any, args: list[Node]) -> list[Node]:
    bodies = [_body(g, closed, []) for closed in equation.params["branches"]]
    return flow.branch(g, args[0], bodies, args[1:])


def _linear_solve(g: Graph, equation: Any, args: list[Node]) -> list[Node]:
    lengths, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
    start = lengths.matvec + lengths.vecmat
    return read(g, solve, args[start : start + lengths.solve] + args[sum(lengths) :])


_FLOW = {"scan": _scan, "while": _while, "cond": _cond, "custom_linear_solve": _linear_solve}
