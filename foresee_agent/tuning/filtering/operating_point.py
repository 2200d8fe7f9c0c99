"""A steady state of the model, and the sizes of things about it, in terms that no unit enters.

They follow from the input bounds and the constraints alone. They only scale and size the plan, which
is checked on the whole model, so an error here costs freedom or time.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.problem.lifting import Model, varies
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.scales import input_span, largest, step_responses
from foresee_agent.targets.expansion import Expansion, limits
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.tuning.filtering.options import OPTIONS

_SAMPLES = 24
_DISTANCES = 1.03 * 2.0 ** np.arange(-16, 14, 0.5)  # off round numbers, where bounds tend to be
_TIMES = np.round(8 * 1.2 ** np.arange(16)).astype(int).tolist()
# A free state's reach grows at least as the time. One that other limits hold back grows as its root.
_FREE = 0.7


class OperatingPoint(NamedTuple):
    at: Expansion  # at the steady state, with secants across any kink
    span: np.ndarray  # (m,), each input's range, or a size in its place
    held: np.ndarray  # (n,), the states that must come to rest
    change_per_step: np.ndarray  # (n,), zero for the others
    move: np.ndarray
    time_scale: int  # the steps in which the inputs can take each of them to its limit
    sparsity: np.ndarray  # (rows, n), which states each constrained value depends on
    nearby: list[Expansion]  # of the prior, at the steady state and about it
    dead_band: bool  # whether an input has no derivative there
    stops: bool  # whether the state is steady


def operating_point(problem: Problem, prior: Model, model: Model) -> OperatingPoint:
    """The `prior` says what depends on what, since in a learned `model` everything does a little."""
    (lower, upper), stated = problem.input_bounds, problem.input_reference
    plain = problem.replace(reference=problem.reference[0], input_reference=None)
    with np.errstate(all="ignore"):
        middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, 0.0)
        u = (middle if stated is None else np.atleast_2d(stated)[0]).clip(lower, upper)
        structure, z = SteadyStateSolver(plain, prior), np.r_[plain.reference[0], u]
        # Only the pattern of these derivatives counts, so their points span many magnitudes.
        widths = np.abs(z) / 2 + np.logspace(-6, 4, _SAMPLES)[:, None]
        samples = _about(structure, z, widths)
        sparsity = np.any([np.abs(at.row_jacobian[:, : problem.n]) > 0 for at in samples], axis=0)
        moved, held = _to_hold(samples, sparsity.any(axis=0))

        # Without a weight a state could wander. But some cannot stop, as a cruising plane's position.
        fixed = [c for c in plain.constraints if not varies(plain, c.function)]
        for weighted in (held | moved, held):
            first = _Sizes(structure, z, weighted)
            weights = {"Q": inverse_squares(first.move), "R": first.span**-2.0}
            solver = SteadyStateSolver(plain.replace(constraints=fixed, **weights), model)
            steady = solver.solve(z[: problem.n], None, z)
            if steady.held:
                break
        z = steady.at.z
        sizes = _Sizes(SteadyStateSolver(plain, model), z, held)
        nearby = [
            structure.expand(z),
            *_about(structure, z, np.r_[sizes.move, sizes.span / 2] / 4),
        ]
    held &= sizes.change_per_step > 0
    stops = bool((np.abs(sizes.at.drift) <= OPTIONS.still * sizes.change_per_step)[held].all())
    dead_band = bool((~nearby[0].dynamics[:, problem.n :].any(axis=0) & (upper > lower)).any())
    sized = sizes.at, sizes.span, held, sizes.change_per_step, sizes.move, sizes.time_scale
    return OperatingPoint(*sized, sparsity, nearby, dead_band, stops)


def inverse_squares(sizes: np.ndarray) -> np.ndarray:
    """Weights that make each of these sizes count as 1. A size of zero gets none."""
    return np.divide(1.0, sizes**2, out=np.zeros(len(sizes)), where=sizes > 0)


def _about(solver: SteadyStateSolver, z: np.ndarray, widths: np.ndarray) -> list[Expansion]:
    n, rng = solver.problem.n, np.random.default_rng(0)
    points = z + widths * rng.uniform(-1, 1, (_SAMPLES, len(z)))
    points[:, n:] = points[:, n:].clip(*solver.problem.input_bounds)
    return [solver.expand(point, widen=True) for point in points]


def _to_hold(samples: list[Expansion], sparsity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that the inputs can move, and those of them that sooner or later bear on a constraint."""
    n = len(sparsity)
    links = np.any([np.abs(at.dynamics) > 0 for at in samples], axis=0)
    moved = links[:, n:].any(axis=1)
    for _ in range(n):
        sparsity, moved = sparsity | (sparsity @ links[:, :n]), moved | (links[:, :n] @ moved)
    if sparsity.any() and not (sparsity & moved).any():
        return moved, np.ones(n, bool)  # the prior knows nothing of how they are moved
    return moved, sparsity & moved


