"""GP-MPC that optimises through its covariance, which is the full problem of Hewing et al. (2019).

The solver's state is the mean, a Cholesky root of the covariance, and whether feedback acts.
"""

import copy
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.internal import square_root
from foresee_bench.baselines.stages import Plan, Situation, Solution, Stages
from foresee_bench.baselines.tightening import closed_loop

# These keep the root and its slopes finite where the covariance is singular.
_JITTER, _FLOOR = 1e-6, 1e-12


def _root(cov: ca.SX, stages: Stages) -> ca.SX:
    """The lower triangle of the root, column by column."""
    size, columns, floor = cov.size1(), [], _FLOOR * stages.regulator.size**2
    rest = cov + ca.diag(_JITTER * ca.diag(cov) + floor)
    for j in range(size):
        column = rest[:, j] / ca.sqrt(ca.fmax(rest[j, j], floor[j]))
        rest = rest - column @ column.T
        columns.append(column[j:])
    return ca.vertcat(*columns)


def _widened(stages: Stages, beta: Any) -> Stages:
    n, problem = stages.n, stages.problem
    x, u, t, w = stages.mean.sx_in()
    root, feedback = ca.SX.sym("root", ca.Sparsity.lower(n)), ca.SX.sym("feedback")
    state = ca.vertcat(x, *root.nonzeros(), feedback)
    following, variances, gain = closed_loop(stages, x, u, t, w, root @ root.T, feedback)
    margins = stages.margins(x, u, t, w) - ca.DM(beta) * ca.sqrt(variances + _FLOOR)
    reference, end = stages.errors.sx_in(1), stages.final_errors.sx_in(1)
    spread = ca.vertcat(square_root(problem.Q) @ root, stages.input_root @ gain @ root)
    final = stages.final_errors(x, end)

    wide = copy.copy(stages)
    wide.n = state.numel()
    mean = ca.vertcat(stages.mean(x, u, t, w), _root(following, stages), 1)
    wide.mean = ca.Function("mean", [state, u, t, w], [ca.densify(mean)])
    wide.margins = ca.Function("margins", [state, u, t, w], [margins])
    errors = ca.vertcat(stages.errors(x, reference, t), ca.vec(spread))
    wide.errors = ca.Function("errors", [state, reference, t], [errors])
    final = ca.vertcat(final, ca.vec(ca.jacobian(final, x) @ root))
    wide.final_errors = ca.Function("final_errors", [state, end], [final])
    return wide


class ThroughCovariance:
    """A solver whose margins and cost move with the covariance that its plan causes."""

    def __init__(
        self, stages: Stages, beta: Any, solver: Callable[[Stages], Callable[..., Solution]]
    ) -> None:
        self._solve, cov = solver(_widened(stages, beta)), ca.SX.sym("cov", stages.n, stages.n)
        self._roots = ca.Function("root", [cov], [_root(cov, stages)]).map(stages.horizon + 1)

    def __call__(self, guess: Plan, now: Situation, cov: np.ndarray) -> Solution:
        roots, feedback = self._roots(np.hstack(list(cov))).full().T, np.arange(len(cov)) > 0
        states = np.column_stack((guess.states, roots, feedback))
        n, move = len(now.state), now.units.move
        wide = np.concatenate((move[:n], *(move[j:n] for j in range(n)), [1.0], move[n:]))
        units = now.units._replace(move=wide)
        found = self._solve(Plan(states, guess.inputs), now._replace(state=states[0], units=units))
        return found._replace(plan=Plan(found.plan.states[:, :n], found.plan.inputs))
