"""JAX functions as CasADi functions, so that CasADi solvers can take any Problem."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from foresee_agent.backends.jaxprs import CALLS, called, scan_cuts
from foresee_agent.backends.precision import float64
from foresee_agent.config import limits
from foresee_agent.errors import ConfigError
from foresee_agent.problem.casadi.plain_forms import PLAIN_FORMS


class _Array(NamedTuple):
    """The entries of an array in row-major order, and their numbers if these are known."""

    flat: ca.SX
    shape: tuple[int, ...]
    known: np.ndarray | None = None

    def ids(self) -> np.ndarray:
        return np.arange(self.flat.numel()).reshape(self.shape)

    def take(self, ids: np.ndarray) -> "_Array":
        flat = self.flat[np.ravel(ids).tolist(), 0] if np.size(ids) else ca.SX(0, 1)
        return _Array(flat, np.shape(ids), None if self.known is None else self.known.ravel()[ids])


def _constant(value: Any) -> _Array:
    array = np.asarray(value)
    return _Array(ca.SX(ca.DM(array.astype(float).reshape(-1, 1))), array.shape, array)


def _truncate(a: ca.SX) -> ca.SX:
    return ca.sign(a) * ca.floor(ca.fabs(a))


def _round(a: ca.SX, to_even: bool) -> ca.SX:
    whole = ca.floor(ca.fabs(a))
    rest = ca.fabs(a) - whole
    half_goes_up = ca.fmod(whole, 2) == 1 if to_even else 1
    return ca.sign(a) * (whole + ca.logic_or(rest > 0.5, ca.logic_and(rest == 0.5, half_goes_up)))


def _select(which: ca.SX, *cases: ca.SX) -> ca.SX:
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = ca.if_else(which == i, case, chosen)
    return chosen


def _cast(array: _Array, source: Any, target: Any) -> _Array:
    """CasADi has only float64, so a cast keeps just its effect on the value."""
    if array.known is not None:
        return _constant(array.known.astype(target))
    if target.kind == "b":
        return _Array(ca.ne(array.flat, 0), array.shape)
    saturates = target.kind in "iu" and source.kind == "f"
    if target.itemsize < 4 and not (saturates or np.can_cast(source, target)):
        raise _refusal("convert_element_type", f" for the type {target}")
    if target.kind in "iu" and source.kind not in "biu":
        ends = np.iinfo(target)
        within = ca.fmin(ca.fmax(array.flat, float(ends.min)), float(ends.max))
        return _Array(_truncate(within), array.shape)
    return array


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add, "add_any": operator.add, "sub": operator.sub, "mul": operator.mul,
    "div": operator.truediv, "neg": operator.neg, "pow": operator.pow, "square": lambda a: a**2,
    "rsqrt": lambda a: 1 / ca.sqrt(a), "logistic": lambda a: 1 / (1 + ca.exp(-a)),
    "abs": ca.fabs, "max": ca.fmax, "min": ca.fmin, "rem": ca.fmod,
    "is_finite": lambda a: ca.fabs(a) < np.inf,
    "clamp": lambda low, a, high: ca.fmin(ca.fmax(a, low), high),
    "lt": ca.lt, "le": ca.le, "gt": ca.gt, "ge": ca.ge, "eq": ca.eq, "ne": ca.ne,
    "lt_to": ca.lt, "le_to": ca.le,  # they differ only on NaN and on the sign of zero
    "and": ca.logic_and, "or": ca.logic_or, "not": ca.logic_not,
    "select_n": _select,
    **{name: getattr(ca, name) for name in (
        "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh",
        "acosh", "atanh", "exp", "expm1", "log", "log1p", "sqrt", "sign", "floor", "ceil", "erf",
    )},
}  # fmt: skip
_REDUCTIONS = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": ca.fmax,
    "reduce_min": ca.fmin,
    "reduce_and": ca.logic_and,
    "reduce_or": ca.logic_or,
}
# On integers these work bit by bit, which CasADi cannot.
_LOGICAL = {"and", "or", "not", "reduce_and", "reduce_or"}
_OVERFLOWING = {"add", "sub", "mul", "neg", "abs", "square", "integer_pow", "dot_general"}
_NEWTON_ENTRIES = 200  # each round inverts a matrix, and the solver differentiates it twice
_UNCHANGED = {"copy", "copy_p", "stop_gradient", "device_put"}
# Operations that only move entries about, and which of their arguments are data, not indices.
_MOVES: dict[str, Callable[[int], bool]] = {
    **dict.fromkeys(("concatenate", "pad", "rev", "split", "stack", "unstack", "tile"), lambda i: True),
    "gather": lambda i: i == 0, "dynamic_slice": lambda i: i == 0,
    "dynamic_update_slice": lambda i: i < 2, "scatter": lambda i: i != 1,
}  # fmt: skip


def to_casadi(function: Callable[..., Any], *sizes: int) -> ca.Function:
    """`function` of vectors of the given sizes. Each result is flattened in row-major order."""
    symbols = [ca.SX.sym("v", size) for size in sizes]
    with float64():
        traced = jax.make_jaxpr(lambda *args: function(*args))(*(np.zeros(size) for size in sizes))
        results = _run(traced, [_Array(s, (size,)) for s, size in zip(symbols, sizes, strict=True)])
    return ca.Function("converted", symbols, [result.flat for result in results], {"cse": True})


def _run(closed: Any, args: list[_Array], newton: bool = False) -> list[_Array]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_constant, consts), *args], strict=True)
    )

    def read(variable: Any) -> _Array:
        return _constant(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        given = [read(variable) for variable in equation.invars]
        looped = newton and equation.primitive.name == "while"
        results = _newton(equation.params, given) if looped else _apply(equation, given)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, args: list[_Array]) -> list[_Array]:
    name, params = equation.primitive.name, equation.params
    shape, dtype = equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype
    if name in CALLS and _is_signbit(equation):
        return [_Array(ca.copysign(1, args[0].flat) < 0, shape)]
    if name in CALLS:
        return _run(called(equation), args, params.get("name") == "newton_loop")
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        return _run(
            params["jaxprs"].solve, args[start : start + lengths.solve] + args[sum(lengths) :]
        )
    if name == "scan":
        return _scan(equation, args)
    if name == "while":
        return _while(params, args)
    if name in PLAIN_FORMS:
        examples = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return _run(jax.make_jaxpr(functools.partial(PLAIN_FORMS[name], **params))(*examples), args)
    if name == "cond" and args[0].known is not None:
        return _run(params["branches"][int(args[0].known)], args[1:])
    if name == "cond":
        branches = zip(*(_run(branch, args[1:]) for branch in params["branches"]), strict=True)
        return [
            _Array(
                sum(ca.if_else(args[0].flat == i, a.flat, 0) for i, a in enumerate(options)),
                options[0].shape,
            )
            for options in branches
        ]
    if (ids := _rearranged(name, params, args, shape)) is not None:
        return [args[0].take(ids)]
    if (dtype.kind != "f" and all(arg.known is not None for arg in args)) or name == "iota":
        return [_constant(result) for result in _bind(equation, [arg.known for arg in args])]
    if name in _UNCHANGED:
        return args
    if name == "convert_element_type":
        return [_cast(args[0], equation.invars[0].aval.dtype, dtype)]
    if name in _OVERFLOWING and dtype.itemsize < 4 and dtype.kind != "b":
        raise _refusal(name, f" for the type {dtype}")
    if name == "round":
        to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return [_Array(_round(args[0].flat, to_even), shape)]
    if name == "integer_pow":
        return [_Array(args[0].flat ** params["y"], shape)]
    if name in _LOGICAL and dtype.kind != "b":
        raise _refusal(name)
    if name in _ELEMENTWISE:
        flats = [arg.take(np.broadcast_to(arg.ids(), shape)).flat for arg in args]
        result = _ELEMENTWISE[name](*flats)
        if name in ("div", "rem") and dtype.kind in "iu":  # JAX defines them for a divisor of 0
            result = ca.if_else(flats[1] == 0, -1 if name == "div" else flats[0], _truncate(result))
        return [_Array(result, shape)]
    if name in _REDUCTIONS:
        ids = np.moveaxis(args[0].ids(), params["axes"], range(len(params["axes"])))
        rows = [args[0].take(row).flat for row in ids.reshape(-1, int(np.prod(shape)))]
        empty = ca.SX.zeros(int(np.prod(shape)))
        return [_Array(functools.reduce(_REDUCTIONS[name], rows) if rows else empty, shape)]
    if name == "dot_general":
        product = _dot(*args, *params["dimension_numbers"])
        return [_Array(product != 0 if dtype.kind == "b" else product, shape)]
    if name == "scatter-sub" and args[1].known is not None:
        return [_scatter_add(equation, args[0], args[1], _Array(-args[2].flat, args[2].shape))]
    if name in _MOVES and all(_MOVES[name](i) or a.known is not None for i, a in enumerate(args)):
        return _moved(equation, args, _MOVES[name])
    if name == "dynamic_slice":
        return [_window(args[0], args[1:], params["slice_sizes"])]
    if name == "gather":
        return [_gather(args[0], args[1], params, shape)]
    if name in ("scatter-add", "scatter_add") and args[1].known is not None:
        return [_scatter_add(equation, *args)]
    raise _refusal(name)


def _is_signbit(call: Any) -> bool:
    """JAX's own, which works on bits, and not a user's function of that name."""
    named = call.params.get("name") == "signbit"
    return named and any(e.primitive.name == "bitcast_convert_type" for e in called(call).eqns)


def _refusal(name: str, case: str = "") -> ConfigError:
    return ConfigError(
        f"the JAX operation '{name}' has no CasADi form{case}; CasADi solvers cannot take this problem"
    )


def _stacked(parts: list[_Array], shape: tuple[int, ...]) -> _Array:
    if parts and all(part.known is not None for part in parts):
        return _constant(np.reshape([part.known for part in parts], shape))
    return _Array(ca.vertcat(ca.SX(0, 1), *(part.flat for part in parts)), shape)


def _scan(equation: Any, args: list[_Array]) -> list[_Array]:
    """Unrolled, as are all loops."""
    params, order = equation.params, -1 if equation.params["reverse"] else 1
    fixed, tables = scan_cuts(params)
    carry, carried, rows = args[fixed:tables], tables - fixed, []
    for k in range(params["length"])[::order]:
        slices = [array.take(array.ids()[k]) for array in args[tables:]]
        results = _run(params["jaxpr"], args[:fixed] + carry + slices)
        carry = results[:carried]
        rows.append(results[carried:])
    return carry + [
        _stacked([row[i] for row in rows[::order]], variable.aval.shape)
        for i, variable in enumerate(equation.outvars[carried:])
    ]


def _while(params: Any, args: list[_Array]) -> list[_Array]:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = args[fixed:]
    for _ in range(limits.ITERATIONS):
        goes_on = _run(params["cond_jaxpr"], args[:tested] + carry)[0].flat
        if not (goes_on.is_scalar() and goes_on.is_constant()):
            break
        if goes_on.is_zero():
            return carry
        carry = _run(params["body_jaxpr"], args[tested:fixed] + carry)
    raise _refusal("while", " unless its length is fixed")


def _newton(params: Any, args: list[_Array]) -> list[_Array]:
    """The implicit method's loop, unrolled as far as its size allows. If it has not ended by then, its
    first result is NaN, and the solver says that it failed."""
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = args[fixed:]
    rounds = _NEWTON_ENTRIES // sum(part.flat.numel() for part in carry)

    def where_going(new: list[ca.SX]) -> list[_Array]:
        going = _run(params["cond_jaxpr"], args[:tested] + carry)[0].flat
        pairs = zip(new, carry, strict=True)
        return [_Array(ca.if_else(going, a, b.flat), b.shape) for a, b in pairs]

    for _ in range(int(np.clip(rounds, 1, 16))):
        body = _run(params["body_jaxpr"], args[tested:fixed] + carry)
        carry = where_going([part.flat for part in body])
    return where_going([np.nan + 0 * carry[0].flat, *(part.flat for part in carry[1:])])


def _window(array: _Array, starts: list[_Array], sizes: Any) -> _Array:
    """The block of these sizes that begins at `starts`, moved to fit inside the array."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        array = _cut(array, axis, start, size)
    return array


