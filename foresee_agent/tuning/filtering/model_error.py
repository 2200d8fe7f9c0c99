"""Noise that the filter adds to its model, since a policy will lead the system where no model was
checked, and a plan at the edge of what is possible has nothing to spare."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from foresee_agent.models.learned import hidden_states, noise_on_state
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import add_noise


class WithError(eqx.Module):
    """A model, with a further error of `share` of each state's drift, as a standard deviation. That
    makes violent plans keep slack, and costs gentle ones none."""

    model: Model
    share: np.ndarray
    angles: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        moments = self.model(x, u, t)
        n = len(x) - hidden_states(self.model)
        added = (self.share * wrap(moments.mean - x, self.angles)[:n]) ** 2
        return add_noise(moments, 0.0, noise_on_state(self.model, added))
