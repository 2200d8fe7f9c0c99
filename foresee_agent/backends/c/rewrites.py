"""JAX's primitives that C lacks, written in JAX with those that it has."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends import elimination
from foresee_agent.backends.c.graph import UntranslatableError


def _batched(function: Callable[..., Any], *matrices: Array) -> Any:
    for _ in range(matrices[0].ndim - 2):
        function = jax.vmap(function)
    return function(*matrices)


def _triangular_solve(a: Array, b: Array, **p: Any) -> Array:
    flipped = p["transpose_a"] == p["left_side"]
    a, lower = (a.mT, not p["lower"]) if flipped else (a, p["lower"])
    solve = functools.partial(elimination.substitute, lower=lower, unit_diagonal=p["unit_diagonal"])
    return _batched(solve, a, b) if p["left_side"] else _batched(solve, a, b.mT).mT


def _cholesky(a: Array) -> Array:
    factor = _batched(elimination.cholesky, a)
    return jnp.where(jnp.isfinite(factor).all((-2, -1), keepdims=True), factor, jnp.nan)


def _running(total: Callable[..., Array]) -> Callable[..., Array]:
    def rewritten(x: Array, axis: int, reverse: bool) -> Array:
        row, counted = jnp.moveaxis(x, axis, -1)[..., None, :], np.tri(x.shape[axis], dtype=bool)
        columns = jnp.swapaxes(row, -1, -2)
        neutral = {jnp.sum: 0, jnp.prod: 1}.get(total, columns)  # type: ignore[call-overload]
        totals = total(jnp.where(counted.T if reverse else counted, row, neutral), axis=-1)
        return jnp.moveaxis(totals, -1, axis).astype(x.dtype)

    return rewritten


def _where_is(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def rewritten(x: Array, axes: tuple[int], **_: Any) -> Array:
        x = jnp.moveaxis(x, axes[0], -1)
        there = (x == extreme(x, axis=-1, keepdims=True)) | (x != x)
        return jnp.min(jnp.where(there, np.arange(x.shape[-1]), x.shape[-1]), axis=-1)

    return rewritten


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """By counting the entries that come before each one."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    order = np.arange(rows[0].shape[-1])
    before = jnp.asarray(order < order[:, None])
    for key in reversed(rows[:num_keys]):
        a, b = key[..., None, :], key[..., None]
        before = (a < b) | ((b != b) & (a == a)) | (before & ((a == b) | ((a != a) & (b != b))))
    chosen = jnp.sum(before, axis=-1)[..., None, :] == order[:, None]
    sorted_rows = [jnp.sum(jnp.where(chosen, row[..., None, :], 0), axis=-1) for row in rows]
    return [jnp.moveaxis(row, -1, dimension) for row in sorted_rows]


def _round(x: Array, **_: Any) -> Array:
    """Halves go away from zero."""
    whole = jnp.floor(jnp.abs(x))
    return jnp.sign(x) * (whole + (jnp.abs(x) - whole >= 0.5))


def _integer_pow(x: Array, y: int) -> Array:
    if y < 2:
        return x if y == 1 else jnp.ones_like(x) if y == 0 else 1 / _integer_pow(x, -y)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _pad(x: Array, filler: Array, padding_config: Any) -> Array:
    for axis, (low, high, gap) in enumerate(padding_config):
        if gap and x.shape[axis]:
            place = np.arange((x.shape[axis] - 1) * (gap + 1) + 1)
            is_entry = np.expand_dims(place % (gap + 1) == 0, tuple(range(1, x.ndim - axis)))
            x = jnp.where(is_entry, jnp.take(x, place // (gap + 1), axis), filler)
        low_side, high_side = (
            jnp.full((*x.shape[:axis], max(size, 0), *x.shape[axis + 1 :]), filler)
            for size in (low, high)
        )
        x = jax.lax.concatenate([low_side, x, high_side], axis)
        x = jax.lax.slice_in_dim(x, max(-low, 0), x.shape[axis] + min(high, 0), axis=axis)
    return x


def _tile(x: Array, reps: tuple[int, ...]) -> Array:
    for axis, count in enumerate(reps):
        x = (
            jax.lax.concatenate([x] * count, axis)
            if count
            else jax.lax.slice_in_dim(x, 0, 0, 1, axis)
        )
    return x


def _lu(a: Array, **_: Any) -> Any:
    if not a.size:
        raise UntranslatableError("it factorises an empty matrix")
    return _batched(elimination.lu, a)


REWRITES: dict[str, Callable[..., Any]] = {
    "argmax": _where_is(jnp.max),
    "argmin": _where_is(jnp.min),
    "cholesky": _cholesky,
    "cummax": _running(jnp.max),
    "cummin": _running(jnp.min),
    "cumprod": _running(jnp.prod),
    "cumsum": _running(jnp.sum),
    "integer_pow": _integer_pow,
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "lu": _lu,
    "pad": _pad,
    "round": _round,
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "sort": _sort,
    "tile": _tile,
    "triangular_solve": _triangular_solve,
    "le_to": lambda a, b: (a <= b) | (b != b),
    "lt_to": lambda a, b: (a < b) | ((b != b) & (a == a)),
}
