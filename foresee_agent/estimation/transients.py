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

# The filter's bandwidth, in radians per step. It is narrow enough for an unknown lag of ten steps, and
# widens while r keeps its sign.
_NARROW, _WIDE = 0.04, 0.4
_DISCOUNT = 0.9  # of r in both sums, which so reach as far as that lag
_RATE = 0.03  # of the regression's running moments, which must span several oscillations
_FEW_SAMPLES = 2.0  # on a variance from some four independent sums: Student's quantile for the normal's
_MOST_SHIFT = 2.0  # times the sum's rms, so that a real knock is not taken for a transient


class Transients(NamedTuple):
    """All zero before an episode."""

    lasting: Float[Array, " r"]  # the offsets, low-pass filtered
    sums: Float[Array, "2 r"]  # of the past r, and of that sum before this step
    moments: Float[Array, "2 r"]  # the mean square of the first, and the mean product of r and the second

    def after(self, offsets: Array) -> "Transients":
        bandwidth = _NARROW + (_WIDE - _NARROW) * jnp.maximum(self._slope, 0.0) ** 2
        lasting = self.lasting + bandwidth * (offsets - self.lasting)
        r = offsets - lasting
        once, twice = _DISCOUNT * self.sums[0] + r, _DISCOUNT * self.sums.sum(axis=0)
        moments = self.moments + _RATE * (jnp.stack([once**2, r * twice]) - self.moments)
        return Transients(lasting, jnp.stack([once, twice]), finite(moments))

    @property
    def _slope(self) -> Array:
        return jnp.clip(finite(self.moments[1] / self.moments[0]), -1.0, 1.0)

    @property
    def shift(self) -> Array:
        """What r is expected to add to the state from now on."""
        most = _MOST_SHIFT * jnp.sqrt(self.moments[0])
        return self._slope * jnp.clip(self.sums[0], -most, most)

    @property
    def noise(self) -> Array:
        """The variance of white noise that would move the shifted state as r does."""
        white = (1 - _DISCOUNT**2) * self.moments[0]
        return _FEW_SAMPLES * white * (1 + jnp.minimum(self._slope, 0.0)) ** 2

    @property
    def variance(self) -> Array:
        """Of the true state about the shifted one."""
        return self._slope**2 * self.moments[0]
