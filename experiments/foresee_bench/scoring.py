"""What a Problem says of a step, for envs that say nothing of it themselves."""

import functools
from typing import Any

import numpy as np

from foresee_agent import Problem
from foresee_agent.internal import Compiled, Stage, judge, row_names, weighted_distance, wrap


class Scorer:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.labels = problem, row_names(problem.constraints)

    @functools.cached_property
    def _judge(self) -> Compiled:
        n, m, k = self._problem.n, self._problem.m, self._problem.k
        return Compiled(judge, self._problem, (n,), (m,), (n,), (2, 1 + k))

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
        problem, times = self._problem, Stage.ahead(step - 1, self._problem.dt, constants).table()
        excess, broken = self._judge(x, u.astype(float), following, times)
        violated = bool(broken)
        wanted = problem.reference[min(step, len(problem.reference) - 1)]
        weighed = wrap(following - wanted, problem.angles, np)[np.diag(problem.Q) > 0]
        left, whole = (
            weighted_distance(problem, state, problem.reference[-1]) for state in (following, first)
        )
        return {
            "constraint_values": excess.copy(),
            "constraint_violation": violated,
            "mse": float(weighed @ weighed) if len(weighed) else np.nan,
            # Gymnasium's `terminated` stands for a crash and for an arrival alike.
            "goal_reached": not violated and left <= whole / 2,
        }
