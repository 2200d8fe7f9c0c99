"""Noticing that forecasts stay wrong, and that the plant is not as it was declared."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import choose, diagonal
from foresee_agent.estimation.filters import Innovation
from foresee_agent.estimation.readings import Readings
from foresee_agent.models.learned import LearnedModel
from foresee_agent.problem.lifting import Model

_GATE = 4.0  # standard deviations; a right model is outside less than once in 10,000 steps
_MOST_UNSURE = 3.0  # the most standard deviation that counts, in those of the model's noise
_SHARE = 0.1  # of a reading's largest predicted change: a prior without noise may be this far off
_RATE = 0.1  # of the running share, which passes one half after seven misses in a row
_RAISED, _CLEARED = 0.5, 0.2  # the gap keeps the flag from flickering
_FROZEN = 0.9  # the share of steps without a new reading, which ten in a row reach
_LASTING = 20.0  # steps for which a deviation must be clear before the user is told

WARNING = (
    "observations keep falling outside what the model predicted, so the plan and its risk cannot be "
    "trusted; see `report.model_mismatch`. Call `learn` on data from this plant, or declare its noise"
)


class Mismatch(NamedTuple):
    """All zero as an episode begins."""

    raised: Float[Array, ""]  # 1 while most of the recent observations were outside
    deviates: Float[Array, ""]  # 1 while a deviation has been clear for some time
    share: Float[Array, ""]  # of the recent observations that were outside
    clear: Float[Array, ""]  # the steps for which a deviation has been
    declared: Float[Array, " p"]  # the innovations' variances, as the declared noise last gave them

    def after(
        self, innovation: Innovation, readings: Readings, widened: Array, revised: Any, unsure: Any
    ) -> "Mismatch":
        """`widened` says whether the filter has added noise of its own, which excuses no error.
        `revised` is by how much new offsets move the forecast, and `unsure` a variance that does not
        count."""
        variance = innovation.variance
        declared = jnp.where(widened, jnp.minimum(self.declared, variance), variance)
        sd = jnp.sqrt(jnp.maximum(declared, innovation.noise) - unsure)
        miss = jnp.abs(innovation.residual) + revised
        judged = innovation.new | (readings.missing > _FROZEN) & (innovation.residual != 0)
        outside = judged & ~(miss <= jnp.fmax(_GATE * sd, _SHARE * readings.change))
        share = self.share + _RATE * (outside.any() - self.share)
        raised = 1.0 * (share > jnp.where(self.raised > 0, _CLEARED, _RAISED))
        new = self._replace(raised=raised, share=share, declared=declared)
        return choose(judged.any(), new, self)

    def with_deviation(self, clear: Array) -> "Mismatch":
        steps = jnp.minimum(self.clear + 1, _LASTING) * clear
        return self._replace(deviates=1.0 * (steps >= _LASTING), clear=steps)


def unsure(model: Model, state: Array, u: Array, t: Any, noise: Array) -> Any:
    """(n,): how much of a learned model's variances `noise` is far beyond its usual noise."""
    if not isinstance(model, LearnedModel):
        return np.zeros(())
    p = model.posterior
    prior, z, *_ = model.parts(state[: len(p.offset)], u, t)
    usual = diagonal(prior.cov + p.noise_at(z)) + p.widening
    return jnp.maximum(noise - _MOST_UNSURE**2 * usual, 0.0)
