"""Whether the observations of a state follow the inputs.

A caller may plot the policy by passing a grid of states, or unrelated ones. Those are no run of a plant,
and nothing may be concluded from them. A grid is predicted best by extrapolation, and unrelated states
by their mean. So for a few steps the model must beat the mean, and not be far behind extrapolation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import choose
from foresee_agent.estimation.filters import Innovation
from foresee_agent.prediction.moments import wrap

_STEPS = 4.0  # the ends of a grid's rows can mislead for two
_MEAN_RATE = 0.05  # of the running mean
_BETTER = 9.0  # times the model's squared error must be below the mean's, which chance seldom gives
_WITHIN_NOISE = 25.0  # declared variances that the mean's is given, so that a plant at rest passes
_SMOOTH = 0.5  # the log of the factor by which extrapolation beats the model on a fine sweep


class Following(NamedTuple):
    """All zero before an episode."""

    evidence: Float[Array, ""]  # in steps
    seen: Float[Array, ""]  # of the observations in a row, up to 2
    last: Float[Array, " n"]
    change: Float[Array, " n"]  # in the last step
    distance: Float[Array, " n"]  # of the last from the running mean

    @property
    def established(self) -> Array:
        """It then stays so."""
        return self.evidence >= _STEPS

    def missed(self, y: Array, angles: tuple[int, ...]) -> Array:
        """The error of extrapolation."""
        return wrap(y - self.last - self.change, angles)

    def after(
        self,
        y: Array,
        innovation: Innovation,
        adapted: Array,
        follows: Array,
        angles: tuple[int, ...],
    ) -> "Following":
        """`adapted` says whether the filter that made the `innovation` had left the declared model."""
        (residual, _, noise, resolution, *_), missed = innovation, self.missed(y, angles)
        change, seen = wrap(y - self.last, angles) * follows, self.seen * follows
        distance = (1 - _MEAN_RATE) * self.distance + change

        def lead(other: Array, factor: float = 1.0) -> Array:
            """Of the model, over a predictor with that squared error."""
            return jnp.log((other + noise) / (factor * residual**2 + noise))

        related = lead(distance**2 + _WITHIN_NOISE * noise, _BETTER).sum() > 0
        # Under a saturated input, a speed is extrapolated exactly, but its position is not.
        partly = (lead(missed**2).max() > _SMOOTH) & (lead(change**2).sum() > 0)
        gained = jnp.where(related & (partly | (lead(missed**2).mean() > -_SMOOTH)), 1.0, -1.0)
        still, even = (jnp.all(jnp.abs(error) <= resolution) for error in (change, missed))
        gained = jnp.where(still, 0.0, jnp.where(even, -_STEPS, gained)) * (seen >= 2)
        # The declared model cannot have fitted itself to a grid, so its lead counts in full.
        declared = jnp.minimum(lead(missed**2).sum(), lead(change**2).sum()) / 2
        declared = jnp.maximum(declared, 1.0 * jnp.all(jnp.abs(residual) <= resolution))
        counts = ~adapted & (seen >= 1) & (declared > 0)
        evidence = self.evidence + jnp.where(counts, jnp.maximum(declared, gained), gained)
        new = Following(jnp.fmax(evidence, 0.0), jnp.minimum(seen + 1, 2.0), y, change, distance)
        return choose(self.established, self, new)
