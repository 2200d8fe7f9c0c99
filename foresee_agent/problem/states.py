"""From what a caller or an env gives to a state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from foresee_agent.config.masks import unmasked
from foresee_agent.errors import ConfigError
from foresee_agent.problem.problem import Problem

Observe = Callable[[Any], Any]  # from any observation to the state


def read_state(obs: Any, n: int, observe: Observe | None = None, gaps: bool = False) -> np.ndarray:
    """A float64 copy of `obs`, or else of `observe(obs)`. With `gaps`, NaN is a missing reading."""
    obs = obs if observe is None else observe(obs)
    try:
        x = np.array(unmasked(obs), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"observation: expected {n} numbers, got {obs!r:.80}") from None
    if x.shape != (n,):
        raise ValueError(f"observation: expected shape {(n,)}, got {x.shape}")
    values = x.tolist()  # quicker than NumPy at these sizes
    if any(map(math.isinf, values)) if gaps else not all(map(math.isfinite, values)):
        raise ValueError(
            f"observation: expected finite numbers, got NaN or infinity in {x.tolist()}"
        )
    return x


def leading_state(obs: Any, n: int, observe: Observe | None = None) -> np.ndarray:
    """The state in an env's observation: `observe(obs)`, or else its first n entries.

    It may not be finite, which is the fault of the run and not of the set-up.
    """
    given = obs if observe is None else observe(obs)
    try:
        x = np.array(unmasked(given), dtype=float, ndmin=1)
        if x.ndim == 1 and (len(x) >= n if observe is None else len(x) == n):
            return x[:n]
        described = f"shape {x.shape}"
    except (TypeError, ValueError):
        described = f"a {type(given).__name__}"
    if observe is not None:
        raise ConfigError(
            f"expected it to return the state, shape {(n,)}, got {described}", "observe"
        )
    raise ConfigError(
        f"expected observations that begin with the state, shape {(n,)}, got {described}; "
        "map them to the state, for example with gymnasium.ObservationWrapper",
        "env",
    )


def unbiased(problem: Problem, observation: Any) -> Any:
    """An observed state, less the mean that the env declares for its observation noise."""
    mean = problem.declared.observation_mean
    return observation if mean is None else observation - mean
