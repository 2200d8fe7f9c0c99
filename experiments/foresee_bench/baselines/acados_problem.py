"""A Problem in acados's terms."""

from typing import Any

import casadi as ca
import numpy as np

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import BACKOFF_SHARE, Lift, Linear, Targets, is_economic

_FAR = 100.0  # acados has no one-sided rows, so the other side is this many extents away


def describe(ocp: Any, problem: Problem, mean: ca.Function, targets: Targets, horizon: int) -> None:
    """Fill in an AcadosOcp. `mean` is the next state, from (x, u, t)."""
    x, u = ca.SX.sym("x", problem.n), ca.SX.sym("u", problem.m)
    ocp.model.name, ocp.model.x, ocp.model.u = "plant", x, u
    ocp.model.disc_dyn_expr, ocp.solver_options.integrator_type = mean(x, u, 0.0), "DISCRETE"
    # acados weighs each stage by its length, which is 1 here.
    ocp.dims.N, ocp.solver_options.tf = horizon, float(horizon)
    _cost(ocp.cost, problem, targets.trim[-1])
    _constraints(ocp.constraints, problem, targets.centre[-1])


def free_first_state(solver: Any, given: Any) -> None:
    """acados puts its general rows on the present state too, which no input can change."""
    if len(given.lg):
        span = given.ug - given.lg
        solver.constraints_set(0, "lg", given.lg - span)
        solver.constraints_set(0, "ug", given.ug + span)


def require_plain(problem: Problem, mean: ca.Function) -> None:
    stated = problem.input_reference
    lacks = {
        "a moving reference": len(problem.reference) > 1
        or (stated is not None and stated.ndim > 1),
        "a residual, angles or constants": problem.residual or problem.angles or problem.k,
        "terms on the change of input": Lift(problem).problem is not problem,
        "dynamics that depend on the time": mean.jac_sparsity(0, 2).nnz(),
        "a stage_cost or a final_cost": is_economic(problem),
        "a soft or a terminal constraint": not all(c.is_promised for c in problem.constraints),
        "an unbounded input": not np.isfinite(problem.input_bounds).all(),
        "a constraint that is not linear in the state alone": any(
            c.on != "state" or not isinstance(c.function, Linear) for c in problem.constraints
        ),
    }
    for feature, present in lacks.items():
        if present:
            raise ConfigError(f"the acados baseline cannot take {feature}", "algo")


def _cost(cost: Any, problem: Problem, trim: np.ndarray) -> None:
    n, m, goal = problem.n, problem.m, problem.reference[0]
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu, cost.yref = np.eye(n + m, n), np.eye(n + m, m, -n), np.r_[goal, trim]
    cost.W = np.block([[problem.Q, np.zeros((n, m))], [np.zeros((m, n)), problem.R]])
    cost.Vx_e, cost.W_e, cost.yref_e = np.eye(n), problem.Q, goal


def _constraints(given: Any, problem: Problem, centre: np.ndarray) -> None:
    """A row on a single state becomes a bound, which is cheaper. Each keeps the usual backoff."""
    given.x0, given.idxbu = centre, np.arange(problem.m)
    given.lbu, given.ubu = problem.input_bounds
    boxes: dict[int, np.ndarray] = {}
    general = []
    for c in problem.constraints:
        assert isinstance(c.function, Linear)
        for row, *sides in zip(c.function.matrix, c.lower, c.upper, strict=True):
            if not (real := np.isfinite(sides)).any():
                continue
            extent = np.abs(np.where(real, sides - row @ centre, 0.0))
            far = row @ centre + np.array([-_FAR, _FAR]) * max(extent.max(), np.linalg.norm(row))
            kept = np.where(real, sides + BACKOFF_SHARE * extent * [1, -1], far)
            j = int(np.abs(row).argmax())
            if np.count_nonzero(row) == 1 and j not in boxes:
                boxes[j] = np.sort(kept / row[j])
            else:
                general.append(np.r_[row, kept])
    if boxes:
        given.idxbx = given.idxbx_e = np.array(list(boxes))
        given.lbx, given.ubx = given.lbx_e, given.ubx_e = np.array(list(boxes.values())).T
    if general:
        table = np.array(general)
        given.C = given.C_e = table[:, :-2]
        given.lg, given.ug = given.lg_e, given.ug_e = table[:, -2:].T
        given.D = np.zeros((len(table), problem.m))
