"""A model's trim point and its linear-quadratic regulators."""

import functools
from typing import NamedTuple

import numpy as np

from foresee_agent.problem.lifting import Model, varies
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.scales import large_changes
from foresee_agent.targets.riccati import cost_to_go
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.table import compute_targets, reference_rows
from foresee_agent.targets.terminal import Targets

_SECANT = 0.25  # of a coordinate's size: the width of a secant that checks a derivative


class Linearisation(NamedTuple):
    """x⁺ ≈ following + A (x - state) + B (u - input), about a state that can be held."""

    state: np.ndarray
    input: np.ndarray
    following: np.ndarray
    A: np.ndarray
    B: np.ndarray


class Regulator:
    """LQR gains of a model about its steady state for `goal`, by default the reference's last row.

    Tasks often weigh inputs so little that their LQR saturates at once. A `restraint` adds that much
    cost for an input of a full `span`. `nominal` is the least restraint at which an error of `size`
    in any state asks for at most half of each span, or comes near to the best that can be done.
    """

    def __init__(
        self, problem: Problem, model: Model, horizon: int, goal: np.ndarray | None = None
    ) -> None:
        self.problem, self.horizon, n = problem, horizon, problem.n
        # One regulator serves the whole episode, so it knows nothing of a constraint that moves.
        fixed = tuple(c for c in problem.constraints if not varies(problem, c.function))
        steady = (
            problem
            if len(fixed) == len(problem.constraints)
            else problem.replace(constraints=fixed)
        )
        self.solver, inputs = SteadyStateSolver(steady, model), reference_rows(problem)[1]
        goal = problem.reference[-1] if goal is None else goal
        stated = None if inputs is None else inputs[-1]
        first = np.zeros(problem.m) if stated is None else stated
        lower, upper = problem.input_bounds
        with np.errstate(all="ignore"):
            z = self.solver.solve(goal, stated, np.r_[goal, first]).at.z
            at = self.solver.expand(z if stated is None else np.r_[z[:n], stated], widen=True)
            sound = np.isfinite(at.drift).all() and np.isfinite(at.dynamics).all()
            self.span, self.size = large_changes(
                problem, at.dynamics if sound else 0 * z[None], horizon
            )
            F = self.solver.checked_jacobian(at, _SECANT * np.r_[self.size, self.span])
        # A model that gives NaN there yields zero matrices, and a pinned input has no effect.
        drift, F = (at.drift, F) if sound else (0.0, np.zeros_like(F))
        A, B = F[:, :n], F[:, n:] * (upper > lower)
        self.at = Linearisation(at.z[:n], at.z[n:], at.z[:n] + drift, A, B)

        error = np.minimum((problem.state_bounds[1] - problem.state_bounds[0]) / 2, self.size)
        restraints = (np.diag(problem.Q) @ self.size**2 or 1.0) * np.logspace(-4, 2, 25)
        peaks = np.array(
            [np.max(np.abs(self.gain(r)) * error / self.span[:, None]) for r in restraints]
        )
        enough = peaks <= max(0.5, 2 * peaks.min())
        self.nominal = float(
            restraints[np.argmax(enough) if np.isfinite(upper - lower).all() else 0]
        )

    @functools.cached_property
    def targets(self) -> Targets:
        return compute_targets(self.solver, self.at.state)

    def curvature(self, restraint: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Riccati solution P, and R + Bᵀ P B: what a departure from the LQR's input costs."""
        A, B, Q = self.at.A, self.at.B, self.problem.Q
        R = self.problem.R + np.diag(restraint / self.span**2)
        doublings, most = np.ceil(np.log2(self.horizon)) + 4, 1e12 * (np.abs(Q).max() + 1)
        P = cost_to_go(A, B @ np.linalg.solve(R, B.T), Q, doublings, most=most)[0]
        return P, R + B.T @ P @ B

    def gain(self, restraint: float | np.ndarray) -> np.ndarray:
        """K in u = trim - K (x - reference)."""
        P, hessian = self.curvature(restraint)
        return np.linalg.solve(hessian, self.at.B.T @ P @ self.at.A)

    def resting_directions(self) -> np.ndarray:
        """Columns along which the state can be moved and stay at rest: positions, as a rule."""
        from scipy.linalg import null_space  # slow to import, and only exploration needs it

        return null_space(self.at.A - np.eye(len(self.at.A)), rcond=1e-3)
