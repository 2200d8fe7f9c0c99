"""do-mpc's multi-stage MPC (Lucia, Finkler and Engell, 2013) for the polymerisation batch, with the
settings of do-mpc's own example (Fiedler and others, 2023)."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent import Problem
from foresee_bench.classics import polymerisation as batch
from foresee_bench.outside.quiet import imported
from foresee_bench.outside.solver_report import report_of

do_mpc = imported("do_mpc")

_FACTORS = np.array([1.0, 1.3, 0.7])  # on the heat and on the rate: nine scenarios
_STATE_SCALES, _INPUT_SCALES = np.array([10.0] * 3 + [1.0] * 5), np.array([100.0, 1.0, 1.0])
_LOWER = np.array([0.0, 0.0, 26.0, batch.SET_POINT - batch.BAND, 298.0, 298.0, 288.0, 288.0])
_UPPER = np.array([batch.MOST_WATER, np.inf, np.inf, batch.SET_POINT + batch.BAND, *[400.0] * 4])
_SYMBOLIC = SimpleNamespace(exp=ca.exp, stack=lambda rows: ca.vertcat(*rows))


def _entries(vector: ca.SX) -> np.ndarray:
    """As an array of objects, on which the batch's equations run as they do on numbers."""
    entries = np.empty(vector.numel(), object)
    for i in range(len(entries)):
        entries[i] = vector[i]
    return entries


class MultiStage:
    """The scenarios branch at the first step, and the constants are never estimated."""

    def __init__(self, problem: Problem, horizon: int = 20) -> None:
        model = do_mpc.model.Model("continuous")
        x = _entries(model.set_variable("_x", "x", (problem.n, 1)))
        u = _entries(model.set_variable("_u", "u", (problem.m, 1)))
        constants = [model.set_variable("_p", name) for name in ("heat", "rate")]
        model.set_rhs("x", batch.rates(x, u, constants, _SYMBOLIC))
        model.set_expression("adiabatic", batch.adiabatic(x, constants))
        model.setup()

        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=horizon, n_robust=1, t_step=problem.dt)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=-model.x["x", 2], mterm=-model.x["x", 2])
        # do-mpc weighs the changes of the scaled inputs, and has no factor of a half.
        mpc.set_rterm(u=np.diag(problem.input_change_weight) * _INPUT_SCALES**2 / 2)
        mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = _STATE_SCALES, _INPUT_SCALES
        mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = _LOWER, _UPPER
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = problem.input_bounds
        mpc.set_nl_cons("adiabatic", model.aux["adiabatic"], ub=batch.RUNAWAY)
        mpc.set_uncertainty_values(heat=_FACTORS, rate=_FACTORS)
        mpc.setup()
        self._first_input = problem.input_reference
        self.reset()

    def reset(self) -> None:
        self._mpc.reset_history()
        self._mpc.x0, self._mpc.u0 = batch.START, self._first_input
        self._mpc.set_initial_guess()

    def select_action(self, obs: np.ndarray, info: Mapping[str, Any] | None = None) -> np.ndarray:
        action = self._mpc.make_step(np.array(obs))
        self.report = report_of(self._mpc)
        return action.ravel()
