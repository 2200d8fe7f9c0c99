"""A model's trim point and its linear-quadratic regulators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.problem import Problem, input_span

Model = Callable[[Array, Array, Any], Moments]


def _mean(model: Model, rows: Array, states: Array) -> Array:
    n = len(states)
    return jax.vmap(lambda z: model(z[:n], z[n:], 0.0).mean)(rows)


class Linearisation(NamedTuple):
    """x⁺ ≈ following + A (x - state) + B (u - input), where `input` comes nearest to holding `state`."""

    state: np.ndarray
    input: np.ndarray
    following: np.ndarray
    A: np.ndarray
    B: np.ndarray


def linearise(problem: Problem, model: Model) -> Linearisation:
    """Trim the model at the middle of the reference, and linearise it there.

    Central differences serve here: they compile in a fraction of the time of a Jacobian, and also
    work where the model has a kink. A model that gives NaN there yields zero matrices.
    """
    n, m = problem.n, problem.m
    state, (lower, upper) = problem.reference.mean(axis=0), problem.input_bounds
    bounded = np.isfinite(lower) & np.isfinite(upper)
    u = np.clip(np.where(bounded, lower, 0) / 2 + np.where(bounded, upper, 0) / 2, lower, upper)
    steps = 1e-5 * np.r_[1 + np.abs(state), input_span(problem)]
    offsets = np.vstack([np.zeros(n + m), np.diag(steps), -np.diag(steps)])
    means = Compiled(_mean, model, offsets.shape, (n,))

    def at(u: np.ndarray) -> Linearisation:
        values = means(np.r_[state, u] + offsets, state)
        if not np.isfinite(values).all():
            return Linearisation(state, u, state, np.zeros((n, n)), np.zeros((n, m)))
        changes = wrap(values[1 : n + m + 1] - values[n + m + 1 :], problem.angles, np)
        jacobian = changes.T / (2 * steps)
        following = state + wrap(values[0] - state, problem.angles, np)
        return Linearisation(state, u, following, jacobian[:, :n], jacobian[:, n:])

    if problem.input_reference is not None:
        return at(problem.input_reference)
    for _ in range(5):
        here = at(u)
        u = np.clip(
            u + np.linalg.lstsq(here.B, state - here.following, rcond=1e-8)[0], lower, upper
        )
    return at(u)


class Regulator:
    """LQR gains of a linearised model, from the problem's own to gentler ones.

    Tasks often price inputs so low that their LQR saturates at once. A `restraint` adds that much
    cost for an input of a full range. `nominal` is the least restraint at which a unit error in
    any state asks for at most half of each range, or comes near to the best that can be done.
    """

    def __init__(self, problem: Problem, model: Model, horizon: int) -> None:
        self.at = linearise(problem, model)
        self._problem, self.horizon = problem, horizon
        self._span = input_span(problem)
        lower, upper = problem.state_bounds
        error = np.minimum((upper - lower) / 2, 1.0)
        restraints = (np.trace(problem.Q) or 1.0) * np.logspace(-4, 2, 25)
        peaks = np.array(
            [np.max(np.abs(self.gain(r)) * error / self._span[:, None]) for r in restraints]
        )
        bounded = np.isfinite(problem.input_bounds).all()
        enough = peaks <= max(0.5, 2 * peaks.min())
        self.nominal = float(restraints[np.argmax(enough) if bounded else 0])

    def curvature(self, restraint: float) -> tuple[np.ndarray, np.ndarray]:
        """The Riccati solution P, and R + Bᵀ P B: what a departure from the LQR's input costs."""
        A, B, Q = self.at.A, self.at.B, self._problem.Q
        R = self._problem.R + np.diag(restraint / self._span**2)
        # Doubling covers many horizons in a few steps and, unlike an algebraic Riccati solver,
        # also gives an answer where the linearisation is not stabilisable.
        P, power, reach = Q, A, B @ np.linalg.solve(R, B.T)
        for _ in range(int(np.ceil(np.log2(self.horizon))) + 4):
            solve = np.linalg.inv(np.eye(len(A)) + reach @ P)
            doubled = P + power.T @ P @ solve @ power
            if not np.abs(doubled).max() < 1e12 * (np.abs(Q).max() + 1):
                break
            P, reach = doubled, reach + power @ solve @ reach @ power.T
            power = power @ solve @ power
        return P, R + B.T @ P @ B

    def gain(self, restraint: float) -> np.ndarray:
        """K in u = trim - K (x - reference)."""
        P, hessian = self.curvature(restraint)
        return np.linalg.solve(hessian, self.at.B.T @ P @ self.at.A)

    def terminal_weight(self) -> np.ndarray:
        """The problem's cost of one more horizon under the nominal gain, as a quadratic form."""
        K, Q, R = self.gain(self.nominal), self._problem.Q, self._problem.R
        closed = self.at.A - self.at.B @ K
        weight = np.zeros_like(Q)
        for _ in range(4 * self.horizon):
            weight = K.T @ R @ K + closed.T @ (Q + weight) @ closed
        stable = np.abs(np.linalg.eigvals(closed)).max() < 1 - 1e-6
        return weight if stable else np.zeros_like(Q)

    def resting_directions(self) -> np.ndarray:
        """Columns along which the state can be moved and stay at rest: positions, as a rule."""
        from scipy.linalg import null_space  # slow to import, and only exploration needs it

        return null_space(self.at.A - np.eye(len(self.at.A)), rcond=1e-3)
