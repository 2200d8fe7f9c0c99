"""The state nearest to a goal that a model can hold inside the constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import user_function
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.tracing import needs_time, takes_constants

Model = Callable[[Array, Array, Any], Moments]

_STIFF = 1e5  # the weight on a drift, and the inverse of that on a step, in scaled units
_FAR = 1e30  # DAQP's infinity
_WIDTHS = 10.0 ** np.arange(-6, 7)


class Local(NamedTuple):
    """Values at z = (x, u), and their slopes in z."""

    z: np.ndarray
    drift: np.ndarray  # x⁺ - x
    dynamics: np.ndarray
    residual: np.ndarray
    residual_slope: np.ndarray
    rows: np.ndarray
    row_slope: np.ndarray


class Hold(NamedTuple):
    at: Local
    costate: np.ndarray  # what a unit more of each next state would cost, in the end
    held: bool  # if not, `at` merely drifts least


def varies(problem: Problem, function: Any) -> bool:
    """Whether a constraint's function, or the residual, changes with the time or the constants."""
    function = user_function(function)
    return needs_time(function) or bool(problem.k and takes_constants(function))


def _expansion(tree: tuple[Model, Problem], given: Array) -> Array:
    (model, problem), n = tree, tree[1].n
    z, clock = jnp.split(given, [n + problem.m])
    t = clock if problem.k else clock[0]

    def values(z: Array) -> tuple[Array, Array]:
        x, u = z[:n], z[n:]
        rows = [constraint(x, u, t) for constraint in problem.constraints]
        found = jnp.concatenate([model(x, u, t).mean, *rows, problem.residuals(x, t)])
        return found, found

    return jnp.column_stack(jax.jacfwd(values, has_aux=True)(z))


