"""A Problem as its own env."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import Compiled, limits, stage_cost


def _step(problem: Problem, x: Array, u: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
    following = problem.prior(x, u, t).mean
    error, effort = problem.error(following, wanted), u - jnp.asarray(problem.input_reference)
    residual = jnp.r_[
        problem.residuals(following, t + problem.dt), problem.input_residuals(x, u, t)
    ]
    cost = error @ problem.Q @ error + effort @ problem.R @ effort + residual @ residual
    return following, cost / 2 + stage_cost(problem, x, u, t)


class ModelEnv(gym.Env):
    """Steps the mean of a problem's model from a fixed start, and rewards minus its cost."""

    def __init__(
        self,
        problem: Problem,
        start: Sequence[float],
        states: Sequence[str],
        inputs: Sequence[str],
        position: tuple[int, int] | None = None,
    ) -> None:
        if problem.input_reference is None:
            raise ConfigError("is required, since the reward depends on it", "input_reference")
        self.problem, self._start = problem, np.array(start, dtype=float)
        self.state_labels, self.action_labels, self.position = states, inputs, position
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (problem.n,), np.float64)
        self.action_space = gym.spaces.Box(*problem.input_bounds, dtype=np.float64)
        self._advance = Compiled(_step, problem, (problem.n,), (problem.m,), (), (problem.n,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self._count = self._start, 0
        return self.state.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem, time = self.problem, np.array(self._count * self.problem.dt)
        self._count += 1
        wanted = problem.reference[min(self._count, len(problem.reference) - 1)]
        u = np.clip(np.asarray(action, dtype=float), *problem.input_bounds)
        self.state, cost = self._advance(self.state, u, time, wanted)
        return self.state.copy(), -float(cost), False, False, {}


def checked(steps: int) -> int:
    if type(steps) is not int or not 1 <= steps <= limits.EPISODE_STEPS:
        message = f"expected a whole number from 1 to {limits.EPISODE_STEPS}, got {steps!r:.80}"
        raise ConfigError(message, "steps")
    return steps


def as_task(problem: Problem, steps: int, **about: Any) -> tuple[gym.Env, Problem]:
    """What a factory returns: the problem's ModelEnv with a time limit, and the problem."""
    return gym.wrappers.TimeLimit(ModelEnv(problem, **about), checked(steps)), problem
