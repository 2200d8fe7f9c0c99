"""Each sensor's recent readings: which to use, which are stale, and which may be skipped."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from foresee_agent.backends.algebra import finite

GATE = 5.0  # standard deviations; a right model passes it once in two million readings
_MOST_SKIPPED = 3.0  # in a row. The next reading that is as far off is believed
_ERROR_CODE = 2e3  # standard deviations; a reading so far off that repeats itself is never believed
_AVAILABILITY_RATE = 0.2  # at which a sensor's share of missing readings is measured
# No reading is trusted beyond these shares of its size, since an env may work in float32, and of its
# largest change in a step, since no model is integrated exactly.
_ROUNDING, _RESOLUTION = 1e-6, 1e-4


class Readings(NamedTuple):
    """All zero before an episode."""

    last: Float[Array, " p"]
    skipped: Float[Array, " p"]  # 1 if the last was
    skips_left: Float[Array, " p"]
    missing: Float[Array, " p"]  # the share of recent steps without a new one
    change: Float[Array, " p"]  # the largest predicted one in a step

    def resolution(self, predicted: Array) -> Array:
        """The least standard deviation of each."""
        size = jnp.abs(finite(predicted)) + self.change.max()
        return _ROUNDING * size + _RESOLUTION * self.change + 1e-12

    def stale(self, y: Array, squares: Array) -> Array:
        """A noisy sensor that repeats itself exactly has not been updated. But a skipped reading that
        comes again is taken for a jump. `squares` are the innovations', in variances."""
        return (y == self.last) & ((self.skipped == 0) | (squares > _ERROR_CODE**2))

    def after(self, y: Array, new: Array, outlying: Array, skipped: Bool[Array, " p"]) -> Any:
        left = jnp.where(outlying, jnp.maximum(self.skips_left - 1, 0.0), _MOST_SKIPPED)
        return Readings(
            jnp.where(jnp.isnan(y), self.last, y),
            jnp.where(new, 1.0 * skipped, self.skipped),
            jnp.where(new, left, self.skips_left),
            self.missing + _AVAILABILITY_RATE * (~new - self.missing),
            self.change,
        )
