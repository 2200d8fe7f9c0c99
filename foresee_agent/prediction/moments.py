"""Moments, weighted points, and the matrix root that leads from one to the other."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.precision import tolerance

# In roundings of a variance. In float32 the safe one is a noise of 1% on each state, which spoils
# the estimate of states that are closely correlated. So an export in float32 tries the least first.
_SAFE_JITTER, _LEAST_JITTER = 1e3, 8.0

# Maps one state to the next one's (mean, cov) or (mean, cov, third, fourth).
Step = Callable[[Array], Sequence[Any]]


class Moments(NamedTuple):
    """Mean, covariance and, where tracked, each axis's third and fourth central moments."""

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]
    third: Any = None
    fourth: Any = None

    def with_shape(self) -> "Moments":
        """Fill in missing third and fourth moments with a Gaussian's."""
        if self.third is not None:
            return self
        variance = jnp.diagonal(self.cov, axis1=-2, axis2=-1)
        return self._replace(third=jnp.zeros_like(variance), fourth=3 * variance**2)


class Points(NamedTuple):
    """Weighted points. The weights sum to one and may be negative."""

    x: Float[Array, "points n"]
    weights: Float[Array, " points"]


def wrap(x: Any, angles: tuple[int, ...], xp: Any = jnp) -> Any:
    """Bring the `angles` entries of the last axis into [-pi, pi]."""
    if not angles:
        return x
    turn = np.where(np.isin(np.arange(x.shape[-1]), angles), 2 * np.pi, 0.0)
    return x - turn.astype(x.dtype) * xp.round(x / (2 * np.pi))


def inside(x: Array, domain: Any) -> Array:
    """x, with its first entries within the `domain` (lower, upper), if there is one. Unlike `clip`,
    this has the derivative 1 on a bound."""
    if domain is None:
        return x
    lower, upper = (
        jnp.pad(side, (0, x.shape[-1] - len(side)), constant_values=way * np.inf)
        for side, way in zip(domain, (-1, 1), strict=True)
    )
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def unwrapped(points: Points, angles: tuple[int, ...]) -> Array:
    """The points, with each angle within half a turn of its circular mean."""
    if not angles:
        return points.x
    middle = jnp.arctan2(points.weights @ jnp.sin(points.x), points.weights @ jnp.cos(points.x))
    middle = jax.lax.stop_gradient(middle) * np.isin(np.arange(len(middle)), angles)
    return middle + wrap(points.x - middle, angles)


def mix(
    parts: Moments, weights: Array, angles: tuple[int, ...] = (), shape: bool = False
) -> Moments:
    """The moments of a weighted mixture of `parts`, by the law of total variance.

    With `shape`, the same law gives the third and fourth moments. Angles are measured from the
    first part's, so the mixture may straddle ±pi but must lie within half a turn of that part.
    """
    offset = wrap(parts.mean - parts.mean[0], angles)
    shift = weights @ offset
    d = offset - shift
    mean, cov = parts.mean[0] + shift, (weights[:, None] * d).T @ d
    cov = cov + jnp.tensordot(weights, parts.cov, 1)
    if not shape:
        return Moments(mean, cov)
    parts, variance = parts.with_shape(), jnp.diagonal(parts.cov, axis1=1, axis2=2)
    third = d**3 + 3 * d * variance + parts.third
    fourth = d**4 + 6 * d**2 * variance + 4 * d * parts.third + parts.fourth
    return Moments(mean, cov, weights @ third, weights @ fourth)


def moments_of(points: Points, angles: tuple[int, ...] = ()) -> Moments:
    """The four sample moments of weighted points."""
    x, weights = unwrapped(points, angles), points.weights
    mean = x[0] + weights @ (x - x[0])
    d = x - mean
    return Moments(mean, (weights[:, None] * d).T @ d, weights @ d**3, weights @ d**4)


def mean_and_variance(weights: Array, values: Array) -> tuple[Array, Array]:
    """Of values (stages, points, ·), over the points of each stage."""
    mean = values[:, 0] + jnp.sum(weights[..., None] * (values - values[:, :1]), axis=1)
    return mean, jnp.sum(weights[..., None] * (values - mean[:, None]) ** 2, axis=1)


def jittered(
    mean: Float[Array, " n"], cov: Float[Array, "n n"], roundings: float = _SAFE_JITTER
) -> Float[Array, "n n"]:
    """cov, made definite by some roundings of each state's own variance and mean."""
    eps = tolerance(*(float(jnp.finfo(kind).eps) for kind in (cov.dtype, np.float32)))
    eye = np.eye(len(mean), dtype=cov.dtype)
    jitter = roundings * eps * cov + eps**1.5 * (1 + mean**2)
    return cov + eye * jax.lax.stop_gradient(jitter)


def root(mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular L with L Lᵀ = cov, finite with its derivatives where cov is singular.

    An indefinite cov gives NaN, for the caller to report.
    """
    n = len(mean)

    # By columns: at these sizes a LAPACK call costs more, and has no form in C.
    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(n) >= j, rest[:, j], 0.0) / jnp.sqrt(rest[j, j])
        return rest - column[:, None] * column, column

    def factor(roundings: float) -> Array:
        start = jittered(mean, cov, roundings)
        return jax.lax.scan(eliminate, start, jnp.arange(n), unroll=n <= 4)[1].T

    lower = factor(first := tolerance(_SAFE_JITTER, _LEAST_JITTER))
    if first == _SAFE_JITTER:
        return lower
    # A NaN in any column reaches the last pivot.
    return jax.lax.cond(lower[-1, -1] > 0, lambda: lower, lambda: factor(_SAFE_JITTER))


def roots(parts: Moments) -> Float[Array, "parts n n"]:
    return jax.vmap(root)(parts.mean, parts.cov)


def safe_sqrt(variance: Array) -> Array:
    """The root of a variance, with derivative 0 at zero. NaN stays NaN."""
    tiny = variance <= 1e-30
    return jnp.where(tiny, 0.0, jnp.sqrt(jnp.where(tiny, 1.0, variance)))


def square_root(weight: np.ndarray) -> np.ndarray:
    """W with Wᵀ W = weight."""
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T
