"""Types narrower than the reals that hold them: each result is rounded or wrapped as JAX's is."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.c import arrays
from foresee_agent.backends.c.arithmetic import OPERATIONS, apply, clamp
from foresee_agent.backends.c.graph import Graph, Node, UntranslatableError

# The primitives whose result may not be a value of its type. The others only choose among values.
_COMPUTING = {*OPERATIONS} - {"max", "min", "lt", "le", "eq", "ne", "and", "or", "not"} | {
    "abs", "add_any", "dot_general", "one_minus_square", "reduce_prod", "reduce_sum", "scatter-add",
    "scatter-mul", "scatter-sub", "square",
}  # fmt: skip


def is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def result(g: Graph, equation: Any, x: Node) -> Node:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "nextafter" and dtype != np.float64:
        raise UntranslatableError(f"it uses 'nextafter' on the type {dtype}")
    if dtype == np.uint64 and name not in ("sub", "neg", "div", "scatter-sub"):
        return x  # like an int64, since it cannot fall below 0
    return _fitted(g, x, dtype) if name in _COMPUTING else x


def _fitted(g: Graph, x: Node, dtype: Any) -> Node:
    if dtype in (np.float64, np.int64):
        return x
    if dtype == np.bool_:
        return apply(g, "ne", x, 0)
    if dtype == np.float32:
        return apply(g, "to_float", x)
    if is_float(dtype) and arrays.is_const(x):
        return arrays.const(g, arrays.numbers(x).astype(dtype))
    if is_float(dtype) or dtype == np.uint64:
        raise UntranslatableError(f"it computes with the type {dtype}")
    low, high = jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
    turns = apply(g, "div", apply(g, "sub", x, (low + high) / 2), high - low + 1)
    return apply(g, "sub", x, apply(g, "mul", apply(g, "rint", turns), high - low + 1))


def convert(g: Graph, equation: Any, x: Node) -> Node:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if old in (new, np.bool_):
        return x
    if new == np.bool_ or is_float(old) == is_float(new):
        return x if np.can_cast(old, new) else _fitted(g, x, new)
    if is_float(new):  # an integer has no negative zero
        return _fitted(g, apply(g, "select", apply(g, "eq", x, 0), 0, x), new)
    held = clamp(g, apply(g, "trunc", x), jnp.iinfo(new).min, float(jnp.iinfo(new).max))
    return apply(g, "select", apply(g, "eq", x, x), held, 0)


def multiply(g: Graph, equation: Any, a: Node, b: Node) -> Node:
    """Two 32-bit integers go in halves, since a double cannot hold their product."""
    dtype = equation.outvars[0].aval.dtype
    if dtype not in (np.int32, np.uint32):
        return apply(g, "mul", a, b)
    high = apply(g, "trunc", apply(g, "div", a, 2**16))
    low = apply(g, "sub", a, apply(g, "mul", high, 2**16))
    upper = apply(g, "mul", _fitted(g, apply(g, "mul", high, b), dtype), 2**16)
    return apply(g, "add", upper, apply(g, "mul", low, b))


def divide(g: Graph, equation: Any, a: Node, b: Node) -> Node:
    ratio = apply(g, "div", a, b)
    if is_float(equation.outvars[0].aval.dtype):
        return ratio
    return apply(g, "select", apply(g, "eq", b, 0), -1, apply(g, "trunc", ratio))


def remainder(g: Graph, equation: Any, a: Node, b: Node) -> Node:
    rest = apply(g, "fmod", a, b)
    if is_float(equation.outvars[0].aval.dtype):
        return rest
    return apply(g, "select", apply(g, "eq", b, 0), a, rest)


def reduce_precision(g: Graph, equation: Any, x: Node) -> Node:
    precision, p = jnp.finfo(equation.outvars[0].aval.dtype), equation.params
    if p["exponent_bits"] < precision.nexp or p["mantissa_bits"] < precision.nmant:
        raise UntranslatableError("it uses the JAX operation 'reduce_precision'")
    return x


def sign_bit(g: Graph, cast: Any, shift: Any, x: Node) -> Node:
    """The one use of a float's bits that has a form: `signbit` shifts all but the sign out."""
    old, new = cast.invars[0].aval.dtype, cast.outvars[0].aval.dtype
    if not (
        shift is not None
        and shift.primitive.name == "shift_right_arithmetic"
        and is_float(old)
        and (new.kind, new.itemsize) == ("i", old.itemsize)
        and getattr(shift.invars[1], "val", None) == 8 * new.itemsize - 1
    ):
        raise UntranslatableError("it works on the bits of numbers")
    return apply(g, "min", apply(g, "copysign", 1, x), 0)
