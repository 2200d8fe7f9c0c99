"""The paper's prediction benchmark: two states whose noise depends strongly on where they are."""

from collections.abc import Mapping
from typing import Any, Literal

import casadi as ca
import gymnasium as gym
import jax
import numpy as np

from foresee_agent import Problem, from_casadi
from foresee_agent.config.schema import Number, Positive
from foresee_envs.base import Task, TaskSettings, believed, unbounded
from foresee_envs.references import Pair

_LIMIT, _R, _SHAPE = 50.0, 1e-3, 2


class BenchmarkSettings(TaskSettings):
    episode_len_sec: Positive = 0.5
    ctrl_freq: Positive = 20.0
    variant: Literal["gaussian", "literal", "gamma"] = "gaussian"
    a: Number = 20.0
    init_state: Pair = [0.0, 0.0]


class Benchmark2D(Task):
    """The paper's prediction benchmark. The action adds to the velocity, so zero gives its system."""

    name = "benchmark_2d"
    Settings = BenchmarkSettings
    state_labels, state_units = ("x1", "x2"), ("-", "-")
    action_labels, action_units = ("u1", "u2"), ("1/s", "1/s")
    position = (0, 1)
    settings: BenchmarkSettings

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        super().__init__(render_mode, **task_config)
        self.set_period(1 / self.settings.ctrl_freq)
        self.observation_space = unbounded(2)
        self.action_space = gym.spaces.Box(-_LIMIT, _LIMIT, (2,), np.float64)
        self._plant = self._model()
        self._in_jax = from_casadi(self._plant)

    def _model(self) -> ca.Function:
        x, u, s, dt = ca.SX.sym("x", 2), ca.SX.sym("u", 2), self.settings, self.dt
        g = s.a * (ca.vertcat(ca.cos(x[0]), ca.sin(x[1])) + 0.01)
        if s.variant == "gamma":
            k, scale = _SHAPE, dt * (0.1 + 0.01 * x**2)
            shape = [2 * k * scale**3, 3 * k * (k + 2) * scale**4]
            moments = [x + dt * u + k * scale, ca.diag(k * scale**2), *shape]
        elif s.variant == "literal":
            moments = [g + dt * u, ca.diag(0.01 + g**2)]
        else:
            moments = [x + dt * (1.5 * g + u), ca.diag(dt**2 * (0.01 + g**2))]
        return ca.Function("benchmark_2d", [x, u], moments)

    def moments(self, x: jax.Array) -> tuple[jax.Array, ...]:
        """The next state's moments under zero action: a `step` for `predict`."""
        return self._in_jax(x, np.zeros(2))

    def sample(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """A draw of the next state under zero action: a `sampler` for `predict`."""
        mean, cov = self.moments(x)[:2]
        if self.settings.variant != "gamma":
            return mean + cov.diagonal() ** 0.5 * jax.random.normal(key, (2,), x.dtype)
        # A gamma variable of whole shape is a sum of exponential ones.
        draw = jax.random.exponential(key, (_SHAPE, 2), x.dtype).sum(axis=0)
        return mean + (cov.diagonal() / _SHAPE) ** 0.5 * (draw - _SHAPE)

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        believed({}, prior_prop)
        x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
        return ca.Function("benchmark_2d", [x, u], [(self._plant(x, u)[0] - x) / self.dt])

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        believed({}, prior_prop)
        bounds = np.full(2, -_LIMIT), np.full(2, _LIMIT)
        return Problem(
            self._plant, dt=self.dt, reference=[0, 0], input_bounds=bounds, R=_R, input_reference=0
        )

    def begin(self) -> np.ndarray:
        return np.array(self.settings.init_state)

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        u = self.applied = np.clip(action, -_LIMIT, _LIMIT)
        mean, cov = self._plant(self.state, u)[:2]
        if self.settings.variant == "gamma":
            scale = np.sqrt(np.diag(cov.full()) / _SHAPE)
            x = mean.full().ravel() + self.np_random.gamma(_SHAPE, scale) - _SHAPE * scale
        else:
            x = self.draw(mean, cov)
        self.state = x
        return (
            -float(x @ x + _R * u @ u) / 2,
            False,
            {"mse": float(x @ x), "constraint_violation": 0},
        )
