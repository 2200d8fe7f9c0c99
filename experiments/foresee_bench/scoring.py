"""What a Problem says of a step, for envs that say nothing of it themselves."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import Problem
from foresee_agent.backends.compiled import Compiled
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.clock import clocks
from foresee_agent.problem.constraints import Checked
from foresee_agent.problem.worst import row_names

_ROUNDING = float(np.finfo(np.float32).eps)  # a float32 state that rests on its bound is no breach


def _values(problem: Problem, x: Array, u: Array, following: Array, times: Array) -> Array:
    """A step answers for the state that it leads to, and for its input where it began."""
    values = [
        c(following, u, times[1])
        if c.on == "state" or isinstance(c, Checked)
        else c(x, u, times[0])
        for c in problem.constraints
    ]
    return jnp.concatenate([jnp.zeros(0), *values])


class Scorer:
    def __init__(self, problem: Problem) -> None:
        self._problem, constraints = problem, problem.constraints
        self._lower = np.concatenate([np.zeros(0), *(c.lower for c in constraints)])
        self._upper = np.concatenate([np.zeros(0), *(c.upper for c in constraints)])
        self.labels = row_names(constraints)

    @functools.cached_property
    def _values(self) -> Compiled:
        n, m, k = self._problem.n, self._problem.m, self._problem.k
        return Compiled(_values, self._problem, (n,), (m,), (n,), (2, 1 + k) if k else (2,))

    def score(
        self,
        first: np.ndarray,
        x: np.ndarray,
        u: np.ndarray,
        following: np.ndarray,
        step: int,
        constants: np.ndarray,
    ) -> dict[str, Any]:
        """The info of the `step`th step of an episode that began at `first`. `constants` has a row
        for when the step began, and one for when it ended."""
        problem, times = self._problem, clocks(step - 1, self._problem.dt, constants, np)
        values = self._values(x, u.astype(float), following, times)
        excess = np.maximum(self._lower - values, values - self._upper)
        violated = not (excess <= 1e-12 + _ROUNDING * np.nan_to_num(np.abs(values), posinf=0)).all()
        wanted = problem.reference[min(step, len(problem.reference) - 1)]
        weighed = self._error(following, wanted)[np.diag(problem.Q) > 0]
        left, whole = (self._distance(state, problem.reference[-1]) for state in (following, first))
        return {
            "constraint_values": excess,
            "constraint_violation": violated,
            "mse": float(weighed @ weighed) if len(weighed) else np.nan,
            # Gymnasium's `terminated` stands for a crash and for an arrival alike.
            "goal_reached": not violated and left <= whole / 2,
        }

    def _error(self, x: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return wrap(x - reference, self._problem.angles, np)

    def _distance(self, x: np.ndarray, reference: np.ndarray) -> float:
        error = self._error(x, reference)
        return float(np.sqrt(abs(error @ self._problem.Q @ error)))
