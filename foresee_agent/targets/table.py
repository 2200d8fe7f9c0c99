"""The targets along a problem's own reference, at the nominal constants, computed before a run."""

from typing import Any

import numpy as np

from foresee_agent.problem.problem import Problem
from foresee_agent.targets.expansion import Expansion, SteadyState
from foresee_agent.targets.riccati import DOUBLINGS, cost_to_go
from foresee_agent.targets.scaling import DRIFT_WEIGHT
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.terminal import Row, Targets, passing, preceding, settled

_SAME = 1e-6  # in scaled units; the steady-state solver is no more exact
_CONVERGED = 1e-7  # the relative change of the cost to go in its last doubling


def unweighted(problem: Problem) -> np.ndarray:
    """The entries of a goal that have no weight."""
    return np.diag(problem.Q) == 0


def reference_rows(problem: Problem) -> tuple[np.ndarray, Any]:
    """Each row's goal, and the stated reference for the input that leads to it, or None."""
    stated, count = problem.input_reference, len(problem.reference)
    if stated is not None and stated.ndim == 2:
        count = max(count, len(stated) + 1)
    rows = np.arange(count)
    inputs = None if stated is None else np.atleast_2d(stated).take(rows - 1, axis=0, mode="clip")
    return problem.reference.take(rows, axis=0, mode="clip"), inputs


def _steady_state(solver: SteadyStateSolver, rows: Any, j: int, guess: np.ndarray) -> SteadyState:
    """For row j of the `reference_rows`. The state in `guess` gives the goal's unweighted entries."""
    problem, (goals, stated) = solver.problem, rows
    goal = np.where(unweighted(problem), guess[: problem.n], goals[j])
    given = None if stated is None else stated[j]
    return solver.solve(goal, given, np.r_[goal, guess[problem.n :]], j * problem.dt)


def compute_targets(solver: SteadyStateSolver, state: np.ndarray) -> Targets:
    """`state` stands in for the goals' unweighted entries.

    The last row has the LQR about its steady state, and earlier rows follow by the Riccati
    recursion. A set-point that cannot be held or stabilised has no cost to go.
    """
    problem = solver.problem
    (goals, stated), n, free = reference_rows(problem), problem.n, unweighted(problem)
    inputs = np.zeros((len(goals), problem.m)) if stated is None else stated
    both = np.hstack([goals[:, ~free], inputs])
    moves: Any = np.diff(both, axis=0, append=both[-1:]).any(axis=1)
    guess = np.r_[state, inputs[-1]]
    rows: list[Row] = []
    with np.errstate(all="ignore"):
        for j in reversed(range(len(goals))):
            goal, time = np.where(free, guess[:n], goals[j]), j * problem.dt
            given = None if stated is None else inputs[j]
            if not rows or moves[j]:
                steady, at_rest = _steady_state(solver, (goals, stated), j, guess), None
                guess = steady.at.z if steady.held else guess
            trim = steady.at.z[n:] if given is None else given
            if moves[j] and (j == 0 or moves[j - 1]):
                at = solver.expand(np.r_[np.where(free, guess[:n], goal), trim], time)
                row, sound = _passing(solver, solver.project(at, given, time), trim)
            else:
                row, sound = at_rest = at_rest or _settled(solver, steady, trim)
            linked = preceding(problem, row, rows[-1], _inverse, np) if rows and sound else row
            rows.append(linked if _is_finite(linked.targets) else row)
    columns = zip(*(row.targets for row in reversed(rows)), strict=True)
    return Targets(*(np.nan_to_num(column, posinf=0.0, neginf=0.0) for column in columns))


def depends_on(solver: SteadyStateSolver, table: Targets, state: np.ndarray, scales: Any) -> bool:
    """Whether `state` would give other targets than those of `table`. It only starts the search for
    the last row's steady state, from which the other rows follow."""
    goals, stated = rows = reference_rows(solver.problem)
    guess = np.r_[state, np.zeros(solver.problem.m) if stated is None else stated[-1]]
    with np.errstate(all="ignore"):
        steady = _steady_state(solver, rows, len(goals) - 1, guess)
        apart = np.abs(steady.at.z - np.r_[table.centre[-1], table.input[-1]])
        same = np.where(scales > 0, apart * scales <= _SAME, apart == 0)
    return not (steady.held and same.all())


def without_goal(solver: SteadyStateSolver, state: np.ndarray) -> Targets:
    """For a problem that has none: the stated input reference or else zero, and no cost to go."""
    problem, (goals, stated) = solver.problem, reference_rows(solver.problem)
    trims = np.zeros((len(goals), problem.m)) if stated is None else stated
    with np.errstate(all="ignore"):
        at = solver.expand(np.r_[state, trims[0].clip(*problem.input_bounds)])
    row = passing(problem, at, trims[0], np.zeros(len(at.z))).targets
    table = (np.nan_to_num([part] * len(trims), posinf=0.0, neginf=0.0) for part in row)
    return Targets(*table)._replace(trim=trims)


def _is_finite(parts: Any) -> bool:
    return bool(np.isfinite(np.concatenate(parts, axis=None)).all())


def _passing(solver: SteadyStateSolver, at: Expansion, trim: np.ndarray) -> tuple[Row, bool]:
    """With whether the model has an answer there."""
    if _is_finite(at._replace(rows=())):
        return passing(solver.problem, at, trim, solver.scaling(at).scales), True
    row = passing(solver.problem, at, trim, np.zeros(len(at.z)))
    return row._replace(Q=row.targets.weight, state_gradient=row.targets.gradient), False


def _settled(solver: SteadyStateSolver, steady: SteadyState, trim: np.ndarray) -> tuple[Row, bool]:
    row, sound = _passing(solver, steady.at, trim)
    if not (steady.held and sound):
        return row, False
    A, B = np.split(row.targets.dynamics, [len(row.Q)], axis=1)
    P, bounded = cost_to_go(A, B @ _inverse(row.R) @ B.T, row.Q, DOUBLINGS, _CONVERGED)
    if not bounded:
        return row, False
    compliance = solver.scaling(steady.at).compliance(np.linalg.inv, DRIFT_WEIGHT)
    return settled(row, (P + P.T) / 2, steady.costate, compliance, _inverse), True


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of a positive semidefinite matrix, whatever the units of its axes."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.where(size > 0, size, 1.0)
    scale = size[:, None] * size
    # `pinv` takes four times as long.
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrix), matrix / scale, 0.0))
    kept = np.abs(values) > 1e-15 * np.abs(values).max()
    return (vectors * (kept / np.where(kept, values, 1.0))).dot(vectors.T) / scale
