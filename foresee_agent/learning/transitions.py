"""Observed transitions, the data that a model learns from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from foresee_agent.config import limits
from foresee_agent.config.schema import numbers
from foresee_agent.errors import ConfigError


@dataclass(frozen=True, init=False, eq=False)
class Transitions:
    """Rows of state, physical action, next state and, for time-varying dynamics, time."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    time: np.ndarray

    def __init__(self, state: Any, action: Any, next_state: Any, time: Any = None) -> None:
        x, u = numbers(state, "state"), numbers(action, "action")
        following = numbers(next_state, "next_state")
        if x.ndim != 2 or u.ndim != 2 or following.shape != x.shape or len(u) != len(x):
            found = f"{x.shape}, {u.shape} and {following.shape}"
            raise ConfigError(
                f"expected shapes (N, n), (N, m) and (N, n), got {found}", "transitions"
            )
        if not 1 <= len(x) <= limits.TRAINING_POINTS:
            message = f"expected 1 to {limits.TRAINING_POINTS} rows, got {len(x)}"
            raise ConfigError(message, "transitions")
        t = np.zeros(len(x)) if time is None else numbers(time, "time")
        if t.shape != (len(x),):
            raise ConfigError(f"expected shape {(len(x),)}, got {t.shape}", "time")
        vars(self).update(state=x, action=u, next_state=following, time=t)

    def __len__(self) -> int:
        return len(self.state)