def _cut(array: _Array, axis: int, start: _Array, size: int) -> _Array:
    """Each round keeps the half that holds the block, so that a long axis takes few rounds."""

    def part(first: int, length: int) -> _Array:
        return array.take(array.ids().take(np.arange(first, first + length), axis))

    spare = array.shape[axis] - size
    if start.known is not None:
        return part(int(np.clip(start.known, 0, spare)), size)
    offset = start.flat
    while spare:
        half = (spare + 1) // 2
        spare, later = spare - half, offset >= half
        first, second = part(0, size + spare), part(half, size + spare)
        array = _Array(ca.if_else(later, second.flat, first.flat), first.shape)
        offset = offset - half * later
    return array


def _gather(array: _Array, indices: _Array, params: Any, shape: tuple[int, ...]) -> _Array:
    """One window for each vector of indices."""
    axes, sizes, windows = params["dimension_numbers"], params["slice_sizes"], []
    paired = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    batched, ids = dict(paired), indices.ids()
    for place in np.ndindex(indices.shape[:-1]):
        starts = [_constant(place[batched[i]] if i in batched else 0) for i in range(len(sizes))]
        inside = ca.SX(1)
        for i, entry in zip(axes.start_index_map, ids[place], strict=True):
            start = starts[i] = indices.take(entry)
            inside *= (start.flat >= 0) * (start.flat <= array.shape[i] - sizes[i])
        window = _window(array, starts, sizes)
        if params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
            window = _Array(ca.if_else(inside, window.flat, float(params["fill_value"])), sizes)
        windows.append(window)
    result = _stacked(windows, (*indices.shape[:-1], *(shape[i] for i in axes.offset_dims)))
    last = range(len(indices.shape) - 1, len(shape))
    return result.take(np.moveaxis(result.ids(), last, axes.offset_dims))


