"""One filter's correction by the readings, and what they say of its noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, finite
from foresee_agent.estimation.levels import Sources
from foresee_agent.estimation.readings import GATE
from foresee_agent.estimation.transition import Sensors
from foresee_agent.estimation.unscented import Gaussian, corrected, whitened

# Standard deviations beyond which a rival that fits a noise widens it at once. Otherwise a burst of
# errors in several readings would be left to the rival with the most parameters.
_FITTING_GATE = 3.0
_MATCHING_RATE = 0.05  # at which every level follows the size of the innovations
_FITTING_RATE = 0.2  # at which a rival fits its own kind of noise, which must be quick to win
_SHAPING_RATE = 0.1  # at which noise moves between the process and the sensors
_DISCOUNT = 0.7  # in the sum of recent innovations, which so spans a usual filter's response
_NEGLIGIBLE = 1e-4  # of the level that would double an innovation's variance


class Shared(NamedTuple):
    """By all filters in a step."""

    sensors: Sensors
    sources: Sources
    V: Array
    seen: Array  # (p,), whether there is a reading
    new: Array  # and whether it is not stale
    units: Array  # the levels that would double the variances of the leader's innovations
    exact: bool  # as in a Bank


class Role(NamedTuple):
    """How one filter treats the readings. All but the last have an entry for each level."""

    once: Array  # levels that count in this step alone
    explains: Array  # whether it explains an outlier by this level
    fits: Array  # whether it keeps that change, and fits the level
    skips: Array  # (p,), whether it blames the sensor for an outlier


class Corrected(NamedTuple):
    posterior: Gaussian
    levels: Array
    recent: Array
    log_likelihood: Array
    outlying: Array  # (p,)
    gains: Array


def correct(
    shared: Shared, role: Role, prior: Gaussian, residual: Array, levels: Array, recent: Array
) -> Corrected:
    """The `prior` lacks the noise of the `levels`."""
    sources, sensors, p, size = shared.sources, shared.sensors, len(residual), len(prior.mean)
    variance = sensors.variances(prior.cov, shared.V) + apply(sources.direct, levels + role.once)
    squares, attribution = residual**2 / variance, sources.attribution(variance)
    outlying = shared.new & ~(squares <= GATE**2)
    gate = jnp.where(role.fits.any(), _FITTING_GATE, GATE)
    far, skipped = outlying | shared.new & (squares > gate**2), outlying & role.skips
    beyond = jnp.where(far, squares - 1, 0.0)
    explaining = role.explains * apply(attribution, beyond * ~skipped)
    added = levels + role.once + explaining

    prior = prior._replace(cov=prior.cov + sources.covariance(added, size))
    cross = sensors.of(prior.cov)
    S = sensors.of(cross.T) + shared.V + (added[-p:] + skipped * beyond * variance) * np.eye(p)
    readings = whitened(S, jnp.hstack([cross, sources.shown]), residual, shared.seen)
    gains, shown = jnp.split(readings.gains, [size], axis=1)
    penalty = gate**2 / 2 - jnp.log(gate) - 0.5  # so that the likelihood is continuous at the gate
    likelihood = jnp.sum(shared.new * readings.log_likelihoods) - penalty * far.sum()

    usual, units = shared.new & ~far, attribution.sum(axis=1)
    excess = _excess(shown * usual[:, None], readings.innovations, units)
    levels *= 1 + _MATCHING_RATE * excess
    if not shared.exact:
        # Innovations that keep their sign ask for more process noise, and those that turn for less.
        normalised = jnp.where(usual, residual / jnp.sqrt(variance), 0.0)
        correlation = finite(apply(attribution, normalised * recent) / units)
        way = np.where(np.arange(len(levels)) < len(levels) - p, 1.0, -1.0)
        levels *= jnp.exp(_SHAPING_RATE * way * correlation)
        summed = _DISCOUNT * recent + (1 - _DISCOUNT**2) ** 0.5 * normalised
        recent = jnp.where(usual, summed, recent)
    levels += role.fits * (explaining + _FITTING_RATE * excess * units)
    levels = jnp.where(levels > _NEGLIGIBLE * shared.units, levels, 0.0)
    posterior = corrected(prior, gains, readings.innovations)
    return Corrected(posterior, levels, recent, likelihood, outlying, gains)


def _excess(shown: Array, innovations: Array, units: Array) -> Array:
    """From the whitened `shown` and innovations, each level's own squared error in variances, less 1.
    It has the sign of the likelihood's gradient, and fades for a level that these readings hardly show."""
    information = jnp.sum(shown**2, axis=0)
    squares = finite(apply(shown.T, innovations) ** 2 / information)
    return (jnp.minimum(squares, GATE**2) - 1) * jnp.minimum(information * units, 1.0)
