"""The unicycle: state (x, y, heading, speed), input (turn rate, acceleration), with one obstacle."""

from collections.abc import Mapping
from typing import Annotated, Any

import casadi as ca
import equinox as eqx
import gymnasium as gym
import jax
import numpy as np
from pydantic import Field

from foresee_agent import Constraint, Problem, from_casadi
from foresee_agent.backends.compiled import call
from foresee_agent.config.schema import NonNegative, Number, Positive
from foresee_envs.base import Task, TaskSettings, believed, unbounded
from foresee_envs.references import Pair

_GAIN = 1.5  # the mean motion is this many times the textbook unicycle's
_Q, _R = np.array([20.0, 20.0, 0.0, 0.0]), 2.0  # 10 |p - goal|² + |u|², in halves


class UnicycleSettings(TaskSettings):
    episode_len_sec: Positive = 2.0
    ctrl_freq: Positive = 20.0
    init_state: Annotated[list[Number], Field(min_length=4, max_length=4)] = [-0.5, -0.5, 0, 0]
    goal: Pair = [2.0, 2.0]
    obstacle_centre: Pair = [0.7, 1.0]
    obstacle_radius: NonNegative = 0.6
    input_limit: Positive = 3.0


class SquaredDistance(eqx.Module):
    centre: np.ndarray

    def __call__(self, x: Any) -> Any:
        return ((x[:2] - self.centre) ** 2).sum()


def _batched(model: Any, states: Any, action: Any) -> Any:
    return jax.vmap(model, (0, None))(states, action)


class Unicycle(Task):
    """Drive round an obstacle to a goal, with noise that grows with the motion."""

    name = "unicycle"
    Settings = UnicycleSettings
    state_labels, state_units = ("x", "y", "heading", "speed"), ("m", "m", "rad", "m/s")
    action_labels, action_units = ("turn rate", "acceleration"), ("rad/s", "m/s²")
    position = (0, 1)
    linearisation_state = (0.0, 0.0, np.pi / 4, 1.0)
    settings: UnicycleSettings

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        super().__init__(render_mode, **task_config)
        s = self.settings
        self.set_period(1 / s.ctrl_freq)
        self.observation_space = unbounded(4)
        self.action_space = gym.spaces.Box(-s.input_limit, s.input_limit, (2,), np.float64)
        self._goal = np.r_[s.goal, 0.0, 0.0]
        self._distance = SquaredDistance(np.array(s.obstacle_centre))
        self._plant = self._model(None)

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
        motion = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u)
        return ca.Function(
            "unicycle", [x, u], [believed({"gain": _GAIN}, prior_prop)["gain"] * motion]
        )

    def _model(self, prior_prop: Mapping[str, float] | None) -> ca.Function:
        x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
        variance = 0.01 + 0.1 * self.rates({"gain": 1.0})(x, u) ** 2
        moments = [x + self.dt * self.rates(prior_prop)(x, u), ca.diag(self.dt**2 * variance)]
        return ca.Function("unicycle", [x, u], moments)

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        s = self.settings
        return Problem(
            self._model(prior_prop),
            dt=self.dt,
            reference=self._goal,
            input_bounds=(np.full(2, -s.input_limit), np.full(2, s.input_limit)),
            Q=_Q,
            R=_R,
            input_reference=0.0,
            constraints=[Constraint(self._distance, lower=s.obstacle_radius**2)],
            angles=[2],
        )

    def sample(
        self, rng: np.random.Generator, states: np.ndarray, action: np.ndarray
    ) -> np.ndarray:
        """One draw of the next state from each row of `states`."""
        mean, cov = call(_batched, from_casadi(self._plant), states, action)
        return rng.normal(mean, np.sqrt(np.diagonal(cov, axis1=1, axis2=2)))

    def begin(self) -> np.ndarray:
        return np.array(self.settings.init_state)

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        s = self.settings
        u = self.applied = np.clip(action, -s.input_limit, s.input_limit)
        self.state = self.draw(*self._plant(self.state, u))
        error, depth = self.state - self._goal, s.obstacle_radius**2 - self._distance(self.state)
        info = {
            "mse": float(error[:2] @ error[:2]),
            "constraint_violation": int(depth > 0),
            "constraint_values": np.array([depth]),
        }
        return -float(_Q @ error**2 + _R * u @ u) / 2, False, info
