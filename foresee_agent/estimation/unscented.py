"""The two halves of an unscented Kalman filter (Julier and Uhlmann, 2004), on any sigma-point rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import (
    apply,
    diagonal,
    dot,
    finite,
    inverse,
    jacobian,
    positive_part,
)
from foresee_agent.backends.precision import tolerance
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, root, wrap
from foresee_agent.prediction.rules import Rule

# No reading is trusted beyond this share of its size, in float64 and in float32.
_RESOLUTION = 1e-9, 1e-6


class Gaussian(NamedTuple):
    mean: Any  # (s,)
    cov: Any  # (s, s)


class Conditioned(NamedTuple):
    posterior: Gaussian
    surprise: Array  # the normalised innovation squared, which is χ² under the model
    log_det: Array  # of the innovation's covariance


def _each(function: Callable[[Array], Any], points: Array) -> Any:
    """A loop, so that compiled code holds the function once."""
    return jax.lax.map(function, points)


def predict(step: Callable[[Array], Moments], s: Gaussian, rule: Rule, angles: Any) -> Gaussian:
    points = rule(ecut.initial(*s, rule))
    return Gaussian(*ecut.advance(_each(step, points.x), points.weights, rule, angles)[:2])


def condition(
    measure: Callable[[Array], Array],
    prior: Gaussian,
    y: Array,
    V: Array,
    rule: Rule,
    angles: Any,
    state_angles: Any = (),
) -> Conditioned:
    """On the entries of y that are not NaN. `angles` are those of y."""
    (points, weights), seen = rule(ecut.initial(*prior, rule)), ~jnp.isnan(y)
    values = _each(measure, points)
    turned: Any = 0.0
    if angles and state_angles:  # points more than half a turn apart must not be folded together
        is_angle = np.isin(np.arange(len(prior.mean)), state_angles)
        turned = dot((points - points[0]) * is_angle, finite(jacobian(measure, points[0])).T)
    offsets = turned + wrap(values - values[0] - turned, angles)
    shift = apply(offsets.T, weights)
    offsets = jnp.where(seen, offsets - shift, 0.0)
    innovation = jnp.where(seen, wrap(y - values[0] - shift, angles), 0.0)

    floor = jnp.where(seen, (tolerance(*_RESOLUTION) * y) ** 2, 1.0)
    S = dot(offsets.T * weights, offsets) + V * (seen & seen[:, None]) + floor * np.eye(len(y))
    S_inverse, cross = inverse(S), dot((points - prior.mean).T * weights, offsets)
    K = dot(cross, S_inverse)
    # The Joseph form, on the points: the difference P - K S Kᵀ would lose its sign to rounding.
    left = points - prior.mean - dot(offsets, K.T)
    cov = dot(left.T * weights, left) + dot(dot(K, V * (seen & seen[:, None])), K.T)
    return Conditioned(
        Gaussian(prior.mean + apply(K, innovation), positive_part(cov)),
        jnp.sum(innovation * apply(S_inverse, innovation)),
        2 * jnp.sum(jnp.log(diagonal(root(0 * innovation, S)))),
    )