def _scatter_add(equation: Any, array: _Array, indices: _Array, updates: _Array) -> _Array:
    """It is linear in the updates, so its transpose tells where each one goes."""

    def added(values: Any) -> Any:
        zeros = jnp.zeros(array.shape)
        return equation.primitive.bind(zeros, jnp.asarray(indices.known), values, **equation.params)

    (places,) = jax.vjp(added, jnp.zeros(updates.shape))[1](array.ids() + 1.0)
    flat = ca.SX(array.flat)
    for source, place in enumerate(np.abs(np.ravel(places)).astype(int).tolist()):
        if place:  # else it is out of bounds, and dropped
            flat[place - 1] += updates.flat[source]
    return _Array(flat, array.shape)


def _rearranged(name: str, params: Any, args: list[_Array], shape: Any) -> np.ndarray | None:
    """The commonest moves, in NumPy: asking JAX to do one costs a compilation."""
    if name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        return args[0].ids().reshape(shape)
    if name == "transpose":
        return args[0].ids().transpose(params["permutation"])
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        return args[0].ids()[
            tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        ]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
        return np.broadcast_to(
            args[0].ids().reshape([sizes.get(i, 1) for i in range(len(shape))]), shape
        )
    return None


def _bind(equation: Any, args: list[Any]) -> list[np.ndarray]:
    results = equation.primitive.bind(*map(jnp.asarray, args), **equation.params)
    return [np.asarray(r) for r in (results if equation.primitive.multiple_results else [results])]


