"""The planar quadrotor: state (x, ẋ, z, ż, θ, θ̇), input two thrusts."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import equinox as eqx
import gymnasium as gym
import numpy as np

from foresee_agent import ConfigError, Problem, from_casadi
from foresee_agent.config.randomness import perturbed
from foresee_agent.config.schema import distinct_indices, vector
from foresee_agent.errors import under
from foresee_agent.problem.casadi.to_jax import rk4
from foresee_agent.problem.constraints import Linear, checked_bounds, fold_into_bounds, from_specs
from foresee_agent.problem.declared import Declared, unless_zero
from foresee_envs.base import believed, unbounded
from foresee_envs.disturbances import Disturbances
from foresee_envs.planar_flight import PlanarFlight, state_bounds
from foresee_envs.quadrotor_barriers import BarrierFactory
from foresee_envs.quadrotor_body import GRAVITY, Body
from foresee_envs.quadrotor_settings import QuadrotorSettings
from foresee_envs.references import trajectory

PRIOR_ARM = 0.0397 / np.sqrt(2)
THRUST = np.full(2, 0.05632337), np.full(2, 0.29668289)  # what a pair of motors can give, in N
_START_SD = 0.1  # how well the start is known where it is not measured, in SI units
ARENA = state_bounds(speed=30.0)


class _Steady(eqx.Module):
    """What the mean force adds to each step. Its spread is in the problem's `process_cov`."""

    shift: np.ndarray

    def __call__(self, x: Any, u: Any) -> tuple[Any, Any]:
        return self.shift, 0.0


