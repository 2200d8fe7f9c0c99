"""The slopes of each stage in z = (x, u), along a forecast.

Where the forecast has a spread, they are chords across it (statistical linearisation), which see past
friction and dead bands. Elsewhere they are the Jacobian, unless that is missing. The same points
give the slope and the curvature of the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.tuning.planned.algebra import diagonal, dot, finite
from foresee_agent.tuning.planned.forecast import Forecast, feedback
from foresee_agent.tuning.planned.stencil import Stencil, spanning
from foresee_agent.tuning.planned.system import Situation, System

_NARROW = 0.02  # of a probe's width, for the slopes of the noise where nothing has spread yet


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


def slopes(system: System, now: Situation, at: Forecast, probe: Array, wide: Array) -> Slopes:
    """`probe` is how far a large step would move each z. If `wide`, the chords span that too."""
    n, count = system.n, len(system.lower)
    movable = jnp.concatenate([jnp.ones(n, bool), system.bounds[1] > system.bounds[0]])

    def outputs(z: Array, t: Array, later: Array) -> tuple[Array, tuple[Array, Array]]:
        step = system.model(z[:n], z[n:], t)
        own, variance = system.stage_rows(z[:n], z[n:], t)
        parts = (
            step.mean,
            own + system.state_rows(step.mean, later),
            system.residual(step.mean, later),
        )
        return jnp.concatenate(parts), (variance, step.cov)

    def stage(
        z: Array, cov: Array, gain: Array, probe: Array, following: Array, t: Array, later: Array
    ) -> Slopes:
        # Three points at √3 standard deviations match a Gaussian up to its fifth moment.
        states, inputs = 3 * diagonal(cov), 3 * dot(dot(gain, cov), gain.T)
        least = (jnp.where(wide, 1.0, _NARROW) * probe) ** 2
        inputs_least = least[n:] * np.eye(system.m)
        stencil = spanning(z, states + least[:n], inputs + inputs_least, system.bounds)
        points = z + stencil.offsets()
        points = jnp.concatenate([points[:, :n], jnp.clip(points[:, n:], *system.bounds)], axis=1)
        values, (variances, noise) = jax.vmap(outputs, (0, None, None))(points, t, later)
        values = jnp.concatenate([system.error(values[:, :n], values[0, :n]), values[:, n:]], 1)

        jacobian = jax.jacfwd(lambda z: outputs(z, t, later)[0])(z)
        chords, point = stencil.chords(values.T), stencil.along(jacobian)
        spread = (jnp.concatenate([states, diagonal(inputs)]) > least) & (probe > 0)
        across = (wide | spread) & system.unscented
        found = jnp.where(jnp.isfinite(chords) & (across | ~jnp.isfinite(point)), chords, point)
        ahead = jax.jacfwd(
            lambda x: jnp.concatenate([system.state_rows(x, later), system.residual(x, later)])
        )
        whole, next_only = stencil.in_z(found) * movable, finite(ahead(following))
        return Slopes(
            whole[:n], whole[n : n + count], whole[n + count :], next_only[:count], next_only[count:],
            stencil, values[:, n : n + count].T, variances.T, noise,
        )  # fmt: skip

    z = jnp.concatenate([at.mean[:-1], at.schedule.inputs], axis=1)
    gains = feedback(at.schedule.gains)
    return jax.vmap(stage)(z, at.cov[:-1], gains, probe, at.mean[1:], now.times, now.later)
