"""Put your own task on the leaderboard: in this folder, run `foresee bench tanks.yaml`.

A pump fills the upper of two tanks, which must not overflow, and the lower one must reach 0.3 m.
The model has the wrong outlet size, and the inflow is noisy.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jax import Array

from foresee_agent import Constraint, Problem, discretise


def tanks(outlet: float) -> Callable[..., Any]:
    def rates(x: Array, u: Array) -> Array:
        flow = outlet * jnp.sqrt(jnp.maximum(x, 1e-6))
        return jnp.array([0.05 * u[0] - flow[0], flow[0] - flow[1]])

    return discretise(rates, dt=2.0)


class Tanks(gym.Env):
    observation_space = gym.spaces.Box(0.0, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(0.0, 1.0, (1,))
    state_labels = "upper level (m)", "lower level (m)"

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.x = np.array([0.1, 0.1])
        return self.x, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.x = tanks(0.04)(self.x, action + self.np_random.normal(0, 0.02))
        return self.x, -((self.x[1] - 0.3) ** 2), False, False, {}


def make(steps: int = 40, outlet: float = 0.05) -> tuple[gym.Env, Problem]:
    problem = Problem(
        tanks(outlet),
        dt=2.0,
        reference=[0.3, 0.3],
        input_bounds=([0.0], [1.0]),
        Q=[0.0, 1000.0],
        constraints=[Constraint.linear([1.0, 0.0], upper=0.35)],
    )
    return gym.wrappers.TimeLimit(Tanks(), steps), problem
