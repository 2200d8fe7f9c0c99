"""The units in which an MPC's program is posed, so that its solution depends on none of the user's.

A solver stops at an absolute tolerance. So the cost is measured in the cost of the guess, each state
and input in the change that would cost as much, and each margin in its change over such a move.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from foresee_agent.internal import Window, is_economic, wrap
from foresee_bench.baselines.lqr import curvatures
from foresee_bench.baselines.stages import Buffered, Plan, Stages, Units

_NEGLIGIBLE = 1e-6  # of the episode's peak cost; a smaller unit only adds iterations
_RESOLUTION = 1e-4  # of a value: a tolerance within a smaller move would be lost in rounding
_MIXED_TRIALS = 6  # a vehicle moves sideways only if several inputs act together
_OUTGROWN = 4.0  # times the peak cost; an input without bounds then moves twice as far


class Guess(NamedTuple):
    """A plan, and what is known of it before it is improved."""

    plan: Plan
    following: np.ndarray  # the model's state after the first input
    times: np.ndarray
    numbers: np.ndarray
    spread: np.ndarray  # as in a Situation
    cov: np.ndarray | None


def _finite(values: ca.SX) -> ca.SX:
    return ca.densify(ca.if_else(ca.fabs(values) < np.inf, values, 0))


def _along(stages: Stages) -> Buffered:
    """At each stage of a plan: the cost of its errors, its margins, and the sizes of their gradients."""
    x, u, t, w = stages.mean.sx_in()
    reference, margins = stages.errors.sx_in(1), stages.margins(x, u, t, w)
    slopes = ca.fabs(ca.jacobian(margins, ca.vertcat(x, u))).T
    results = map(_finite, (ca.sumsqr(stages.errors(x, reference, t)) / 2, margins, slopes))
    stage = ca.Function("along", [x, u, t, w, reference], list(results), {"cse": True})
    return stages.buffered(stage.map(stages.horizon + 1))


def _variation(stages: Stages) -> Buffered:
    """An economic cost has no zero, so its unit is how much a move can change it in each stage."""
    x, u, t = stages.stage_cost.sx_in()
    z, move = ca.vertcat(x, u), ca.SX.sym("move", stages.n + stages.m)
    hessian, gradient = ca.hessian(stages.stage_cost(x, u, t) + stages.final_cost(x, t), z)
    change = ca.dot(move, _finite(ca.fabs(gradient) + ca.fabs(ca.diag(hessian)) * move / 2))
    return stages.buffered(ca.Function("variation", [x, u, t, move], [change]).map(stages.horizon))


class Scaling:
    """Gives each step's `Units`, from its guess and from the episode's earlier steps."""

    def __init__(self, stages: Stages, terminal_cost: bool) -> None:
        self._stages, self._terminal, self._angles = stages, terminal_cost, stages.problem.angles
        self._along = _along(stages)
        self._variation = _variation(stages) if is_economic(stages.problem) else None
        lower, upper = stages.problem.input_bounds
        self._span, self._bounded = upper - lower, np.isfinite(upper - lower)
        self._curvature = curvatures(stages.regulator)
        with np.errstate(divide="ignore"):
            self._compliance = self._curvature**-0.5  # the move that costs a half
        self.start()

    def start(self) -> None:
        self._kept: Units | None = None
        self._latest: Units | None = None  # of an earlier round of this step
        self._sound_guess = True

    def keep(self, units: Units | None) -> None:
        """None for a step that was not feasible. Neither it nor the next, whose guess it made, sets
        the episode's scales, so that one wild observation does not."""
        if units is not None and (self._sound_guess or self._kept is None):
            self._kept = units
        self._latest, self._sound_guess = None, units is not None

    def __call__(self, guess: Guess, targets: Window) -> Units:
        (X, U), kept = guess.plan, self._kept
        inputs, numbers = np.concatenate((U, U[-1:])), guess.numbers[None].repeat(len(X), 0)
        errors, margins, slopes = self._along(X, inputs, guess.times, numbers, targets.references)
        room = margins.reshape(guess.spread.shape) - guess.spread
        slopes = slopes.reshape(*room.shape, len(self._curvature))
        shortfall = np.fmax(-room, 0.0) * self._stages.applies
        cost = self._cost(guess, targets, errors) + self._repair(shortfall, slopes)
        earlier = self._latest or kept
        if earlier is None or (cost > _OUTGROWN * earlier.peak and not self._bounded.all()):
            reach = self._reach(guess, cost)
        else:
            reach = earlier.reach
        if self._variation is not None:
            moves = np.tile(self._move(np.inf, reach), len(U))
            cost += self._variation(X[1:], U, guess.times[:-1], moves)[0].max()
        peak = max(cost, 0.0 if kept is None else kept.peak) or np.finfo(float).eps
        cost = max(cost, _NEGLIGIBLE * peak)
        move, typical = self._move(cost, reach), self._move(peak, reach)
        scales = slopes @ move + shortfall
        if not scales.all():  # a margin that nothing moves here
            scales = np.where(scales > 0, scales, np.abs(room) + (room == 0))
        self._latest = Units(cost, move, scales, room, peak, typical, slopes @ typical, reach)
        return self._latest

    def _cost(self, guess: Guess, targets: Window, errors: np.ndarray) -> float:
        """Of the guess, with the costs to go of its first defect, its end and its spread."""
        stages, (X, U) = self._stages, guess.plan
        squares = (guess.following - X[1]) ** 2
        if self._terminal:
            squares += wrap(X[-1] - targets.references[-1], self._angles, np) ** 2
        if guess.cov is not None:
            squares += guess.cov[-1].diagonal()
        effort = ((U - targets.trims[1:]) @ stages.input_root.T).ravel()
        cost = errors[1:].sum() + (effort @ effort + self._curvature[: stages.n] @ squares) / 2
        # At rest on the goal, that is rounding, or zero.
        sizes = np.concatenate((X[0], np.where(self._bounded, self._span, U[0])))
        least = _RESOLUTION**2 * (self._curvature @ sizes**2)
        return float(cost if least < cost < np.inf else least)

    def _repair(self, shortfall: np.ndarray, slopes: np.ndarray) -> float:
        """The cost of the largest shortfall, which gives a unit even to a guess that costs nothing."""
        if not shortfall.any():
            return 0.0
        response = slopes @ np.where(self._curvature > 0, self._compliance, 0.0)
        return float((shortfall / np.where(response > 0, response, np.inf)).max() ** 2 / 2)

    def _reach(self, guess: Guess, cost: float) -> np.ndarray:
        """Each input's range, and how far such inputs move each state in the horizon; else infinity."""
        stages, (X, U) = self._stages, guess.plan
        n, m, (lower, upper) = stages.n, stages.m, stages.problem.input_bounds
        priced = (self._curvature[n:] > 0) & (cost > 0)
        free = np.where(priced, self._compliance[n:], 0.0) * cost**0.5
        span = np.where(self._bounded, self._span, np.where(priced, free, stages.regulator.span))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXED_TRIALS * (m > 1), m))
        paths = []
        for sign in (*np.eye(m), *-np.eye(m), *signs):
            path = [X[0]]
            for u, t in zip(np.clip(U + sign * span, lower, upper), guess.times, strict=False):
                path.append(stages.mean_at(path[-1], u, t, guess.numbers)[0])
            paths.append(path)
        moved = np.nan_to_num(np.abs(np.array(paths) - X[0]), posinf=0.0).max(axis=(0, 1))
        low, high = stages.problem.state_bounds
        reach = np.concatenate((np.minimum(moved, high - low), span))
        return np.where(reach > _RESOLUTION**2 * np.abs(np.r_[X[0], U[0]]), reach, np.inf)

    def _move(self, cost: float, reach: np.ndarray) -> np.ndarray:
        move = np.minimum(cost**0.5 * self._compliance, reach)
        return np.where(move < np.inf, move, 1.0)  # else it neither moves nor costs anything
