"""The state nearest to a goal that a model can hold inside the constraints, solved from afar."""

import math
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.expansion import Expansion, SteadyState, limits, stacked
from foresee_agent.targets.scaling import DRIFT_WEIGHT, Scaling

_FAR = 1e30  # DAQP's infinity
_WIDTHS = 10.0 ** np.arange(-6, 7)  # of secants, relative to the coordinate
_STEP_LENGTHS = [0.5**i for i in range(12)]
_ITERATIONS, _PROJECTIONS = 60, 5
_CONVERGED, _HELD = 1e-7, 1e-4  # the last step and the drift, relative to the longest step


def _length(v: np.ndarray) -> float:
    return math.sqrt(v.dot(v))


def _expansion(tree: tuple[Model, Problem], given: Array) -> Array:
    model, problem = tree
    z, stage = given[:-1], Stage(given[-1], problem.constants)

    def values(z: Array) -> tuple[Array, Array]:
        return (stacked(problem, model, z, stage),) * 2

    return jnp.column_stack(jax.jacfwd(values, has_aux=True)(z))


class SteadyStateSolver:
    """Linearises a model at the nominal constants, and finds its steady states, in any units."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, size = problem, problem.n + problem.m
        self._compiled = Compiled(_expansion, (model, problem), (size + 1,))
        self._limits = limits(problem)
        self._box, self._n = self._limits[:, :size], problem.n
        self._scaling: tuple[bytes, Scaling] | None = None

    def _table(self, z: np.ndarray, time: float) -> np.ndarray:
        return self._compiled(np.concatenate((z, time), axis=None))

    def expand(self, z: np.ndarray, time: float = 0.0, widen: bool = False) -> Expansion:
        """Where a derivative is missing, a secant stands in. With `widen`, one does too for an input
        that has no effect here, as in a dead band."""
        n, table = self._n, np.array(self._table(z, time))
        values, jacobian = table[:, -1], table[:, :-1]
        idle = widen & (np.arange(len(z)) >= n) & ~jacobian[:n].any(axis=0)
        known = np.isfinite(values)  # a constraint that is switched off may be infinite
        jacobian[~known] = 0.0
        for j in np.flatnonzero((idle | ~np.isfinite(jacobian).all(axis=0)) & known[:n].all()):
            jacobian[known, j] = self._secant(z, time, known, int(j), bool(idle[j]))
        return Expansion.of(self.problem, z, values, jacobian)

    def checked_jacobian(self, at: Expansion, widths: np.ndarray) -> np.ndarray:
        """F, with the secant across `widths` for any column that differs much from it, as at a kink."""
        n, eye, F = self._n, np.eye(len(at.z)), at.dynamics.copy()
        for j in (*range(n - self.problem.declared.hidden), *range(n, len(eye))):
            ends = [np.clip(at.z + way * widths[j] * eye[j], *self._box) for way in (1, -1)]
            rise = np.subtract(*(self._table(end, 0.0)[:n, -1] for end in ends))
            secant = wrap(rise, self.problem.angles, np) / (ends[0][j] - ends[1][j])
            moves = [(column - eye[j, :n]) / widths[:n] for column in (secant, F[:, j])]
            if np.linalg.norm(np.subtract(*moves)) > np.linalg.norm(moves, axis=1).max() / 2:
                F[:, j] = secant
        return F

    def _secant(self, z: np.ndarray, time: float, known: Any, j: int, widen: bool) -> np.ndarray:
        """The narrowest finite secant or, with `widen`, the narrowest that is not zero."""
        values = self._table(z, time)[known, -1]
        secant = np.zeros_like(values)
        for width in _WIDTHS * (abs(z[j]) or 1.0):
            ends = []
            for sign in (1, -1):
                moved = np.clip(z + sign * width * np.eye(len(z))[j], *self._box)
                there = self._table(moved, time)[known, -1]
                ends.append((moved[j], there) if np.isfinite(there).all() else (z[j], values))
            if ends[0][0] > ends[1][0]:
                seen = secant[: self._n].any()
                secant = (ends[0][1] - ends[1][1]) / (ends[0][0] - ends[1][0])
                if seen or not widen:  # one width more, to be well past the band's edge
                    break
        return secant

    def scaling(self, at: Expansion) -> Scaling:
        """By each entry's effect on the cost within n steps. The last is kept, since Jacobians recur."""
        key = at.dynamics.tobytes() + at.residual_jacobian.tobytes()
        if self._scaling is None or self._scaling[0] != key:
            n, Q = self._n, at.state_weight(self.problem.Q)
            W, A, B = Q, at.dynamics[:, :n], at.dynamics[:, n:]
            A = A / max(np.abs(np.linalg.eigvals(A)).max(), 1.0)
            for _ in range(n):
                W = Q + A.T.dot(W).dot(A)
            squares = np.concatenate(
                (W.diagonal(), (B.T.dot(W).dot(B) + self.problem.R).diagonal())
            )
            self._scaling = key, Scaling.of(at.dynamics, np.sqrt(np.maximum(squares, 0.0)))
        return self._scaling[1]

    def solve(self, goal: Any, stated: Any, guess: np.ndarray, time: float = 0.0) -> SteadyState:
        """The cheapest steady state for `goal` and the input reference `stated`, if there is one,
        by Gauss-Newton on an augmented Lagrangian.

        A state that never reaches the cost is free to drift, as a cruising car's position is.
        """
        n, at = self._n, self.expand(guess.clip(*self._box), time, widen=True)
        costate, size = np.zeros(n), 0.0
        for _ in range(_ITERATIONS if np.isfinite(at.drift).all() else 0):
            scales = self.scaling(at).scales
            step, costate, drift = self._newton(at, goal, stated, costate)
            if step is None:
                break
            norm = _length(scales * step)
            size = max(size, norm, _length(scales * at.z) * 1e-3)
            if norm <= _CONVERGED * size:
                return SteadyState(at, costate, drift <= _HELD * size)
            for length in _STEP_LENGTHS:  # a line search, for where the linearisation holds
                there = self.expand(at.z + length * step, time, widen=True)
                predicted = at.drift + length * (at.dynamics.dot(step) - step[:n])
                if _length(scales[:n] * (there.drift - predicted)) <= length * norm / 2:
                    break
            if not np.isfinite(there.drift).all():
                break
            at, costate = there, costate * (length == 1)
        return SteadyState(at, np.zeros(n), False)

    def project(self, at: Expansion, stated: Any, time: float) -> Expansion:
        """The nearest point, through the weights, at which the constraints hold."""
        goal, (lower, upper) = at.z[: self._n], self._limits[:, len(at.z) :]
        for _ in range(_PROJECTIONS if np.isfinite(at.drift).all() else 0):
            if ((at.rows >= lower) & (at.rows <= upper)).all():
                break
            step = self._newton(at, goal, stated, None)[0]
            at = at if step is None else self.expand(at.z + step, time)
        return at

    def _newton(self, at: Expansion, goal: Any, stated: Any, costate: Any) -> tuple[Any, ...]:
        """The step or None, the new costate, and the drift's size.
        Without a costate the state need not be steady."""
        scaling, (weight, gradient) = self.scaling(at), at.cost_model(self.problem, goal, stated)
        if costate is None:
            strict = costate = np.zeros(self._n)
        else:
            strict = scaling.drift_scales()
            costate = costate * (strict > 0)
        penalty, unit = DRIFT_WEIGHT * strict * strict, scaling.unit
        gradient = (gradient + (costate + penalty * at.drift).dot(scaling.drift_jacobian)) * unit

        rows = np.concatenate((np.eye(len(unit)), at.row_jacobian)) * unit
        sides = self._limits - np.concatenate((at.z, at.rows))
        norms = np.sqrt((rows * rows).sum(1))
        if not (live := norms > 0).all():
            if ((sides[0] > 0) | (sides[1] < 0))[~live].any():
                return None, costate, np.inf
            rows, sides, norms = rows[live], sides[:, live], norms[live]
        lower, upper = sides / norms
        size = np.abs(gradient).max() / DRIFT_WEIGHT
        size += max(lower.max(initial=0), -upper.min(initial=0))
        if not math.isfinite(size):
            return None, costate, np.inf
        size = size or 1.0
        d, _, flag, _ = daqp.solve(
            scaling.hessian(weight, math.sqrt(DRIFT_WEIGHT) * strict, ridge=1 / DRIFT_WEIGHT),
            gradient / size,
            rows / norms[:, None],
            np.minimum(upper / size, _FAR),
            np.maximum(lower / size, -_FAR),
        )
        if flag <= 0:
            return None, costate, np.inf
        step = (at.z + size * unit * d).clip(*self._box) - at.z
        costate = costate + penalty * (at.drift + scaling.drift_jacobian.dot(step))
        return step, costate, _length(strict * at.drift)