class PlanarQuadrotor(PlanarFlight):
    """A quadrotor in the x-z plane, flown in PyBullet. By default it must pass under a wall."""

    name = "planar_quadrotor"
    Settings = QuadrotorSettings
    action_labels, action_units = ("T1", "T2"), ("N", "N")
    settings: QuadrotorSettings

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        super().__init__(render_mode, **task_config)
        s = self.settings
        if s.pyb_freq % s.ctrl_freq:
            raise ConfigError(
                f"expected a multiple of ctrl_freq ({s.ctrl_freq}), got {s.pyb_freq}", "pyb_freq"
            )
        self.set_period(1 / s.ctrl_freq)
        self._Q, self._R = self._weights()
        self._mse = vector(s.info_mse_metric_state_weight, 6, "info_mse_metric_state_weight")
        self._hover = s.inertial_prop.M * GRAVITY / 2
        # Taken apart once, since reading an Equinox module's attributes at each step is slow.
        self._constraints = [
            (c.function, c.on, c.lower, c.upper)
            for c in from_specs(s.constraints, ARENA, THRUST, "constraints")
        ]
        rows = from_specs(s.constraints, ARENA, THRUST, "constraints", of_env=True)
        self._rows, self._input_bounds = fold_into_bounds(rows, THRUST, "constraints")
        self._checked_bounds = checked_bounds(rows, 2)
        self._noise = {
            place: Disturbances(getattr(s.disturbances, place), size, f"disturbances.{place}")
            for place, size in (("observation", 6), ("action", 2), ("dynamics", 2))
        }
        self._draw_start(np.random.default_rng(0))  # so that a bad distribution shows now

        tracking = s.task == "traj_tracking"
        self._reference = np.zeros((self.steps + 1 if tracking else 1, 6))
        if tracking:
            times = self.dt * np.arange(self.steps + 1)
            self._reference[:, :4] = trajectory(s.task_info, s.episode_len_sec, times)
        else:
            self._reference[0, [0, 2]] = s.task_info.stabilization_goal
        goals = s.obs_goal_horizon if tracking else min(s.obs_goal_horizon, 1)
        self._goals = goals if s.cost == "rl_reward" else 0
        self._measured = list(distinct_indices(s.measured or range(6), 6, "measured"))
        self.observation_space = unbounded(len(self._measured) + 6 * self._goals)
        low, high = (-np.ones(2), np.ones(2)) if s.normalized_rl_action_space else THRUST
        self.action_space = gym.spaces.Box(low, high, dtype=np.float64)
        self._body: Body | None = None

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        body = believed(self.settings.inertial_prop.model_dump(), prior_prop)
        x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
        push, twist = (u[0] + u[1]) / body["M"], (u[1] - u[0]) * (PRIOR_ARM / body["Iyy"])
        rates = [x[1], push * ca.sin(x[4]), x[3], push * ca.cos(x[4]) - GRAVITY, x[5], twist]
        return ca.Function("planar_quadrotor", [x, u], [ca.vertcat(*rates)])

    def dynamics(self, prior_prop: Mapping[str, float] | None) -> ca.Function:
        return rk4(self.rates(prior_prop), self.dt)

    def by_force(self, prior_prop: Mapping[str, float] | None) -> np.ndarray:
        """What a force adds to the next state, for the prior's mass."""
        mass = believed(self.settings.inertial_prop.model_dump(), prior_prop)["M"]
        return self._held_force(mass)

    def loads(self, thrusts: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The thrusts and the outside force that act on the body in this step."""
        return thrusts, force

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        by_force = self.by_force(prior_prop)
        wind = by_force @ self._noise["dynamics"].mean()
        return Problem(
            self.dynamics(prior_prop),
            dt=self.dt,
            reference=self._reference,
            input_bounds=self._input_bounds,
            Q=self._Q,
            R=self._R,
            constraints=self._rows,
            state_bounds=ARENA,
            observation_cov=self._noise["observation"].variance()[self._measured],
            delay=self.settings.delay,
            **self._sensors(),
            input_cov=unless_zero(self._noise["action"].variance()),
            process_cov=by_force * self._noise["dynamics"].variance() @ by_force.T,
            policies={
                "default": "planned",
                "parametric": "geometric",
                "paper": "geometric_paper",
                "cbf": BarrierFactory(from_casadi(self.rates(prior_prop))),
            },
            _declared=Declared(
                observation_mean=unless_zero(self._noise["observation"].mean()[self._measured]),
                input_mean=unless_zero(self._noise["action"].mean()),
                push=_Steady(wind) if wind.any() else None,
                checked_bounds=self._checked_bounds,
                actuator_bounds=THRUST,
            ),
        )

    def _sensors(self) -> dict[str, Any]:
        if self.settings.measured is None:
            return {}
        start = list(self.settings.init_state.model_dump().values())
        return {
            "measurement": Linear(np.eye(6)[self._measured]),
            "initial_state": start,
            "initial_cov": _START_SD**2,
        }

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        s = self.settings
        return (
            self._hover * (1 + s.norm_act_scale * action)
            if s.normalized_rl_action_space
            else action
        )

    def from_physical(self, action: np.ndarray) -> np.ndarray:
        s = self.settings
        return (
            (action / self._hover - 1) / s.norm_act_scale
            if s.normalized_rl_action_space
            else action
        )

    def begin(self) -> np.ndarray:
        for noise in self._noise.values():
            noise.reset(self.np_random, self.steps)
        state, self._mass, self._inertia = self._draw_start(self.np_random)
        self._queue = [np.full(2, self._hover)] * self.settings.delay
        self._body = self._body or Body(self.settings.pyb_freq)
        self._body.place(state, self._mass, self._inertia)
        return state

    def observe(self, step: int) -> np.ndarray:
        goals = [self._goal(step + 1 + i) for i in range(self._goals)]
        # As in the host, an observation is disturbed as of the step that led to it.
        seen = self.state + self._draw("observation", max(step - 1, 0))
        return np.concatenate([seen[self._measured], *goals])

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        s = self.settings
        assert self._body is not None
        if s.payload is not None and step == s.payload.step:
            self._body.load(self._mass * (1 + s.payload.fraction), self._inertia)
        action, *self._queue = *self._queue, action.copy()
        noisy = action + self._draw("action", step)
        self.applied = np.clip(noisy, *THRUST)
        thrusts, force = self.loads(self.applied, self._draw("dynamics", step))
        x = self.state = self._body.fly(thrusts, force, s.pyb_freq // s.ctrl_freq)

        error = x - self._goal(step + 1)
        values, violated = self._check(x, noisy)
        outside = bool(((x < ARENA[0]) | (x > ARENA[1]))[::2].any())
        tolerance = s.task_info.stabilization_goal_tolerance
        reached = s.task == "stabilization" and bool(np.linalg.norm(error) < tolerance)
        ends = reached or (outside and s.done_on_out_of_bound) or (violated and s.done_on_violation)
        info = {
            "mse": float(np.sum((self._mse * error) ** 2)),
            "constraint_violation": int(violated),
            "constraint_values": values,
            "goal_reached": reached,
            "out_of_bounds": outside,
        }
        return self._reward(error, noisy, violated), ends, info

    def close(self) -> None:
        if self._body is not None:
            self._body.close()
        self._body, self._count = None, None

    def _goal(self, step: int) -> np.ndarray:
        return self._reference[min(step, len(self._reference) - 1)]

    def _draw(self, place: str, step: int) -> np.ndarray:
        return self._noise[place].draw(self.np_random, step, step * self.dt)

    def _draw_start(self, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
        s = self.settings
        body, start = s.inertial_prop.model_dump(), s.init_state.model_dump()
        if s.randomized_inertial_prop:
            with under("inertial_prop_randomization_info"):
                body = believed(body, perturbed(body, s.inertial_prop_randomization_info, rng))
        if s.randomized_init:
            with under("init_state_randomization_info"):
                start = perturbed(start, s.init_state_randomization_info, rng)
        return np.array(list(start.values())), body["M"], body["Iyy"]

    def _check(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, bool]:
        """The constraints' values, in the host's order and sign, and whether any is violated."""
        values, violated = [np.zeros(0)], False
        variables = {"state": x, "input": u, "input_and_state": np.concatenate([x, u])}
        for spec, taken in zip(self.settings.constraints, self._constraints, strict=True):
            function, on, lower, upper = taken
            v = np.atleast_1d(function(variables[on]))
            below = [lower - v] if spec.b is None else []
            g = np.round(np.concatenate([*below, v - upper]), spec.decimals)
            violated |= bool((g >= 0).any() if spec.strict else (g > 0).any())
            values.append(g)
        return np.concatenate(values), violated

    def _reward(self, error: np.ndarray, noisy: np.ndarray, violated: bool) -> float:
        s = self.settings
        u = self.applied if s.cost == "quadratic" else noisy
        distance = float(self._Q @ error**2 + self._R @ (u - self._hover) ** 2)
        if s.cost == "quadratic":
            return -distance / 2
        if violated and s.use_constraint_penalty:
            if s.done_on_violation:
                return 0.0 if s.rew_exponential else -s.constraint_penalty
            distance += s.constraint_penalty
        return float(np.exp(-distance)) if s.rew_exponential else -distance
