"""A Problem from any of the host's envs, read through the interface of its BenchmarkEnv."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from safe_control_gym.envs import constraints as forms

from foresee_agent.config.schema import interval
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.host.forces import read_push
from foresee_agent.host.noise import declared_noise
from foresee_agent.host.registry import require_positive
from foresee_agent.problem.casadi.to_jax import from_casadi, rk4
from foresee_agent.problem.constraints import (
    Constraint,
    as_checked,
    checked_bounds,
    fold_into_bounds,
)
from foresee_agent.problem.declared import Declared, unless_zero
from foresee_agent.problem.problem import Problem

_PLANAR = ["x", "x_dot", "z", "z_dot", "theta", "theta_dot"]


class _Watched(dict[str, float]):
    """Notes which properties an env asks for, since the host ignores misspelt ones."""

    def __init__(self, values: Mapping[str, float]) -> None:
        super().__init__(values)
        self.asked: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        self.asked.add(key)
        return super().get(key, default)

    def __getitem__(self, key: str) -> float:
        self.asked.add(key)
        return super().__getitem__(key)


def read_problem(env: Any, prior_prop: Mapping[str, float]) -> Problem:
    """The env's task with the given prior. It reads nothing that reveals the true inertia."""
    env = env.unwrapped
    if hasattr(env, "problem"):
        return env.problem(dict(prior_prop))
    if prior_prop:
        require_positive(getattr(env, "NAME", ""), prior_prop)
        watched = _Watched(prior_prop)
        env._setup_symbolic(prior_prop=watched)
        # A 3D quadrotor's file may list inertias that the 2D one has no use for.
        for key in prior_prop.keys() - watched.asked - {"Ixx", "Izz"} if watched.asked else ():
            raise ConfigError(unknown("property", key, watched.asked), key)
    model = env.symbolic
    n, m = model.nx, model.nu
    box = getattr(env, "physical_action_bounds", None)
    box = (env.action_space.low, env.action_space.high) if box is None else box
    listed = env.constraints.constraints if env.constraints is not None else []
    actuators = interval(box[0], box[1], m, "input bounds")
    rows = [as_checked(_constraint(c, n, m), c.strict, c.decimals) for c in listed]
    constraints, bounds = fold_into_bounds(rows, actuators, "constraints")
    space = getattr(env, "state_space", env.observation_space)
    sensors, motors = declared_noise(env, "observation", n), declared_noise(env, "action", m)
    planar = list(getattr(env, "STATE_LABELS", ())) == _PLANAR and m == 2
    planar &= "P_c" not in getattr(env, "ACTION_LABELS", ())  # it needs two thrusts, and no pitch
    return Problem(
        rk4(model.fc_func, model.dt),
        dt=model.dt,
        reference=_scored_reference(env),
        input_bounds=bounds,
        Q=_weight(env, "Q", "rew_state_weight"),
        R=_weight(env, "R", "rew_act_weight"),
        constraints=constraints,
        state_bounds=(space.low[:n], space.high[:n]),
        angles=[i for i, unit in enumerate(getattr(env, "STATE_UNITS", ())) if unit == "rad"]
        if getattr(env, "obs_wrap_angle", False)
        else (),
        observation_cov=sensors.variance,
        input_cov=unless_zero(motors.variance),
        policies={"paper": "geometric_paper"} if planar else None,
        _declared=Declared(
            observation_mean=unless_zero(sensors.mean),
            input_mean=unless_zero(motors.mean),
            push=read_push(env),
            checked_bounds=checked_bounds(rows, m),
            actuator_bounds=actuators,
        ),
    )


def _scored_reference(env: Any) -> np.ndarray:
    """Row k is what the state after k steps is scored against."""
    goal = np.atleast_2d(env.X_GOAL)
    # The cartpole's quadratic cost reads its step counter before the step is counted.
    late = getattr(env, "NAME", "") == "cartpole" and env.COST == "quadratic" and len(goal) > 1
    return np.vstack([goal[:1], goal]) if late else goal


def _weight(env: Any, matrix: str, diagonal: str) -> Any:
    return getattr(env, matrix, getattr(env, diagonal, 1.0))


def _constraint(c: Any, n: int, m: int) -> Constraint:
    on = c.constrained_variable.value
    if isinstance(c, forms.BoundedConstraint):
        # The host checks against float32 bounds, so those are the ones to keep.
        lower, upper = np.split(np.asarray(c.b, dtype=float), 2)
        return Constraint.linear(c.constraint_filter, -lower, upper, on)
    if isinstance(c, forms.LinearConstraint):
        return Constraint.linear(c.A @ c.constraint_filter, upper=c.b, on=on)
    if isinstance(c, forms.QuadraticConstraint):
        return Constraint.quadratic(
            c.constraint_filter.T @ c.P @ c.constraint_filter, upper=c.b, on=on
        )
    v = ca.MX.sym("v", {"state": n, "input": m}.get(on, n + m))
    function = ca.Function(type(c).__name__.strip("_"), [v], [c.get_symbolic_model()(v)])
    return Constraint(from_casadi(function), upper=0.0, on=on)


class GymView:
    """A host env with Gymnasium's five-value `step`, in physical actions."""

    def __init__(self, env: Any) -> None:
        self.env = env

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        if seed is not None and hasattr(self.env, "seed"):
            self.env.seed(seed)  # its reset draws the disturbances' timing before it seeds
        return self.env.reset(seed=seed)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        obs, reward, done, info = self.env.step(self.env.normalize_action(action))
        truncated = bool(info.get("TimeLimit.truncated", False))
        return obs, reward, done and not truncated, truncated, info
