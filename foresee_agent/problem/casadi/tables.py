"""CasADi's lookup tables in JAX. A linear table is a B-spline of degree one."""

import itertools
import struct
from dataclasses import dataclass
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.precision import float64
from foresee_agent.errors import ConfigError

TABLES = ("LinearInterpolant", "BSplineInterpolant")


@dataclass(frozen=True)
class Table:
    """A tensor-product spline. As in CasADi, beyond its grid a linear table goes straight on, and
    a B-spline is zero."""

    knots: tuple[tuple[float, ...], ...]
    degrees: tuple[int, ...]
    coefficients: tuple[float, ...]  # the output varies fastest, then the first axis
    extrapolates: bool

    def __call__(self, x: Array) -> Array:
        axes = list(zip(self.knots, self.degrees, strict=True))
        sizes = [len(knots) - degree - 1 for knots, degree in axes]
        values = jnp.asarray(np.reshape(self.coefficients, [*sizes[::-1], -1]), x.dtype)
        starts, bases = zip(*(_basis(x[i], *axis) for i, axis in enumerate(axes)), strict=True)
        near = jax.lax.dynamic_slice(
            values,
            [*starts[::-1], np.int32(0)],
            [*(degree + 1 for degree in self.degrees[::-1]), values.shape[-1]],
        )
        for basis in bases[::-1]:
            near = jnp.sum(basis.reshape(-1, *[1] * (near.ndim - 1)) * near, axis=0)
        if self.extrapolates:
            return near
        lower, upper = (np.array([knots[end] for knots in self.knots]) for end in (0, -1))
        return jnp.where(jnp.any((x < lower) | (x > upper)), 0, near)


def _basis(x: Array, knots: tuple[float, ...], degree: int) -> tuple[Array, Array]:
    """The first basis function that is not zero at x, and the values from it on (Cox, de Boor)."""
    t = np.array(knots, x.dtype)
    start = jnp.sum(x >= t[degree + 1 : -degree - 1], dtype=np.int32)
    near = jax.lax.dynamic_slice(t[1:], [start], [2 * degree])
    basis = jnp.ones(1, x.dtype)
    for j in range(1, degree + 1):
        left, right = near[degree - j : degree], near[degree : degree + j]
        rising = basis * (x - left) / (right - left)
        basis = jnp.pad(basis - rising, (0, 1)) + jnp.pad(rising, (1, 0))
    return start, basis


def read_table(function: ca.Function) -> Table:
    """CasADi shows a table's numbers only in its serialised form, so the reading is checked."""
    if function.n_in() != 1 or function.size2_in(0) != 1:
        raise ConfigError(
            f"the interpolant '{function.name()}' is parametric or batched, which is not supported; "
            "give it its grid and values when you make it"
        )
    try:
        table = _parse(function)
        if _agrees(table, function):
            return table
    except (ValueError, TypeError, struct.error):
        pass
    raise ConfigError(
        f"cannot read the interpolant '{function.name()}' of CasADi {ca.__version__}; "
        "if it was made with the option 'inline', leave that out"
    )


def _parse(function: ca.Function) -> Table:
    # Each byte is two letters, the low half first. Each field follows its name.
    halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    data = (halves[0::2] | halves[1::2] << 4).tobytes()

    def field(name: str, code: str, last: bool = False) -> tuple[Any, ...]:
        mark = f"{name}VJ".encode()
        start = (data.rindex(mark) if last else data.index(mark)) + len(mark)
        (count,) = struct.unpack_from("<q", data, start)
        items = data[start + 8 : start + 8 + 9 * count]  # each has a byte that tells its type
        return tuple(item for (item,) in struct.iter_unpack(f"<x{code}", items))

    def by_axis(owner: str, name: str) -> tuple[tuple[float, ...], ...]:
        stacked, offsets = field(f"{owner}::{name}", "d"), field(f"{owner}::offset", "q")
        return tuple(stacked[a:b] for a, b in itertools.pairwise(offsets))

    if function.class_name() == "LinearInterpolant":
        knots = tuple((grid[0], *grid, grid[-1]) for grid in by_axis("Interpolant", "grid"))
        return Table(knots, (1,) * len(knots), field("Interpolant::values", "d"), True)
    # The splines of any derivatives taken so far lie between its knots and its coefficients.
    coefficients = field("BSpline::coeffs", "d", last=True)
    degrees = field("BSplineCommon::degree", "q")
    return Table(by_axis("BSplineCommon", "knots"), degrees, coefficients, False)


def _agrees(table: Table, function: ca.Function) -> bool:
    lower, upper = ([knots[end] for knots in table.knots] for end in (0, -1))
    points = np.random.default_rng(0).uniform(lower, upper, (5, len(lower)))
    with float64(), jax.ensure_compile_time_eval():
        values = np.asarray(jax.jit(jax.vmap(table))(points))
    scale = np.abs(np.nan_to_num(table.coefficients)).max()
    return np.allclose(values, function(points.T).full().T, atol=1e-9 * scale, equal_nan=True)
