"""JAX operations that call on libraries, rewritten in ones that have a CasADi form."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends import elimination


def _batched(function: Callable[..., Any], *matrices: Array) -> Any:
    for _ in range(matrices[0].ndim - 2):
        function = jax.vmap(function)
    return function(*matrices)


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:  # x a = b is aᵀ xᵀ = bᵀ
        a, lower = a.mT, not lower
    solve = functools.partial(elimination.substitute, lower=lower, unit_diagonal=unit_diagonal)
    return _batched(solve, a, b) if left_side else _batched(solve, a, b.mT).mT


def _cumsum(a: Array, *, axis: int, reverse: bool) -> Array:
    parts = list(jnp.moveaxis(a, axis, 0))[:: -1 if reverse else 1]
    return jnp.stack(list(itertools.accumulate(parts))[:: -1 if reverse else 1], axis)


def _first(extreme: Callable[..., Array], a: Array, *, axes: Any, index_dtype: Any) -> Array:
    a = jnp.moveaxis(a, axes[0], -1)
    places = np.arange(a.shape[-1], dtype=index_dtype)
    return jnp.where(a == extreme(a, axis=-1, keepdims=True), places, places[-1]).min(axis=-1)


# Each takes the operation's arguments, and its parameters as keywords.
PLAIN_FORMS: dict[str, Callable[..., Any]] = {
    "lu": lambda a, **_: _batched(elimination.lu, a),
    "cholesky": lambda a, **_: _batched(elimination.cholesky, a),
    "triangular_solve": _triangular_solve,
    "cumsum": _cumsum,
    "argmax": functools.partial(_first, jnp.max),
    "argmin": functools.partial(_first, jnp.min),
}
