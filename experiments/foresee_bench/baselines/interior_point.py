"""The MPC problem by multiple shooting, solved to convergence by FATROP or IPOPT."""

from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.internal import is_economic
from foresee_bench.baselines.compiler import compiled
from foresee_bench.baselines.guard import HUGE, guarded
from foresee_bench.baselines.stages import (
    INPUT_DAMPING,
    SLACK_WEIGHT,
    Buffered,
    Plan,
    Situation,
    Solution,
    Stages,
)

_TOLERANCE = 1e-7  # in `Units`; at 1e-6 the barrier can still move an action by 0.7% of its range
_FIRST_BARRIER = 1e-4  # small, so that the warm start is not pushed away from its bounds


def _program(stages: Stages) -> tuple[dict[str, Any], list[bool]]:
    """The program in `Units`, and which of its constraints are equalities.

    Its variables are the steps from the guess, and one slack for each stage, in FATROP's order.
    """
    n, m, H = stages.n, stages.m, stages.horizon
    rows = stages.applies.shape[1]
    # MX keeps each stage a call, which the compiler sees once. SX is faster to interpret.
    sym = ca.MX.sym if stages.compiled else ca.SX.sym
    shapes = [
        (n, H + 1),
        (m, H),
        (stages.problem.n, H + 1),
        (m, H),
        (stages.final_errors.nnz_in(1), 1),
    ]
    shapes += [(stages.stage_size, H + 1), (stages.numbers, 1), *[(rows, H + 1)] * 3]
    given = [sym(f"p{i}", *shape) for i, shape in enumerate([*shapes, (n + m, 1), (1, 1)])]
    states, inputs, references, trims, end, times, w, needed, elastic, divisor, move, unit = given
    variables = sym("v", (H + 1) * (n + m + 1) - m)
    table = ca.vertcat(variables[:-1], np.zeros(m), variables[-1]).reshape((n + m + 1, H + 1))
    dX, dU, S = table[:n, :], table[n:-1, :], table[-1, :]

    constraints, equality, cost = [], [], 0
    for k in range(H + 1):
        last = min(k, H - 1)
        x, u = states[:, k] + move[:n] * dX[:, k], inputs[:, last] + move[n:] * dU[:, k]
        t, equal = times[:, k], []
        if k < H:
            equal.append(dX[:, k + 1] - (stages.mean(x, u, t, w) - states[:, k + 1]) / move[:n])
            cost += ca.sumsqr(ca.DM(stages.input_root) @ (u - trims[:, k])) / 2
        equal += [dX[:, 0]] if k == 0 else []
        kept = np.flatnonzero(stages.applies[k]).tolist()
        slack = stages.margins(x, u, t, w) - needed[:, k] + elastic[:, k] * S[k]
        constraints += equal + ([(slack / divisor[:, k])[kept, 0]] if kept else [])
        equality += [True] * n * len(equal) + [False] * len(kept)
        if is_economic(stages.problem):
            cost += stages.stage_cost(x, u, t) if k < H else stages.final_cost(x, t)
        if k > 0:
            cost += ca.sumsqr(stages.errors(x, references[:, k], t)) / 2
    cost += ca.sumsqr(stages.final_errors(x, end)) / 2
    cost = cost / unit + SLACK_WEIGHT * ca.sum2(S) + INPUT_DAMPING * ca.sumsqr(dU) / 2
    parameters = ca.vertcat(*map(ca.vec, given))
    return {"x": variables, "p": parameters, "f": cost, "g": ca.vertcat(*constraints)}, equality


class InteriorPoint:
    """One slack for each stage keeps the problem feasible."""

    def __init__(self, stages: Stages, solver: str) -> None:
        program, equality = _program(stages)
        tuning = {"print_level": 0, "max_iter": 100, "tol": _TOLERANCE, "mu_init": _FIRST_BARRIER}
        unwanted = "print_time error_on_fail show_eval_warnings calc_lam_p"
        options: dict[str, Any] = dict.fromkeys(unwanted.split(), False)
        options |= {"oracle_options": {"cse": True}}
        if solver == "fatrop":
            tuning |= {"bound_push": 1e-6}
            options |= {"structure_detection": "auto", "equality": equality, solver: tuning}
        else:
            options |= {solver: {**tuning, "sb": "yes", "bound_push": 1e-6}}
        built = ca.nlpsol("mpc", solver, program, options)
        functions = [built.get_function(name) for name in built.get_function()]
        functions = [guarded(f) for f in functions] if solver == "fatrop" else functions
        functions = compiled(*functions) if stages.compiled else functions
        options |= {"cache": {f.name(): f for f in functions}}
        self._solve = Buffered(ca.nlpsol("mpc", solver, program, options))
        self._constraints = Buffered(options["cache"]["nlp_g"])
        self._ceiling = np.where(equality, 0.0, np.inf)
        self._sizes, self._priority = (stages.n, stages.m, stages.horizon), stages.priority

    def _packed(self, states: float, inputs: np.ndarray, slack: float) -> np.ndarray:
        n, m, H = self._sizes
        table = np.full((H + 1, n + m + 1), slack)
        table[:, :n], table[:-1, n:-1] = states, inputs
        return table.ravel()[:-m]

    def __call__(self, guess: Plan, now: Situation) -> Solution:
        """The guess starts at the present state."""
        (n, m, H), (X, U), units = self._sizes, guess, now.units
        move = units.move
        # A margin that is far from its bound is measured in that distance.
        margins = now.needed, units.margins / self._priority, units.margins + np.abs(units.room)
        parts = X, U, now.references, now.trims, now.end, now.times, now.numbers, *margins
        given = np.concatenate((*parts, move, units.cost), axis=None)
        # FATROP may never return from a start at which the model has no answer.
        if not np.abs(self._constraints(0.0, given)[0]).max() < HUGE:
            if (X[0] == X).all():
                return Solution(guess, 0.0, False, "undefined_start", 0)
            return self(Plan(np.tile(X[0], (H + 1, 1)), U), now)
        lower = self._packed(-np.inf, (now.lower - U) / move[n:], 0.0)
        upper = self._packed(np.inf, (now.upper - U) / move[n:], np.inf)
        steps, cost, *_ = self._solve(0.0, given, lower, upper, 0.0, self._ceiling)
        table, stats = (
            np.append(steps, np.full(m, steps[-1])).reshape(H + 1, -1),
            self._solve.stats(),
        )
        solved = bool(stats["success"] and np.isfinite(steps).all())
        status = "solved" if solved else str(stats["return_status"])
        plan = Plan(X + move[:n] * table[:, :n], U + move[n:] * table[:-1, n:-1])
        iterations = stats.get("iter_count", 0)
        return Solution(plan, table[:, -1].max(), solved, status, iterations, cost[0] * units.cost)
