"""A robot among people who step aside only when it is within a radius. The setting is that of
Parwana and others (arXiv 2411.09198); the equations and the numbers are ours, in SI units."""

import functools
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import Constraint, Problem
from foresee_agent.internal import vector
from foresee_bench.classics.model_env import checked

DT, GOAL, CLEARANCE = 0.2, np.array([6.0, 0.0]), 0.5
# One person comes towards the robot, and two cross its path as it arrives.
STARTS = np.array([[4.0, 0.0], [3.0, -2.0], [4.5, 3.0]])
VELOCITIES = np.array([[-0.7, 0.0], [0.0, 0.7], [0.0, -0.7]])
START_SD, VELOCITY_SD, AVOIDING_SPEED = 0.3, 0.3, 0.7
NOISE_SD = np.r_[0.0, 0.0, np.full(STARTS.size, DT * VELOCITY_SD)]


def _from_robot(x: Any, xp: Any) -> tuple[Any, Any]:
    """Each person's offset (people, 2) and distance (people,). The state is the robot's position,
    and then each person's."""
    offsets = x[2:].reshape(-1, 2) - x[:2]
    return offsets, xp.sqrt((offsets**2).sum(axis=1) + 1e-12)


def advance(x: Any, u: Any, radius: float, xp: Any = jnp) -> Any:
    """The mean of the next state. It is discontinuous where a person is at `radius`."""
    offsets, distances = _from_robot(x, xp)
    avoiding = xp.where(distances < radius, AVOIDING_SPEED / distances, 0.0)[:, None] * offsets
    return x + DT * xp.concatenate([u, (VELOCITIES + avoiding).ravel()])


def _distances(x: Array) -> Array:
    return _from_robot(x, jnp)[1]


class _Hall(gym.Env):
    state_labels = tuple(
        f"{who} {axis} (m)"
        for who in ("robot", *(f"person {i + 1}" for i in range(len(STARTS))))
        for axis in "xy"
    )
    action_labels = "x speed (m/s)", "y speed (m/s)"

    def __init__(self, problem: Problem, radius: float) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (problem.n,), np.float64)
        self.action_space = gym.spaces.Box(*problem.input_bounds, dtype=np.float64)
        self._problem, self._radius = problem, radius

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = np.r_[0.0, 0.0, self.np_random.normal(STARTS, START_SD).ravel()]
        return self.state.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem = self._problem
        u = np.clip(action, *problem.input_bounds)
        self.state = self.np_random.normal(advance(self.state, u, self._radius, np), NOISE_SD)
        error = self.state - problem.reference[-1]
        cost = (error @ problem.Q @ error + u @ problem.R @ u) / 2
        return self.state.copy(), -float(cost), False, False, {}


def crowd(radius: float = 1.0, steps: int = 45) -> tuple[gym.Env, Problem]:
    """Reach the goal and keep clear of three people. The controller has the true model and noise."""
    radius = float(vector(radius, 1, "radius")[0])
    problem = Problem(
        functools.partial(advance, radius=radius),
        dt=DT,
        reference=np.r_[GOAL, STARTS.ravel()],
        Q=np.r_[1.0, 1.0, np.zeros(STARTS.size)],
        R=0.1,
        input_bounds=([-1.0, -1.0], [1.0, 1.0]),
        input_reference=[0.0, 0.0],
        constraints=[Constraint(_distances, lower=CLEARANCE, name="distance")],
        process_cov=NOISE_SD**2,
    )
    return gym.wrappers.TimeLimit(_Hall(problem, radius), checked(steps)), problem