class Surveyor:
    """Linearises a model, and finds its steady states. Nothing here depends on the units."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, n = problem, problem.n
        self._compiled = Compiled(_expansion, (model, problem), (n + problem.m + 1 + problem.k,))
        self._seen = ~np.isin(np.arange(n + problem.m), range(n - problem.declared.hidden, n))
        self._lower, self._upper = (
            np.concatenate([np.zeros(0), *(getattr(c, side) for c in problem.constraints)])
            for side in ("lower", "upper")
        )
        self._box = [
            np.r_[np.full(n, far), bound]
            for far, bound in zip((-np.inf, np.inf), problem.input_bounds, strict=True)
        ]

    def _expand(self, z: np.ndarray, time: Any) -> np.ndarray:
        nominal = [] if np.ndim(time) or not self.problem.k else [self.problem.constants]
        return self._compiled(np.concatenate([z, np.ravel(time), *nominal]))

    def local(self, z: np.ndarray, time: Any = 0.0, reach: bool = False) -> Local:
        """Where a slope is missing, a chord stands in. With `reach`, one does too for an input
        that has no effect here, as in a dead band."""
        n, cut = self.problem.n, self.problem.n + len(self._lower)
        table = np.array(self._expand(z, time))
        values, slopes = table[:, -1], table[:, :-1]
        idle = reach & (np.arange(len(z)) >= n) & ~slopes[:n].any(axis=0)
        if np.isfinite(values).all():
            for j in np.flatnonzero(idle | ~np.isfinite(slopes).all(axis=0)):
                slopes[:, j] = self._chord(z, time, values, int(j), bool(idle[j]))
        slopes = np.where(self._seen, slopes, 0.0)
        drift = wrap(values[:n] - z[:n], self.problem.angles, np)
        return Local(z, drift, slopes[:n], values[cut:], slopes[cut:], values[n:cut], slopes[n:cut])

    def checked_slopes(self, at: Local, widths: np.ndarray) -> np.ndarray:
        """The dynamics' slopes, with a chord across `widths` for any that it belies, as at a kink."""
        n, eye, slopes = self.problem.n, np.eye(len(at.z)), at.dynamics.copy()
        for j in np.flatnonzero(self._seen):
            ends = [np.clip(at.z + way * widths[j] * eye[j], *self._box) for way in (1, -1)]
            rise = np.subtract(*(self._expand(end, 0.0)[:n, -1] for end in ends))
            chord = wrap(rise, self.problem.angles, np) / (ends[0][j] - ends[1][j])
            moves = [(slope - eye[j, :n]) / widths[:n] for slope in (chord, slopes[:, j])]
            if np.linalg.norm(np.subtract(*moves)) > np.linalg.norm(moves, axis=1).max() / 2:
                slopes[:, j] = chord
        return slopes

    def _chord(
        self, z: np.ndarray, time: Any, values: np.ndarray, j: int, widen: bool
    ) -> np.ndarray:
        """The narrowest one that exists or, if it may `widen`, that shows an effect."""
        found = np.zeros_like(values)
        for width in _WIDTHS * (abs(z[j]) or 1.0):
            ends = []
            for sign in (1, -1):
                moved = np.clip(z + sign * width * np.eye(len(z))[j], *self._box)
                there = self._expand(moved, time)[:, -1]
                ends.append((moved[j], there) if np.isfinite(there).all() else (z[j], values))
            if ends[0][0] > ends[1][0]:
                seen = found[: self.problem.n].any()
                found = (ends[0][1] - ends[1][1]) / (ends[0][0] - ends[1][0])
                if seen or not widen:  # one width more, to be well past the band's edge
                    break
        return found

    def state_weight(self, at: Local) -> np.ndarray:
        """The cost's curvature in the state."""
        slope = at.residual_slope[:, : self.problem.n]
        return self.problem.Q + slope.T @ slope

    def worth(self, at: Local) -> np.ndarray:
        """What a unit of each state and input does to the root of the cost, within n steps."""
        n, Q = self.problem.n, self.state_weight(at)
        W, A, B = Q, at.dynamics[:, :n], at.dynamics[:, n:]
        A = A / max(np.abs(np.linalg.eigvals(A)).max(), 1.0)
        for _ in range(n):
            W = Q + A.T @ W @ A
        return np.sqrt(np.maximum(np.r_[np.diag(W), np.diag(B.T @ W @ B + self.problem.R)], 0.0))

    def hold(self, goal: np.ndarray, stated: Any, guess: np.ndarray, time: Any = 0.0) -> Hold:
        """The cheapest steady state for `goal` and the input reference `stated`, if there is one,
        by Gauss-Newton on an augmented Lagrangian.

        A state that never reaches the cost is free to drift, as a cruising car's position is.
        """
        n, at = self.problem.n, self.local(np.clip(guess, *self._box), time, reach=True)
        price, size = np.zeros(n), 0.0
        for _ in range(60 if np.isfinite(at.drift).all() else 0):
            worth = self.worth(at)
            step, price, drift = self._newton(at, goal, stated, worth, price)
            if step is None:
                break
            length = float(np.linalg.norm(worth * step))
            size = max(size, length, float(np.linalg.norm(worth * at.z)) * 1e-3)
            if length <= 1e-7 * size:
                return Hold(at, price, drift <= 1e-4 * size)
            for share in 0.5 ** np.arange(12):
                there = self.local(at.z + share * step, time, reach=True)
                straight = at.drift + share * (at.dynamics @ step - step[:n])
                if np.linalg.norm(worth[:n] * (there.drift - straight)) <= share * length / 2:
                    break
            if not np.isfinite(there.drift).all():
                break
            at, price = there, price * (share == 1)
        return Hold(at, np.zeros(n), False)

    def give(self, at: Local) -> np.ndarray:
        """How a steady state moves under a push on its cost: along states that can also be held."""
        n, worth = self.problem.n, self.worth(at)
        unit = np.divide(1.0, worth, out=np.zeros_like(worth), where=worth > 0)
        change = (at.dynamics - np.eye(n, len(worth))) * unit
        change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-300)
        stiffness = np.eye(len(worth)) + _STIFF * change.T @ change
        return (np.linalg.inv(stiffness) * np.outer(unit, unit))[:n, :n]

    def allowed(self, at: Local, stated: Any, time: Any) -> Local:
        """The nearest point, through the weights, at which the constraints hold."""
        goal = at.z[: self.problem.n]
        for _ in range(5 if np.isfinite(at.drift).all() else 0):
            if ((at.rows >= self._lower) & (at.rows <= self._upper)).all():
                break
            step = self._newton(at, goal, stated, self.worth(at), None)[0]
            at = at if step is None else self.local(at.z + step, time)
        return at

    def _newton(
        self, at: Local, goal: np.ndarray, stated: Any, worth: np.ndarray, price: np.ndarray | None
    ) -> tuple[Any, ...]:
        """The step or None, the new price of drift, and the drift's size.
        Without a price the state need not be steady."""
        problem, n = self.problem, self.problem.n
        unit = np.divide(1.0, worth, out=np.zeros_like(worth), where=worth > 0)
        weight, error = np.zeros((len(worth), len(worth))), np.zeros(len(worth))
        weight[:n, :n], error[:n] = problem.Q, wrap(at.z[:n] - goal, problem.angles, np)
        if stated is not None:
            weight[n:, n:], error[n:] = problem.R, at.z[n:] - stated
        gradient = weight @ error + at.residual @ at.residual_slope
        weight = weight + at.residual_slope.T @ at.residual_slope

        change = at.dynamics - np.eye(n, len(worth))
        norms = np.linalg.norm(change * unit, axis=1)
        strict = np.divide(1.0, norms, out=worth[:n].copy(), where=norms * worth[:n] > 1e-9)
        strict = strict * (price is not None)
        price = np.zeros(n) if price is None else price * (strict > 0)
        weight = weight + _STIFF * (change.T * strict**2) @ change
        gradient = gradient + (price + _STIFF * strict**2 * at.drift) @ change

        rows = np.vstack([np.eye(len(worth)), at.row_slope]) * unit
        sides = [
            np.r_[box - at.z, bound - at.rows]
            for box, bound in zip(self._box, (self._lower, self._upper), strict=True)
        ]
        norms = np.linalg.norm(rows, axis=1)
        live = norms > 0
        lower, upper = (side[live] / norms[live] for side in sides)
        size = np.abs(gradient * unit).max() / _STIFF + max(
            lower.max(initial=0), -upper.min(initial=0)
        )
        if ((sides[0] > 0) | (sides[1] < 0))[~live].any() or not np.isfinite(size):
            return None, price, np.inf
        size = size or 1.0
        d, _, flag, _ = daqp.solve(
            weight * np.outer(unit, unit) + np.eye(len(unit)) / _STIFF,
            gradient * unit / size,
            rows[live] / norms[live, None],
            np.minimum(upper / size, _FAR),
            np.maximum(lower / size, -_FAR),
        )
        if flag <= 0:
            return None, price, np.inf
        step = np.clip(at.z + size * unit * d, *self._box) - at.z
        price = price + _STIFF * strict**2 * (at.drift + change @ step)
        return step, price, np.linalg.norm(strict * at.drift)
