"""One of our Gymnasium tasks, as the host's experiments and controllers expect an env to be."""

from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from safe_control_gym.envs.benchmark_env import Cost, Task
from safe_control_gym.envs.constraints import (
    BoundedConstraint,
    Constraint,
    ConstraintList,
    LinearConstraint,
)
from safe_control_gym.math_and_models.symbolic_systems import SymbolicModel

from foresee_agent.config.randomness import perturbed
from foresee_agent.problem.casadi.from_jax import to_casadi
from foresee_agent.problem.constraints import Linear
from foresee_agent.problem.problem import Problem
from foresee_agent.targets.regulator import Regulator


class _Nonlinear(Constraint):
    """A constraint of any form, which the host's MPCs call with CasADi symbols."""

    def __init__(self, env: Any, on: str, function: ca.Function, lower: Any, upper: Any) -> None:
        super().__init__(env, on)
        v = ca.SX.sym("v", self.dim)
        sides = ca.vertcat(lower - function(v), function(v) - upper)
        rows = np.flatnonzero(np.isfinite(np.r_[lower, upper])).tolist()
        self.sym_func, self.num_constraints = ca.Function("g", [v], [sides[rows]]), len(rows)

    def get_symbolic_model(self) -> ca.Function:
        return self.sym_func


class HostView(gym.Env):
    """Four values from `step`, a CasADi prior in `symbolic`, and the host's upper-case names."""

    GUI = False
    ctrl_step_counter = 0

    def __init__(self, task: Any) -> None:
        self.task, problem = task, task.problem()
        self.NAME = task.name
        self.COST = Cost(getattr(task.settings, "cost", "quadratic"))
        self.CTRL_TIMESTEP, self.CTRL_FREQ = task.dt, task.settings.ctrl_freq
        self.EPISODE_LEN_SEC, self.CTRL_STEPS = task.settings.episode_len_sec, task.steps
        self.STATE_LABELS, self.STATE_UNITS = list(task.state_labels), list(task.state_units)
        self.ACTION_LABELS, self.ACTION_UNITS = list(task.action_labels), list(task.action_units)
        tracking = len(problem.reference) > 1
        self.TASK = Task.TRAJ_TRACKING if tracking else Task.STABILIZATION
        self.X_GOAL = problem.reference if tracking else problem.reference[0]
        self.Q, self.R = problem.Q, problem.R
        self.state_dim, self.action_dim = problem.n, problem.m
        self.action_space, self.physical_action_bounds = task.action_space, problem.input_bounds
        self.state_space = gym.spaces.Box(*problem.state_bounds, dtype=np.float64)
        plain = task.observation_space.shape == (problem.n,)
        self.observation_space = self.state_space if plain else task.observation_space
        self.constraints = ConstraintList(self._constraints(problem))
        self.num_constraints = self.constraints.num_constraints
        self.done_on_out_of_bound = getattr(task.settings, "done_on_out_of_bound", False)
        self._setup_symbolic()
        self.U_GOAL = self.symbolic.U_EQ

    @property
    def state(self) -> np.ndarray:
        return self.task.state

    def problem(self, prior_prop: dict[str, float] | None = None) -> Problem:
        return self.task.problem(prior_prop)

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:  # type: ignore[override]
        self.ctrl_step_counter = 0
        return self.task.reset(seed=seed)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, dict[str, Any]]:  # type: ignore[override]
        self.current_raw_action = np.atleast_1d(np.squeeze(action))
        self.current_physical_action = self.denormalize_action(self.current_raw_action)
        obs, reward, terminated, truncated, info = self.task.step(self.current_raw_action)
        self.current_noisy_physical_action = self.current_clipped_action = self.task.applied
        self.ctrl_step_counter += 1
        if truncated:
            info["TimeLimit.truncated"] = not terminated
        return obs, reward, terminated or truncated, info

    def normalize_action(self, action: np.ndarray) -> np.ndarray:
        return self.task.from_physical(action)

    def denormalize_action(self, action: np.ndarray) -> np.ndarray:
        return self.task.to_physical(action)

    def close(self) -> None:
        self.task.close()

    def _randomize_values_by_info(self, values: Any, info: Any) -> dict[str, float]:
        return perturbed(values, info, self.task.np_random)

    def _setup_symbolic(self, prior_prop: dict[str, float] | None = None, **_: Any) -> None:
        n, m, problem = self.state_dim, self.action_dim, self.task.problem(prior_prop)
        sizes = {"X": (n, 1), "U": (m, 1), "Xr": (n, 1), "Ur": (m, 1), "Q": (n, n), "R": (m, m)}
        v = {name: ca.MX.sym(name, *size) for name, size in sizes.items()}
        cost = (ca.bilin(v["Q"], v["X"] - v["Xr"]) + ca.bilin(v["R"], v["U"] - v["Ur"])) / 2
        rest = np.array(self.task.linearisation_state or np.zeros(n))
        self.symbolic = SymbolicModel(
            {"dyn_eqn": self.task.rates(prior_prop)(v["X"], v["U"]), "obs_eqn": v["X"], "vars": v},
            {"cost_func": cost, "vars": v},
            dt=self.task.dt,
            params={"X_EQ": rest, "U_EQ": Regulator(problem, problem.dynamics, 1).at.input},
        )

    def _constraints(self, problem: Problem) -> list[Any]:
        made = []
        if np.isfinite(problem.input_bounds).all():
            made.append(BoundedConstraint(self, *problem.input_bounds, "input"))
        for c in problem.constraints:
            if isinstance(c.function, Linear):
                A, b = np.vstack([-c.function.matrix, c.function.matrix]), np.r_[-c.lower, c.upper]
                made.append(LinearConstraint(self, A[np.isfinite(b)], b[np.isfinite(b)], c.on))
            else:
                size = len(c.variable(np.zeros(problem.n), np.zeros(problem.m), np))
                made.append(_Nonlinear(self, c.on, to_casadi(c.function, size), c.lower, c.upper))
        return made
