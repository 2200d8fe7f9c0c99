"""The part of the offsets that a plan may take to last.

The offsets that predict the next reading best follow every error at once. A controller that cancelled them
at once would oscillate with any dynamics that its model lacks. So a plan gets them low-pass filtered, as
from a disturbance observer. The rest, r, is a transient. Its sum over the next steps is predicted from its
sum over the last, and the plan starts from the state that this leads to (Beveridge and Nelson, 1981). So
a plan answers a load that has just come, and leaves an oscillation of the error alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import finite
from foresee_agent.backends.packed import zeros

# The filter's bandwidth, in radians per step. It is narrow enough for an unknown lag of ten steps, and
# widens while r keeps its sign.
_NARROW, _WIDE = 0.04, 0.4
_DISCOUNT = 0.9  # of r in both sums, which so reach as far as that lag
_RATE = 0.03  # of the regression's running moments, which must span several oscillations
# One step of a load is over once the sum's recent mean square is so many times below the usual one.
_QUIET, _RECENT_RATE = 4.0, 0.25
# On a variance from some four independent sums, so that a normal quantile stands for Student's.
_FEW_SAMPLES = 2.0
_MOST_SHIFT = 2.0  # times the sum's rms, so that a real knock is not taken for a transient


class Transients(NamedTuple):
    """All zero before an episode."""

    lasting: Float[Array, " r"]  # the offsets, low-pass filtered
    rest: Float[Array, " r"]
    sums: Float[Array, "2 r"]  # of the past r, and of that sum before this step
    # The mean square of the first, and the mean product of r and the second.
    moments: Float[Array, "2 r"]
    means: Float[Array, "2 r"]  # of r and of its size
    recent: Float[Array, " r"]  # that mean square, over the last few steps

    @staticmethod
    def blank(count: int) -> "Transients":
        return Transients._make(zeros(count, count, *[(2, count)] * 3, count))

    def after(self, offsets: Array) -> "Transients":
        lasting = self.lasting + self._bandwidth * (offsets - self.lasting)
        r = offsets - lasting
        once, twice = _DISCOUNT * self.sums[0] + r, _DISCOUNT * self.sums.sum(axis=0)
        moments = self.moments + _RATE * (jnp.stack([once**2, r * twice]) - self.moments)
        recent = self.recent + _RECENT_RATE * (once**2 - self.recent)
        means = self.means + _RATE * (jnp.stack([r, jnp.abs(r)]) - self.means)
        return Transients(
            lasting, r, jnp.stack([once, twice]), *map(finite, (moments, means, recent))
        )

    def slowly_after(self, offsets: Array) -> "Transients":
        """Integral action alone, for a model whose memory predicts the transients."""
        return self._replace(lasting=self.lasting + _NARROW * (offsets - self.lasting))

    @property
    def shift(self) -> Array:
        """What r is expected to add from now on. If it keeps its sign, the filter soon takes it up."""
        most = _MOST_SHIFT * jnp.sqrt(self.moments[0])
        left = self.rest * (1 / self._bandwidth - 1)
        return self._slope * jnp.clip(jnp.where(self._slope > 0, left, self.sums[0]), -most, most)

    @property
    def noise(self) -> Array:
        """The variance of white noise that would move the shifted state as r does. While r keeps its
        sign it is one load, of which only the present r is in doubt."""
        white = _FEW_SAMPLES * (1 - _DISCOUNT**2) * self._square
        white *= (1 + jnp.minimum(self._slope, 0.0)) ** 2
        return white + self._one_sided * (jnp.minimum(self.rest**2, white) - white)

    @property
    def variance(self) -> Array:
        """Of the true state about the shifted one, while r oscillates."""
        return jnp.minimum(self._slope, 0.0) ** 2 * self._square

    @property
    def _slope(self) -> Array:
        return jnp.clip(finite(self.moments[1] / self.moments[0]), -1.0, 1.0)

    @property
    def _bandwidth(self) -> Array:
        return _NARROW + (_WIDE - _NARROW) * self._one_sided

    @property
    def _one_sided(self) -> Array:
        """By Trigg and Leach's (1967) tracking signal, which is 1 while r keeps its sign."""
        return finite(self.means[0] / self.means[1]) ** 4

    @property
    def _square(self) -> Array:
        return jnp.minimum(self.moments[0], _QUIET * self.recent)
