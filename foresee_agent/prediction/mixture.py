"""A deterministic compression that keeps a distribution's shape: cells that each keep their moments.

Each point expands into a block of quasi-random noise. The resulting cloud is cut into cells, and
each cell becomes n + 1 points with its weight, mean and covariance. Only model calls count against
the budget; the cloud costs arithmetic alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.prediction.moments import Moments, Points, roots, unwrapped

# Cells are cut as if each weight were raised to this power. That spends cells on the tails, where
# a one-in-100,000 escape to another basin can outweigh the whole bulk's variance.
_TEMPER = 0.2


def block_size(n: int) -> int:
    return max(64, 2 ** int(np.ceil(np.log2(8 * n))))


@functools.lru_cache(maxsize=8)
def _noise(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Blocks of weighted nodes, each with mean 0 and covariance I, that reach far into the tails."""
    from scipy.stats import norm, qmc  # slow to import

    size, widening = block_size(n), 2.2 ** min(1.0, 2 / n)
    uniform = qmc.Sobol(n, seed=0).random_base2(int(np.ceil(np.log2(count * size))))
    z = widening * norm.ppf(np.clip(uniform[: count * size], 1e-9, 1)).reshape(count, size, n)
    weights = np.exp(-0.5 * (z**2).sum(axis=2) * (1 - widening**-2))
    weights /= weights.sum(axis=1, keepdims=True)
    z -= np.einsum("bq,bqi->bi", weights, z)[:, None]
    factor = np.linalg.cholesky(np.einsum("bq,bqi,bqj->bij", weights, z, z))
    return np.linalg.solve(factor, z.transpose(0, 2, 1)).transpose(0, 2, 1), weights


def _simplices(cells: int, n: int) -> np.ndarray:
    """For each cell n + 1 points with mean 0 and covariance I, turned so that their skews cancel."""
    corners = np.linalg.svd(np.ones((1, n + 1)))[2][1:].T * np.sqrt(n + 1)
    turns = np.linalg.qr(np.random.default_rng(0).standard_normal(((cells + 1) // 2, n, n)))[0]
    return np.stack([corners @ turns, -corners @ turns], axis=1).reshape(-1, n + 1, n)[:cells]


def _skewed(z: Array, shares: Array, parts: Moments) -> Array:
    """The nodes, bent toward each axis's skewness as Wilson and Hilferty bend a normal into a gamma.

    GenUT's points would keep the kurtosis too, but cells cannot take their negative weights.
    """
    variance = jnp.diagonal(parts.cov, axis1=1, axis2=2) + 1e-30
    g = jnp.clip(parts.third / variance / jnp.sqrt(variance), -3.0, 3.0)[:, None] / 6
    z = z - g + g * (z - g) ** 2 + g**2 / 3 * (z - g) ** 3
    z -= jnp.einsum("bq,bqi->bi", shares, z)[:, None]
    factor = jnp.linalg.cholesky(jnp.einsum("bq,bqi,bqj->bij", shares, z, z))
    return jax.scipy.linalg.solve_triangular(factor, z.mT, lower=True).mT


def spread_out(parts: Moments, weights: Array) -> Points:
    """A cloud with each part's moments: Gaussian in shape, or gamma-like if the model gives a skew."""
    z, shares = (jnp.asarray(a, weights.dtype) for a in _noise(*parts.mean.shape))
    if parts.third is not None:
        z = _skewed(z, shares, parts)
    x = parts.mean[:, None] + jnp.sum(roots(parts)[:, None] * z[:, :, None], axis=-1)
    return Points(x.reshape(-1, x.shape[-1]), (weights[:, None] * shares).ravel())


def _averages(values: Array, weights: Array, labels: Array, cells: int) -> tuple[Array, Array]:
    """Each cell's weight, and its weighted mean of the columns of `values`; 0 if it is empty."""
    table = weights[:, None] * jnp.column_stack([jnp.ones_like(weights), values])
    sums = jax.ops.segment_sum(table, labels, cells)
    return sums[:, 0], sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1.0)


def _cut(x: Array, weights: Array, cells: int) -> Array:
    """Labels. In each round the cells that hold the most variance are halved along their widest axis."""
    counts = [1]
    while counts[-1] < cells:
        counts.append(min(counts[-1] + max(counts[-1] // 2, 1), cells))
    n, tempered = x.shape[1], weights**_TEMPER

    def round_(labels: Array, sizes: Array) -> tuple[Array, None]:
        mass, averages = _averages(jnp.hstack([x, x**2]), tempered, labels, cells)
        mean, variance = averages[:, :n], averages[:, n:] - averages[:, :n] ** 2
        axis = variance.argmax(axis=1)
        urgency = jnp.where(jnp.arange(cells) < sizes[0], mass * variance.max(axis=1), -jnp.inf)
        fresh = sizes[0] + jnp.argsort(jnp.argsort(-urgency))
        middle = jnp.where(fresh < sizes[1], mean[jnp.arange(cells), axis], jnp.inf)
        above = x[jnp.arange(len(x)), axis[labels]] > middle[labels]
        return jnp.where(above, fresh[labels], labels).astype(labels.dtype), None

    rounds = jnp.array([counts[:-1], counts[1:]], dtype=jnp.int32).T
    return jax.lax.scan(round_, jnp.zeros(len(x), np.int32), rounds)[0]


def compress(cloud: Points, budget: int, angles: tuple[int, ...]) -> Points:
    """At most `budget` points with the cloud's mean, covariance and rough shape."""
    n = cloud.x.shape[1]
    cells = budget // (n + 1)
    x, weights = unwrapped(cloud, angles), cloud.weights
    centre = weights @ x
    x = x - centre
    scale = jnp.sqrt(weights @ x**2) + 1e-9 * jnp.abs(centre) + 1e-30
    labels = _cut(*jax.lax.stop_gradient((x / scale, weights)), cells)
    mass, mean = _averages(x, weights, labels, cells)
    d = x - mean[labels]
    cov = _averages((d[:, :, None] * d[:, None]).reshape(len(d), -1), weights, labels, cells)[1]
    columns = roots(Moments(centre + mean, cov.reshape(cells, n, n)))
    offsets = jnp.einsum("cij,cpj->cpi", columns, jnp.asarray(_simplices(cells, n), x.dtype))
    return Points(
        (centre + mean[:, None] + offsets).reshape(-1, n), jnp.repeat(mass, n + 1) / (n + 1)
    )
