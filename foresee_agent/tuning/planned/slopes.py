"""The slopes of a stage in z = (x, u), along a forecast.

Where the forecast has a spread, they are chords across it (statistical linearisation), which see past
friction and dead bands. Elsewhere they are the Jacobian, unless that is missing. The same points
give the slope and the curvature of the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.lanes import across
from foresee_agent.tuning.planned.algebra import diagonal, dot, finite, jacobian
from foresee_agent.tuning.planned.forecast import Forecast, feedback
from foresee_agent.tuning.planned.stencil import Stencil, spanning
from foresee_agent.tuning.planned.system import Situation, System

_NARROW = 0.02  # of a probe's width, for the slopes of the noise where nothing has spread yet


class Site(NamedTuple):
    """Where a stage's slopes are taken."""

    z: Array
    cov: Array
    gain: Array
    probe: Array  # how far a large step would move each z
    following: Array
    time: Array
    later: Array


class Slopes(NamedTuple):
    """Of one stage. The rows and the residual are taken through the step, as functions of z."""

    dynamics: Array  # (n, z)
    rows: Array  # (rows, z)
    residual: Array  # (·, z)
    rows_ahead: Array  # (rows, n), in the next state
    residual_ahead: Array  # (·, n)
    stencil: Stencil
    values: Array  # (rows, points), at the stencil's points
    variances: Array  # (rows, points)
    noise: Array  # (points, n, n)


def sites(now: Situation, at: Forecast, probe: Array) -> Site:
    """Of every stage."""
    z = jnp.concatenate([at.mean[:-1], at.schedule.inputs], axis=1)
    gains = feedback(at.schedule.gains)
    return Site(z, at.cov[:-1], gains, probe, at.mean[1:], now.times, now.later)


def slopes(system: System, site: Site, wide: Array) -> Slopes:
    """If `wide`, the chords span the site's probe too."""
    n, count = system.n, len(system.lower)
    z, cov, gain, probe, following, t, later = site
    movable = jnp.concatenate([jnp.ones(n, bool), system.bounds[1] > system.bounds[0]])

    def ahead(x: Array) -> Array:
        return jnp.concatenate([system.state_rows(x, later), system.residual(x, later)])

    def outputs(x: Array, u: Array) -> tuple[Array, Array, Array]:
        step = system.model(x, u, t)
        own, variance = system.stage_rows(x, u, t)
        parts = own + system.state_rows(step.mean, later), system.residual(step.mean, later)
        return jnp.concatenate([step.mean, *parts]), variance, step.cov

    def moved(offset: Array) -> tuple[Array, Array, Array]:
        point = z + offset
        return outputs(point[:n], jnp.clip(point[n:], *system.bounds))

    # Three points at √3 standard deviations match a Gaussian up to its fifth moment.
    states, inputs = 3 * diagonal(cov), 3 * dot(dot(gain, cov), gain.T)
    least = (jnp.where(wide, 1.0, _NARROW) * probe) ** 2
    stencil = spanning(z, states + least[:n], inputs + least[n:] * np.eye(system.m), system.bounds)
    values, variances, noise = across(moved, stencil.offsets())
    values = jnp.concatenate([system.error(values[:, :n], values[0, :n]), values[:, n:]], 1)

    chords = stencil.chords(values.T)
    point = stencil.along(jacobian(lambda z: outputs(z[:n], z[n:])[0], z))
    spread = (jnp.concatenate([states, diagonal(inputs)]) > least) & (probe > 0)
    spanned = (wide | spread) & system.unscented
    found = jnp.where(jnp.isfinite(chords) & (spanned | ~jnp.isfinite(point)), chords, point)
    whole, next_only = stencil.in_z(found) * movable, finite(jacobian(ahead, following))
    return Slopes(
        whole[:n], whole[n : n + count], whole[n + count :], next_only[:count], next_only[count:],
        stencil, values[:, n : n + count].T, variances.T, noise,
    )  # fmt: skip
