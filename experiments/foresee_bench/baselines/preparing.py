"""An agent that prepares each step, for a suite. Its step's time includes the preparation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent import Agent, Problem


class Preparing(Agent):
    def __init__(self, problem: Problem, horizon: int, train_samples: int) -> None:
        super().__init__(problem, horizon=horizon, train_samples=train_samples)

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        action = super().select_action(obs, info)
        self.prepare()
        return action