class _Sizes:
    """From the linearisation at z: how far the inputs can take the states inside their limits."""

    def __init__(self, solver: SteadyStateSolver, z: np.ndarray, held: np.ndarray) -> None:
        problem, n = solver.problem, solver.problem.n
        (lower, upper), at = problem.input_bounds, solver.expand(z, widen=True)
        self._solver, self._held, self._movable = solver, held, upper > lower
        self.at = at._replace(dynamics=np.nan_to_num(at.dynamics, posinf=0.0, neginf=0.0))
        self.span = self._span()
        # A state's limit is searched for in multiples of what a few steps do to it.
        limit = np.where(np.isin(np.arange(n), problem.angles), 1.0, np.inf)
        move = self._reach(OPTIONS.push, limit)[0]
        stated = np.array([self._limit(i, move[i]) for i in range(n)])
        limit = np.fmin(limit, np.fmin(stated, np.subtract(*problem.state_bounds[::-1]) / 2))
        if np.isfinite(at.dynamics).all() and np.isfinite(at.drift).all():
            move = np.fmin(self._reach(2, limit)[0], limit / 4)
            widths = np.r_[np.where(move > 0, move, np.abs(z[:n]) + 1), self.span / 4]
            self.at = at._replace(dynamics=np.nan_to_num(solver.checked_jacobian(at, widths)))

        # The linearisation says nothing of how long a hidden motion takes.
        timed, last = held & np.isfinite(stated), np.zeros(n)
        for self.time_scale in _TIMES:
            reach = self._linear_reach(self.time_scale, limit)[0]
            rate = reach / self.time_scale**_FREE
            if ((reach >= limit) | (rate <= last))[timed].all():
                break
            last = rate
        self.move, self.change_per_step = self._reach(max(self.time_scale, OPTIONS.push), limit)

    def _span(self) -> np.ndarray:
        """An input without a range gets what takes some row to its bound in a few steps."""
        problem, at = self._solver.problem, self.at
        n = problem.n
        low, high = limits(problem)[:, len(at.z) :]
        two_sided = np.isfinite(high - low)
        slack = np.where(
            two_sided, (high - low) / 2, np.abs(np.fmin(at.rows - low, high - at.rows))
        )
        responses = step_responses(at.dynamics, OPTIONS.push)
        rows = largest(at.row_jacobian[:, :n] @ responses + at.row_jacobian[:, n:])
        effect = largest(np.nan_to_num(rows / slack[:, None], posinf=0.0))
        unbounded = np.divide(4.0, effect, out=np.ones(problem.m), where=effect > 0)
        return input_span(problem.input_bounds, unbounded)

    def _limit(self, i: int, size: float) -> float:
        """How far state i alone can go before a constraint fails: the mean of both ways, or one."""
        at, distances = self.at, []
        low, high = limits(self._solver.problem)[:, len(at.z) :]
        kept, way = (at.rows >= low) & (at.rows <= high) & (high > low), np.eye(len(at.z))[i]
        for sign in (1, -1) if size > 0 else ():
            for distance in size * _DISTANCES:
                rows = self._solver.expand(at.z + sign * distance * way).rows
                if ((rows < low) | (rows > high))[kept].any():
                    distances.append(distance)
                    break
        if len(distances) == 1:  # the steady state may lie on that bound
            return max(distances[0], size)
        return float(np.mean(distances)) if distances else np.inf

    def _reach(self, steps: int, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The move and the change per step. They include any motion that the linearisation hides,
        such as a parked car's sideways one."""
        move, change_per_step = self._linear_reach(steps, limit)
        for _ in range(2):  # a speed found so may move a position in turn
            points = _about(self._solver, self.at.z, np.r_[move, self.span / 2])
            drifts = np.nan_to_num(np.abs([at.drift for at in points]), posinf=0.0)
            typical = np.quantile(drifts, 0.8, axis=0) * self._held
            hidden = change_per_step <= OPTIONS.still * typical
            change_per_step = np.where(hidden, typical, change_per_step)
            move = np.where(hidden, np.fmin(typical * steps, limit), move)
        return move, change_per_step

    def _linear_reach(self, steps: int, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states that can be reached with inputs and states inside their limits in the mean square
        form an ellipsoid, which follows a Kalman filter's recursion (Bertsekas and Rhodes, 1971)."""
        n, F = len(limit), self.at.dynamics
        A, B = F[:, :n], F[:, n:] * self._movable * self.span / 2
        X, impulse, most = np.zeros((n, n)), B, np.zeros(n)
        fastest = np.abs(B).sum(axis=1)
        for _ in range(steps):
            for i in np.flatnonzero(np.isfinite(limit) & (limit > 0) & self._held):
                X = X - np.outer(X[i], X[i]) / (X[i, i] + steps * limit[i] ** 2)
            X = A @ X @ A.T + steps * B @ B.T
            most = most + np.abs(impulse).sum(1)
            fastest = fastest + np.abs(A @ impulse - impulse).sum(1)
            impulse = A @ impulse
        # An ellipsoid lets the whole effort fall in one step. The impulse response's sum does not.
        move = np.fmin(np.sqrt(np.abs(X.diagonal())), np.fmin(most, limit))
        change_per_step = np.fmin(np.abs(A - np.eye(n)) @ move + np.abs(B).sum(axis=1), fastest)
        return np.nan_to_num(move * self._held, posinf=0.0), np.nan_to_num(
            change_per_step * self._held, posinf=0.0
        )
