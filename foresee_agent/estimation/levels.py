"""The noise that a filter adds to the declared one, and how it is sized from the innovations.

The levels are variances, end to end: of white noise on each state, of the drift of each uncertain
constant and each offset, and of each sensor's noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import dot, finite
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.transition import Sensors, Transition

_STEPS_TO_SHOW = 4  # in which a change of something that no sensor reads is expected to show


class Sources(NamedTuple):
    """Where each level enters, and how it shows in the readings."""

    gain: Array  # (·, levels but the sensors'), on the first entries of a filter's vector
    direct: Array  # (p, levels), the variance of the next reading for a level of 1
    shown: Array  # (p, levels), its root; for what no sensor reads, the largest in the next few
    precision: Array  # (levels,), 1 / a large level; 0 where the readings show it directly

    @staticmethod
    def of(
        plant: Plant, step: Transition, sensors: Sensors, large: Any, enabled: Array
    ) -> "Sources":
        """`large` and `enabled` have an entry for each level but the sensors'."""
        n, p, (modelled, size) = plant.n, plant.problem.p, step.F.shape
        drifting = len(large) - n
        moving = step.F[:, modelled : modelled + drifting]
        noises = jnp.pad(plant.noise_gain, ((0, drifting), (0, 0)))
        gain = enabled * jnp.hstack([noises, jnp.vstack([moving, np.eye(drifting)])])
        response = jnp.pad(gain, ((0, size - len(gain)), (0, 0)))
        shown = sensors.of(response)
        direct = shown**2
        constants = np.isin(np.arange(len(large)), n + np.arange(plant.size - modelled))
        hidden = jnp.zeros(len(large), bool)
        if sensors.C is not None:
            unread = ~jnp.any(sensors.C[:, :n] != 0, axis=0)
            hidden = jnp.concatenate([unread, jnp.any(unread[:, None] & (moving[:n] != 0), axis=0)])
            for _ in range(_STEPS_TO_SHOW - 1):
                response = jnp.concatenate([dot(step.F, response), response[modelled:]])
                later = sensors.of(response)
                shown = jnp.where(hidden & (jnp.abs(later) > jnp.abs(shown)), later, shown)
        precision = jnp.pad(finite((hidden | constants) / large), (0, p))
        direct, shown = jnp.hstack([direct, np.eye(p)]), jnp.hstack([shown, np.eye(p)])
        return Sources(gain, direct, shown, precision)

    def covariance(self, levels: Array, size: int) -> Array:
        """That the levels add to a filter's vector."""
        added = dot(self.gain * levels[: self.gain.shape[1]], self.gain.T)
        return jnp.pad(added, (0, max(size - len(added), 0)))[:size, :size]

    def attribution(self, variances: Array) -> Array:
        """(levels, p), from each squared innovation's excess over its variance, as a share of that
        variance, to the change of each level alone that explains it: a step of Fisher's scoring."""
        weights = self.shown**2 / variances[:, None]
        scale = jnp.maximum(weights.max(axis=0), self.precision)  # so that no square overflows
        weights, ridge = weights / scale, self.precision / scale
        return finite(weights / (scale * (jnp.sum(weights**2, axis=0) + ridge**2))).T
