"""The steps of an unscented Kalman filter (Julier and Uhlmann, 2004), on any sigma-point rule.

The sigma points give a statistical linearisation (Lefebvre, Bruyninckx and De Schutter, 2002). A Kalman
filter on that is the unscented one, and other filters near it can use the same linearisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, dot, finite, gram, inverse
from foresee_agent.backends.lanes import across
from foresee_agent.backends.precision import tolerance
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.prediction.rules import Rule

# Radians. Points half a turn apart would show that an unknown heading has no effect at all.
_WIDEST_ANGLE = 0.7
# For float64 and for float32. Across a smaller share of a state, a difference is mostly rounding.
_RESOLVED = 1e-7, 1e-3
# Of a variance, which is left after a correction so that rounding cannot make the covariance indefinite.
_JITTER = 1e-13, 1e-5


class Gaussian(NamedTuple):
    mean: Any  # (s,)
    cov: Any  # (s, s)


class Linearised(NamedTuple):
    """Near the mean, f(s) is f(mean) + shift + jacobian (s - mean), plus noise."""

    jacobian: Array
    shift: Any
    noise: Array  # the function's own, and the error of the linearisation


class Whitened(NamedTuple):
    """Each reading, given those before it. All are zero for one that is not used."""

    gains: Array  # (p, s), the corrections for one standard deviation
    innovations: Array  # (p,), in standard deviations
    log_likelihoods: Array  # (p,)


def predict(step: Callable[[Array], Moments], s: Gaussian, rule: Rule, angles: Any) -> Gaussian:
    points = rule(ecut.initial(*s, rule))
    # A loop, so that compiled code holds the function once.
    return Gaussian(*ecut.advance(jax.lax.map(step, points.x), points.weights, rule, angles)[:2])


def linearised(
    function: Callable[[Array], Moments],
    jacobian: Array,
    s: Gaussian,
    rule: Rule,
    angles: tuple[Any, Any],
) -> Linearised:
    """The `jacobian` at the mean serves where s has no spread. `angles` are those of s and of f(s)."""
    points, weights = rule(ecut.initial(*s, rule))
    offsets = points - s.mean
    if angles[0]:
        widest = jnp.abs(offsets[:, list(angles[0])]).max(axis=1, keepdims=True)
        offsets *= _WIDEST_ANGLE / jnp.maximum(widest, _WIDEST_ANGLE)
    values, noises, *_ = across(function, s.mean + jnp.pad(offsets, ((1, 0), (0, 0))))
    left = wrap(values[1:] - values[0] - dot(offsets, jacobian.T), angles[1])
    shift, centre = apply(left.T, weights), apply(offsets.T, weights)
    offsets, left = offsets - centre, left - shift
    floor = (tolerance(*_RESOLVED) * s.mean) ** 2 + 1e-18
    cross = dot(left.T * weights, offsets)
    slopes = dot(cross, inverse(gram(offsets, weights) + floor * np.eye(len(floor))))
    noise = gram(left - dot(offsets, slopes.T), weights) + jnp.tensordot(weights, noises[1:], 1)
    return Linearised(jacobian + slopes, shift - apply(slopes, centre), noise)


def whitened(S: Array, cross: Array, residual: Array, used: Array) -> Whitened:
    """For an innovation with the covariance S, and the covariance `cross` (p, s) with the state."""
    p = len(S)

    def eliminate(rows: Array, reading: Any) -> tuple[Array, Any]:
        j, used = reading
        variance = rows[j, j]
        used &= variance > 0
        row = jnp.where(used, rows[j] / jnp.sqrt(variance), 0.0)
        return rows - row[:p, None] * row, (row[p:], jnp.where(used, jnp.log(variance), 0.0))

    table = jnp.column_stack([S, cross, residual])
    rows, logs = jax.lax.scan(eliminate, table, (jnp.arange(p), used))[1]
    return Whitened(rows[:, :-1], rows[:, -1], -(rows[:, -1] ** 2 + logs) / 2)


def corrected(prior: Gaussian, gains: Array, innovations: Array) -> Gaussian:
    """By those of a Whitened."""
    jitter = tolerance(*_JITTER) * finite(diagonal(prior.cov)) * np.eye(len(prior.mean))
    mean = prior.mean + apply(gains.T, innovations)
    return Gaussian(mean, prior.cov - gram(gains) + jitter)
