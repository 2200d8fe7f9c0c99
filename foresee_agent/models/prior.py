"""A problem's prior, as a model."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.problem import Problem


class PriorModel(eqx.Module):
    problem: Problem

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        return self.problem.prior(x, u, t)
