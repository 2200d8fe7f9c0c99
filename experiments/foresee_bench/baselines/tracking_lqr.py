"""One LQR about the trim point, on the error from the present row of the reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent import Problem
from foresee_agent.internal import Preview, Regulator, wrap

_LONG = 1000  # steps of the Riccati recursion, by which its gain has settled


class TrackingLqr:
    """It looks nowhere ahead, and keeps no constraint but the inputs' bounds."""

    def __init__(self, problem: Problem) -> None:
        regulator = Regulator(problem, problem.dynamics, _LONG)
        self._problem, self._trim, self._gain = problem, regulator.at.input, regulator.gain(0.0)
        self.reset()

    def reset(self) -> None:
        self._reference = Preview(self._problem.reference)

    def select_action(self, obs: Any, info: Mapping[str, Any]) -> np.ndarray:
        problem, step = self._problem, info["current_step"]
        self._reference = self._reference.told(info, step, "reference")
        goal = self._reference.rest(step)[0]
        error = wrap(obs - goal, problem.angles, np)
        return np.clip(self._trim - self._gain @ error, *problem.input_bounds)
