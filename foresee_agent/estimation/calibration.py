"""How much more a learned model has lately erred than it predicted, for the safety filter."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import diagonal, finite
from foresee_agent.backends.packed import zeros
from foresee_agent.prediction.moments import wrap

_TOLERATED = 1.5  # mean square error, in variances, so that a right model gets no excess
_RATE = 0.03  # of the stochastic approximation, which so averages some 30 steps
_OUTLIER = 4.0  # standard deviations; a larger error counts as this
_MOST_EXCESS = 100.0  # ten times the standard deviation


class Calibration(NamedTuple):
    """All zero before an episode."""

    excess: Float[Array, " n"]  # the variance to add, as a share of the predicted one
    mean: Float[Array, " n"]  # that the last plan predicted for the next step
    variance: Float[Array, " n"]
    step: Float[Array, ""]  # that step's number

    def expecting(self, mean: Array, cov: Array, step: Array) -> "Calibration":
        return Calibration(self.excess, finite(mean), finite(diagonal(cov)), step)


class Calibrator(eqx.Module):
    tolerance: np.ndarray  # (m,); the prediction is void if the input was changed by more
    n: int = eqx.field(static=True)  # of the lifted state
    angles: tuple[int, ...] = eqx.field(static=True)

    def blank(self) -> Calibration:
        return Calibration._make(zeros(self.n, self.n, self.n, ()))

    def observe(self, old: Calibration, x: Array, step: Array, change: Array) -> Calibration:
        """`x` is the model's state at `step`, and `change` the input applied less the one chosen."""
        error = jnp.pad(wrap(x - old.mean[: len(x)], self.angles), (0, self.n - len(x)))
        ratio = jnp.minimum(finite(error**2 / old.variance), _OUTLIER**2) / _TOLERATED
        excess = jnp.clip((1 + old.excess) * (1 + _RATE * (ratio - 1)) - 1, 0.0, _MOST_EXCESS)
        valid = (step == old.step) & jnp.all(jnp.abs(change) <= self.tolerance)
        return old._replace(excess=jnp.where(valid, excess, old.excess))
