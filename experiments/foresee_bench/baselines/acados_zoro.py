"""acados's own method for uncertainty: zero-order robust optimisation (zoRO), with Riccati feedback."""

from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import Targets, float64
from foresee_bench.baselines.acados_install import zoro_description
from foresee_bench.baselines.acados_mpc import AcadosMpc

_TEMPLATE, _FILE = "custom_update_function_zoro_template.in", "custom_update_function"


class AcadosZoro(AcadosMpc):
    """`AcadosMpc`, with each bound moved in by the normal quantile of `risk` times its spread.

    The spread is that of the linearised closed loop, under the model's noise at the goal. `feedback`
    is zoRO's `feedback_optimization_mode`.
    """

    _tightens = True

    def __init__(
        self,
        problem: Problem,
        horizon: int = 10,
        risk: float = 0.025,
        feedback: str = "RICCATI_CONSTANT_COST",
    ) -> None:
        if zoro_description() is None:
            raise ConfigError("there is no acados that has zoRO with Riccati feedback", "algo")
        if not 0 < risk <= 0.5:
            raise ConfigError(f"expected more than 0 and at most 0.5, got {risk}", "risk")
        self._beta, self._feedback = NormalDist().inv_cdf(1 - risk), feedback
        super().__init__(problem, horizon)

    def _amend(self, ocp: Any, problem: Problem, targets: Targets) -> None:
        n, m, given, zoro = problem.n, problem.m, ocp.constraints, zoro_description()()
        with float64():
            zoro.W_mat = np.array(problem.prior(targets.centre[-1], self._trim, 0.0).cov)
        zoro.P0_mat, zoro.input_P0 = np.array(problem.observation_cov), False
        zoro.backoff_scaling_gamma, zoro.feedback_optimization_mode = self._beta, self._feedback
        zoro.fdbk_K_mat, zoro.riccati_S_const = -np.array(targets.gain[-1]), np.zeros((m, n))
        zoro.riccati_Q_const, zoro.riccati_R_const = np.array(problem.Q), np.array(problem.R)
        boxes, rows = len(given.idxbx), len(given.lg)
        if rows:
            _as_nonlinear(ocp)
        counts = {
            "bx": boxes,
            "bx_e": boxes,
            "h": rows,
            "h_e": rows,
            "bu": m,
        }
        for kind, count in counts.items():
            for side in "lu":
                setattr(zoro, f"idx_{side}{kind}_t", list(range(count)))
        ocp.zoro_description, options = zoro, ocp.solver_options
        options.custom_update_filename = f"{_FILE}.c"
        options.custom_update_header_filename = f"{_FILE}.h"
        options.custom_update_copy = False
        options.custom_templates = [(f"{_TEMPLATE}.{end}", f"{_FILE}.{end}") for end in "ch"]


def _as_nonlinear(ocp: Any) -> None:
    """zoRO's code for Riccati feedback does not compile with general linear rows, but does with these."""
    given = ocp.constraints
    ocp.model.con_h_expr = ocp.model.con_h_expr_e = ca.mtimes(given.C, ocp.model.x)
    given.lh, given.uh = given.lh_e, given.uh_e = given.lg, given.ug
    given.lg = given.ug = given.lg_e = given.ug_e = np.zeros(0)
    given.C = given.C_e = given.D = np.zeros((0, 0))