def _moved(equation: Any, args: list[_Array], is_data: Callable[[int], bool]) -> list[_Array]:
    """Run the operation on the entries' numbers, to see where each ends up."""
    pool, given = ca.SX(0, 1), []
    for i, arg in enumerate(args):
        given.append(pool.numel() + arg.ids().astype(float) if is_data(i) else arg.known)
        pool = ca.vertcat(pool, arg.flat) if is_data(i) else pool
    return [_Array(pool, (pool.numel(),)).take(ids.astype(int)) for ids in _bind(equation, given)]


def _dot(a: _Array, b: _Array, summed: Any, batched: Any) -> ca.SX:
    def matrices(array: _Array, side: int) -> list[ca.SX]:
        batch, inner = list(batched[side]), list(summed[side])
        free = [i for i in range(len(array.shape)) if i not in batch + inner]
        sizes = [int(np.prod([array.shape[i] for i in axes])) for axes in (batch, free, inner)]
        blocks = array.ids().transpose(batch + free + inner).reshape(sizes)
        return [ca.reshape(array.take(block).flat, sizes[2], sizes[1]) for block in blocks]

    products = [
        ca.vec(right.T @ left) for left, right in zip(matrices(a, 0), matrices(b, 1), strict=True)
    ]
    return ca.densify(ca.vertcat(*products))
