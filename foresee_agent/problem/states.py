"""From what a caller or an env gives to a state."""

from typing import Any

import numpy as np

from foresee_agent.problem.problem import Problem


def read_state(obs: Any, n: int) -> np.ndarray:
    """A float64 copy of an observed state."""
    try:
        x = np.array(obs, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"observation: expected {n} numbers, got {obs!r:.80}") from None
    if x.shape != (n,):
        raise ValueError(f"observation: expected shape {(n,)}, got {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(
            f"observation: expected finite numbers, got NaN or infinity in {x.tolist()}"
        )
    return x


def unbiased(problem: Problem, observation: np.ndarray) -> np.ndarray:
    """An observed state, less the mean that the env declares for its observation noise."""
    mean = problem.declared.observation_mean
    return observation if mean is None else observation - mean
