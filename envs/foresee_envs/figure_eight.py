"""The benchmark of safe-control-gym's lab: a Crazyflie under its own attitude loop, on a figure of eight.

The equations and the numbers are those of MingxuanChe/safe-control-gym at commit 3733e5b (MIT licence).
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np

from foresee_agent import Constraint, Problem
from foresee_agent.config.schema import NonNegative, Number, Section, Weights, vector
from foresee_agent.problem.casadi.to_jax import rk4
from foresee_envs.base import TaskSettings, believed, unbounded
from foresee_envs.planar_flight import PlanarFlight, state_bounds
from foresee_envs.planar_quadrotor import THRUST
from foresee_envs.quadrotor_body import GRAVITY
from foresee_envs.quadrotor_settings import Rate, Start
from foresee_envs.references import TaskInfo, trajectory

_HOVER = 0.033 * GRAVITY  # the thrust that the reward does not charge for
_PUSHED_MASS = 0.027  # the fork divides an outside force by its URDF's mass, and not by its setting
_PITCH = np.radians(25)
_INPUTS = np.array([2 * THRUST[0][0], -_PITCH]), np.array([2 * THRUST[1][0], _PITCH])
_BOUNDS = state_bounds(speed=15.0)
_START_SD = np.array([1.163e-3, 3.636e-3, 2.499e-3, 1.019e-2, 2.409e-3, 2.387e-2])
_PATH = TaskInfo(
    trajectory_type="figure8", num_cycles=2, trajectory_plane="xz",
    trajectory_position_offset=[0.0, 1.0], trajectory_scale=1.0,
)  # fmt: skip


class Coefficients(Section):
    """With a = β₁ T + β₂: ẍ = a sin θ + β₃, z̈ = a cos θ - g, and θ̈ = α₁ θ + α₂ θ̇ + α₃ P."""

    beta_1: Number = 18.112984649321753
    beta_2: Number = 3.68
    beta_3: Number = -0.008
    alpha_1: Number = -140.8
    alpha_2: Number = -13.4
    alpha_3: Number = 124.8


class FigureEightSettings(TaskSettings):
    ctrl_freq: Rate
    init_state: Start
    randomized_init: bool
    inertial_prop: Coefficients = Coefficients()
    rew_state_weight: Weights
    rew_act_weight: Weights
    observation_std: Weights
    force_std: NonNegative  # in N, along x and along z


class FigureEight(PlanarFlight):
    """The inputs are the total thrust and the pitch that is asked for. The two laps fill the episode."""

    name = "figure_eight"
    Settings = FigureEightSettings
    action_labels, action_units = ("T", "P"), ("N", "rad")
    settings: FigureEightSettings

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        super().__init__(render_mode, **task_config)
        s = self.settings
        self.set_period(1 / s.ctrl_freq)
        self._Q, self._R = self._weights()
        self._sensors = vector(s.observation_std, 6, "observation_std")
        path = trajectory(_PATH, s.episode_len_sec, self.dt * np.arange(self.steps + 1))
        self._reference = np.pad(path, ((0, 0), (0, 2)))
        self._by_force = self._held_force(_PUSHED_MASS)
        self._step = rk4(self.rates(), self.dt)
        self.observation_space = unbounded(6)
        self.action_space = gym.spaces.Box(*_INPUTS, dtype=np.float64)

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        c = believed(self.settings.inertial_prop.model_dump(), prior_prop, positive=False)
        x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
        push = c["beta_1"] * u[0] + c["beta_2"]
        along, up = push * ca.sin(x[4]) + c["beta_3"], push * ca.cos(x[4]) - GRAVITY
        twist = c["alpha_1"] * x[4] + c["alpha_2"] * x[5] + c["alpha_3"] * u[1]
        return ca.Function("figure_eight", [x, u], [ca.vertcat(x[1], along, x[3], up, x[5], twist)])

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        return Problem(
            rk4(self.rates(prior_prop), self.dt),
            dt=self.dt,
            reference=self._reference,
            input_bounds=_INPUTS,
            Q=self._Q,
            R=self._R,
            constraints=[Constraint.linear(np.eye(6), *_BOUNDS, name="state")],
            state_bounds=_BOUNDS,
            observation_cov=self._sensors**2,
            process_cov=self.settings.force_std**2 * self._by_force @ self._by_force.T,
        )

    def begin(self) -> np.ndarray:
        start = list(self.settings.init_state.model_dump().values())
        return self.np_random.normal(start, self.settings.randomized_init * _START_SD)

    def observe(self, step: int) -> np.ndarray:
        return self.np_random.normal(self.state, self._sensors)

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        u = self.applied = np.clip(action, *_INPUTS)
        force = self.np_random.normal(0.0, self.settings.force_std, 2)
        x = self.state = self._step(self.state, u).full().ravel() + self._by_force @ force
        error = x - self._reference[min(step + 1, self.steps)]
        values = np.concatenate([_BOUNDS[0] - x, x - _BOUNDS[1]])
        outside = bool((values[::2] > 0).any())
        info = {
            "mse": float(error[0] ** 2 + error[2] ** 2),
            "constraint_violation": int((values > 0).any()),
            "constraint_values": values,
            "out_of_bounds": outside,
        }
        cost = self._Q @ error**2 + self._R @ (u - [_HOVER, 0.0]) ** 2
        return -float(cost) / 2, outside, info
