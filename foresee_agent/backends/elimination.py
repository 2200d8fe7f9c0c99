"""Small linear algebra in plain array operations.

Unlike LAPACK's routines, these have a form in C and in CasADi.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def _pivoted(a: Array, k: int) -> tuple[Array, Array]:
    """`a` with the row that is largest in column k, from row k down, swapped with row k."""
    rows, sizes = np.arange(len(a)), jnp.abs(a[k:, k])
    pivot = jnp.min(jnp.where(sizes == jnp.max(sizes), rows[k:], rows[-1]))
    chosen = (rows[k:] == pivot)[:, None]
    top = jnp.sum(jnp.where(chosen, a[k:], 0), axis=0, keepdims=True)
    return jnp.concatenate([a[:k], top, jnp.where(chosen, a[k], a[k:])[1:]]), pivot


def solve(a: Array, b: Array, pivoting: bool = True) -> Array:
    """a⁻¹ b for a matrix b, by Gauss-Jordan elimination."""
    n, table = len(a), jnp.concatenate([a, b], axis=1)
    for k in range(n):
        table = _pivoted(table, k)[0] if pivoting and k < n - 1 else table
        row = table[k] / table[k, k]
        table = jnp.where(np.arange(n)[:, None] == k, row, table - table[:, k : k + 1] * row)
    return table[:, n:]


def lu(a: Array) -> tuple[Array, Array, Array]:
    """As `jax.lax.linalg.lu`: both factors in one matrix, the pivots and the permutation."""
    rows, columns = np.indices((len(a), a.shape[1] + 1))
    table, pivots = jnp.concatenate([a, rows[:, :1].astype(a.dtype)], axis=1), []
    for k in range(min(a.shape)):
        table, pivot = _pivoted(table, k)
        ratios = table[:, k : k + 1] / jnp.where(table[k, k] == 0, 1, table[k, k])
        trailing = (rows > k) & (columns > k) & (columns < a.shape[1])
        table = jnp.where(trailing, table - ratios * table[k], table)
        table = jnp.where((rows > k) & (columns == k), ratios, table)
        pivots.append(pivot)
    return table[:, :-1], jnp.stack(pivots).astype(np.int32), table[:, -1].astype(np.int32)


def substitute(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """a⁻¹ b, from one triangle of `a`."""
    solution: dict[int, Array] = {}
    for i in range(len(a)) if lower else reversed(range(len(a))):
        rest = b[i] - sum(a[i, j] * row for j, row in solution.items())
        solution[i] = rest if unit_diagonal else rest / a[i, i]
    return jnp.stack([solution[i] for i in range(len(a))])


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle of `a`."""
    columns = []
    for k in range(len(a)):
        columns.append(jnp.where(np.arange(len(a)) >= k, a[:, k] / jnp.sqrt(a[k, k]), 0))
        a = a - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)
