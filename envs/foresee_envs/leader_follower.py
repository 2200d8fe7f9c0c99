"""A unicycle keeps a wandering leader in view: state (x, y, heading, leader x, leader y)."""

from collections.abc import Mapping
from typing import Annotated, Any

import casadi as ca
import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from foresee_agent import CbfClfQp, Constraint, Context, Problem, from_casadi
from foresee_agent.config.schema import Number, Numbers, Positive, Section
from foresee_agent.errors import under
from foresee_envs.base import Task, TaskSettings, believed, unbounded

NEAR, FAR, HALF_VIEW = 0.3, 2.0, np.radians(30)
_LIMITS = np.array([2.5, 4.0])
_EDGE, _BEST = float(np.cos(HALF_VIEW)), (NEAR + FAR) / 2


def _sight(x: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """The leader's distance, and how far it is ahead of the follower and to its left."""
    dx, dy, cos, sin = x[3] - x[0], x[4] - x[1], xp.cos(x[2]), xp.sin(x[2])
    return xp.sqrt(dx**2 + dy**2 + 1e-12), dx * cos + dy * sin, dy * cos - dx * sin


def clear(x: Any, xp: Any = jnp) -> Any:
    return _sight(x, xp)[0] ** 2 - NEAR**2


def in_range(x: Any, xp: Any = jnp) -> Any:
    return FAR**2 - _sight(x, xp)[0] ** 2


def in_view(x: Any, xp: Any = jnp) -> Any:
    distance, ahead, _ = _sight(x, xp)
    return (ahead / distance - _EDGE) / (1 - _EDGE)


def lyapunov(x: Any, xp: Any = jnp) -> Any:
    return (_sight(x, xp)[0] - _BEST) ** 2


def nominal(x: Any, context: Context) -> Any:
    _, ahead, left = _sight(x)
    return 2 * jnp.stack([ahead, jnp.arctan2(left, ahead)])


def residual(x: Any) -> Any:
    """r with ½ |r|² = 2 - reward: the chord between the heading and the line of sight, and V."""
    distance, ahead, left = _sight(x)
    chord = jnp.stack([ahead / distance - 1, left / distance]) * (2 / (1 - _EDGE)) ** 0.5
    return jnp.append(chord, 2**0.5 * (distance - _BEST))


BARRIERS = (clear, in_range, in_view)


def _equations(dt: float) -> tuple[ca.Function, ca.Function]:
    """The mean rates, and the next state's mean and covariance, as functions of (x, u, t)."""
    x, u, t = ca.SX.sym("x", 5), ca.SX.sym("u", 2), ca.SX.sym("t")
    leader = ca.vertcat(2, 3 * ca.cos(4 * np.pi * t))
    rates = ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1], 1.25 * leader)
    cov = ca.diag(ca.DM([0, 0, 0, 1, 1]) * dt**2 * 0.25 * ca.sumsqr(leader))
    return ca.Function("rates", [x, u, t], [rates]), ca.Function(
        "leader", [x, u, t], [x + dt * rates, cov]
    )


class _PolicyOptions(Section):
    rates: Numbers = [1.0, 0.3, 0.3, 0.3]


def barrier_policy(problem: Problem, regulator: object, **options: Any) -> CbfClfQp:
    rates = from_casadi(_equations(problem.dt)[0])
    with under("policy_config"):
        return CbfClfQp(
            rates, states=5, barriers=BARRIERS, lyapunov=lyapunov, nominal=nominal,
            input_bounds=problem.input_bounds, rates=_PolicyOptions.parse(options).rates,
            max_rate=max(1 / problem.dt, 10.0),
        )  # fmt: skip


class LeaderSettings(TaskSettings):
    episode_len_sec: Positive = 1.5
    ctrl_freq: Positive = 100.0
    bounded: bool = True
    init_state: Annotated[list[Number], Field(min_length=5, max_length=5)] = [0, 0, 0, 0.4, 0]


class LeaderFollower(Task):
    """Keep a weaving leader in view, neither too near nor too far."""

    name = "leader_follower"
    Settings = LeaderSettings
    state_labels = ("x", "y", "heading", "leader x", "leader y")
    state_units = ("m", "m", "rad", "m", "m")
    action_labels, action_units = ("speed", "turn rate"), ("m/s", "rad/s")
    constraint_labels = ("h1, not too near", "h2, not too far", "h3, in view")
    position = (3, 4)
    metadata = {"render_modes": ["rgb_array"], "render_fps": 100}
    settings: LeaderSettings

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        super().__init__(render_mode, **task_config)
        self.set_period(1 / self.settings.ctrl_freq)
        self._limit = _LIMITS if self.settings.bounded else np.full(2, np.inf)
        self.observation_space = unbounded(5)
        self.action_space = gym.spaces.Box(-self._limit, self._limit, dtype=np.float64)
        self._rates, self._plant = _equations(self.dt)

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        """With the leader's weave averaged out, since this form has no time."""
        believed({}, prior_prop)
        x, u = ca.SX.sym("x", 5), ca.SX.sym("u", 2)
        return ca.Function("leader_follower", [x, u], [self._rates(x, u, 1 / 8)])

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        believed({}, prior_prop)
        return Problem(
            self._plant,
            dt=self.dt,
            reference=[0, 0, 0, _BEST, 0],
            input_bounds=(-self._limit, self._limit),
            Q=0.0,
            R=0.0,
            input_reference=0.0,
            residual=residual,
            constraints=[Constraint(barrier) for barrier in BARRIERS],
            angles=[2],
            policies={"default": barrier_policy},
        )

    def begin(self) -> np.ndarray:
        self._trail = [np.array(self.settings.init_state)]
        return self._trail[0].copy()

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        self.applied = np.clip(action, -self._limit, self._limit)
        x = self.state = self.draw(*self._plant(self.state, self.applied, step * self.dt))
        if self.render_mode:
            self._trail.append(x)
        h, miss = np.array([barrier(x, np) for barrier in BARRIERS]), float(lyapunov(x, np))
        info = {"mse": miss, "constraint_violation": int((h < 0).any()), "constraint_values": -h}
        return float(2 * h[2] - miss), False, info

    def render(self) -> Any:
        return self.picture(np.array(self._trail)) if self.render_mode else None

    @staticmethod
    def picture(states: np.ndarray) -> np.ndarray:
        """The last of `states` as an RGB image."""
        from foresee_envs.leader_view import picture  # Matplotlib is slow to import

        return picture(states, NEAR, FAR, HALF_VIEW)
