"""acados's real-time iteration on the problem that `nominal_mpc` solves, for the speed study."""

from typing import Any

import numpy as np

from foresee_agent import Problem
from foresee_agent.internal import (
    PriorModel,
    SteadyStateSolver,
    Targets,
    compute_targets,
    to_casadi,
)
from foresee_bench.baselines.acados_install import build
from foresee_bench.baselines.acados_problem import describe, free_first_state, require_plain
from foresee_bench.baselines.acados_step import FEEDBACK, PREPARATION, WHOLE, step_of

# The fastest that were found to keep the wall study's cost and constraints. Partial condensing,
# HPIPM's other modes and qpOASES are slower; a tolerance of 1e-3 crosses the wall; qpOASES's hot
# start, or one first iteration, costs 1% more.
_OPTIONS = {
    "nlp_solver_type": "SQP_RTI",
    "hessian_approx": "GAUSS_NEWTON",
    "qp_solver": "FULL_CONDENSING_HPIPM",
    "hpipm_mode": "SPEED_ABS",
    "qp_solver_tol": 1e-4,
    "qp_solver_warm_start": 2,  # of the multipliers too
    "ext_fun_compile_flags": "-O2 -march=native -fno-math-errno",
}
_LATER_OPTIONS = {"qp_mu0": 0.1, "warm_start_first_qp": 1}  # which only a built solver takes
_FIRST_ITERATIONS = 2


class AcadosMpc:
    """The same horizon, cost and constraints as `NominalMpc` has by default, so no terminal cost.

    It takes a set-point, a quadratic cost and linear constraints on the state, which are hard.
    For the least time round the solver, it checks nothing online, and reports only acados's
    own `status`, which is 0 after a success. It solves in one step of `every`, and in the others applies
    its plan's inputs, without feedback.
    """

    _tightens = False

    def __init__(self, problem: Problem, horizon: int = 10, every: int = 1) -> None:
        self._every = every
        mean = to_casadi(lambda x, u, t: problem.prior(x, u, t[0]).mean, problem.n, problem.m, 1)
        require_plain(problem, mean)
        targets = compute_targets(
            SteadyStateSolver(problem, PriorModel(problem)), problem.reference[0]
        )
        self._horizon, self._trim = horizon, targets.trim[-1].clip(*problem.input_bounds)

        def fill(ocp: Any) -> None:
            describe(ocp, problem, mean, targets, horizon)
            for key, value in _OPTIONS.items():
                setattr(ocp.solver_options, key, value)
            self._amend(ocp, problem, targets)

        self._solver, root = build(fill)
        for key, value in _LATER_OPTIONS.items():
            self._solver.options_set(key, value)
        free_first_state(self._solver, self._solver.acados_ocp.constraints)
        self._x, self._u = np.zeros(problem.n), np.zeros(problem.m)
        self._step = step_of(self._solver, root, self._x, self._u, self._tightens)
        self.reset()

    def _amend(self, ocp: Any, problem: Problem, targets: Targets) -> None:
        """For a subclass to add to the description."""

    def reset(self) -> None:
        self._solver.reset()
        for k in range(self._horizon):
            self._solver.set(k, "u", self._trim)
        self._count, self._part, self.status = 0, WHOLE, 0

    def select_action(self, obs: Any, info: Any = None) -> np.ndarray:
        self._x[:] = obs
        count, self._count = self._count, self._count + 1
        iterations = count % self._every == 0 if count else _FIRST_ITERATIONS
        self.status = self._step(iterations, not count, self._part)
        return self._u.copy()

    def prepare(self) -> None:
        """acados's preparation phase. From now on it must follow every step of the episode."""
        self._step(1, False, PREPARATION)
        self._part = FEEDBACK
