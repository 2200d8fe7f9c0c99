"""Small pieces of linear algebra and control flow, for the small sizes of one stage."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.lanes import across, may_be_batched
from foresee_agent.backends.precision import tolerance

T = TypeVar("T")
TINY = 1e-140  # keeps 0 / 0 away, and is below any quantity in any units


def dot(a: Any, b: Any) -> Array:
    """a @ b for matrices, as a sum of products, which XLA fuses with its neighbours."""
    return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)


def apply(matrix: Any, vector: Any) -> Array:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def diagonal(matrix: Any) -> Array:
    index = np.arange(matrix.shape[-1])
    return jnp.asarray(matrix)[..., index, index]


def gram(rows: Any, weights: Any = 1.0) -> Array:
    """Σ weightᵢ rowᵢ rowᵢᵀ."""
    return dot(rows.mT * weights, rows)


def variances(gradients: Any, cov: Array) -> Array:
    """Of the linear functions whose `gradients` are the rows."""
    return jnp.sum(dot(gradients, cov) * gradients, axis=-1)


def inverse(matrix: Array) -> Array:
    """Of a positive semidefinite matrix. A direction without curvature gets zero."""
    size = len(matrix)
    pivots, eye, least = diagonal(matrix), np.eye(size), tolerance(1e-14, 1e-7)
    underflow = tolerance(1e-290, 1e-36)  # the inverse of a smaller pivot could overflow
    table = matrix + 10 * least * eye * pivots
    # Gauss-Jordan in place: each eliminated column makes way for one of the inverse.
    for i in range(size):
        sound, here = table[i, i] > least * pivots[i] + underflow, eye[i] > 0
        row = jnp.where(here, 1.0, table[i]) / jnp.where(sound, table[i, i], 1.0)
        row = jnp.where(sound, row, 0.0)
        rest = jnp.where(here, 0.0, table) - table[:, i, None] * row
        table = jnp.where(here[:, None], row, rest)
    return table


def positive_part(matrix: Array) -> Array:
    """A positive semidefinite matrix near a symmetric one, and equal to it if it is one already.

    This is a Cholesky factorisation whose columns are cut to what the diagonal allows. Unlike a cut
    of the eigenvalues, it does not depend on the units of the axes.
    """
    size = len(matrix)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        limit = jnp.sqrt(jnp.maximum(diagonal(rest), 0.0))
        column = rest[j] / (limit[j] + TINY)
        # An entry that is too large fades with the pivot. Clipped, a pivot of mere rounding would
        # count in full.
        column = jnp.where(jnp.abs(column) > limit, limit * (limit / column), column)
        column = jnp.where((jnp.arange(size) >= j) & (limit[j] > 0), column, 0.0)
        return rest - column[:, None] * column, column

    return gram(jax.lax.scan(eliminate, matrix, jnp.arange(size))[1])


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    return across(lambda way: jax.jvp(function, (x,), (way,))[1], jnp.eye(len(x))).T


def running(combine: Callable[[Array, Array], Array], rows: Array, reverse: bool = False) -> Array:
    """Each row combined with those before it, from zero. In C, `cumsum` takes quadratic time."""
    start = jnp.zeros_like(rows[0])
    return jax.lax.scan(lambda a, b: (combine(a, b),) * 2, start, rows, reverse=reverse)[1]


def later(tables: Any, age: Array) -> Any:
    """Each table from its row `age` on, with the last row repeated."""

    def rows(table: Array) -> Array:
        def row(k: Array, _: None) -> tuple[Array, Array]:
            return k + 1, jnp.asarray(table)[jnp.minimum(k, len(table) - 1)]

        # In C, a loop copies whole rows, where a gather takes each entry by itself.
        return jax.lax.scan(row, age.astype(int), length=len(table))[1]

    return jax.tree.map(rows, tables)


def finite(values: Array) -> Array:
    """The values, with zero for any that are missing."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


def choose(condition: Any, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds."""
    if not may_be_batched():
        return jax.lax.cond(condition, change, lambda same: same, value)
    # Under vmap a `cond` always runs, and a loop only if some row needs it.
    start: Any = condition, value
    return jax.lax.while_loop(lambda s: s[0], lambda s: (False, change(s[1])), start)[1]
