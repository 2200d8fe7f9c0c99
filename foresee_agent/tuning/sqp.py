"""The default update rule: a scaled trust-region SQP with Gauss-Newton curvature."""

import functools
import time
from typing import NamedTuple

import numpy as np

from foresee_agent.tuning.programs import Outcome, Programs, Slopes
from foresee_agent.tuning.result import Budget, Status, Tuned, conclude
from foresee_agent.tuning.subproblem import Elastic, Subproblem, solve, solve_conic

_PRICE = 1e3  # of a unit of violation, in units of the objective
_TRIALS = 3  # steps tried on one set of slopes
_FLOOR = 1e-5  # a gain that counts as none, however small the cost has become
_SURPRISE = 0.05  # a relative error of the quadratic model above this asks for a new one
_DAMPING = 0.02  # curvature that Gauss-Newton misses in the gains


class Objective:
    """The merit near one outcome: cost, a pull toward the nominal gains, and violation.

    Every term is relative to the present cost, so no setting depends on the cost's units, and the
    pull neither swamps the cost near the goal nor fades there.
    """

    def __init__(self, programs: Programs, at: Outcome, slopes: Slopes, pull: float) -> None:
        self._programs, self._at, gains, size = programs, at, programs.gains, programs.size
        cost = max(at.cost, 0.0) + 1e-12
        self._unit = cost + 1e-3 * float(slopes.hessian.trace()) / size
        self.relative = cost / self._unit
        self._pull = pull * self.relative
        self.hessian, self.gradient = slopes.hessian / self._unit, slopes.gradient(at) / self._unit
        diagonal = self.hessian.reshape(-1)[:: size + 1]
        diagonal[:gains] += self._pull + _DAMPING * self.relative
        diagonal += 1e-6
        self.gradient[:gains] += self._pull * at.z[:gains]

    @functools.cached_property
    def elastic(self) -> Elastic:
        """Violated rows share a slack per step (Case 2). Rows that hold are dearer to give up, and
        the input bounds, which physics enforces, are dearest."""
        steps = self._programs.loop.horizon + 1
        group = np.where(self._at.margins < 0, self._programs.step_of_row, steps)
        group[self._programs.is_input] = steps + 1
        return Elastic(group, _PRICE * np.concatenate((np.ones(steps), (steps, 10 * steps))))

    def smooth(self, outcome: Outcome) -> float:
        gains = outcome.z[: self._programs.gains]
        return outcome.cost / self._unit + self._pull / 2 * float(gains @ gains)

    def violation(self, outcome: Outcome) -> float:
        return 0.0 if outcome.feasible else self.elastic.penalty(outcome.margins)

    def merit(self, outcome: Outcome) -> float:
        return self.smooth(outcome) + self.violation(outcome)


class Progress(NamedTuple):
    best: Outcome
    radius: float
    again: bool  # whether fresh slopes would be worth their time
    solved: bool = True


class Sqp(NamedTuple):
    """Takes a step only if the true forecast's merit falls."""

    radius: float
    pull: float
    backoff: float
    tolerance: float

    def __call__(
        self,
        programs: Programs,
        at: Outcome,
        present: np.ndarray,
        budget: Budget,
        slopes: Slopes | None = None,
    ) -> Tuned:
        """Improve on `at`. An earlier step's `slopes` are tried first, on the feed-forward knots
        alone: what an offset does to the path changes slowly, and what a gain does changes fast."""
        tuned = self._descend(programs, at, present, budget, slopes)
        best, rows = tuned.outcome, programs.saturation
        if tuned.slopes is None or not best.residual[rows].any() or not budget.allows(0.0):
            return tuned
        # A saturated input has no gradient, so look again from just inside its bounds.
        inward = np.linalg.lstsq(
            tuned.slopes.residual[rows], -1.05 * best.residual[rows], rcond=1e-6
        )[0]
        inside = programs.evaluate(np.clip(best.z + inward, *programs.box), present)
        other = self._descend(programs, inside, present, budget, None)
        objective = Objective(programs, best, tuned.slopes, self.pull)
        better = other.outcome.finite and objective.merit(other.outcome) < objective.merit(best)
        return (other if better else tuned)._replace(iterations=tuned.iterations + other.iterations)

    def _descend(
        self,
        programs: Programs,
        at: Outcome,
        present: np.ndarray,
        budget: Budget,
        slopes: Slopes | None,
    ) -> Tuned:
        progress, iterations, seconds = Progress(at, self.radius, True), 0, 0.0
        if slopes is not None:
            progress = self._improve(programs, progress, slopes, present, budget, programs.gains)
            progress, iterations = progress._replace(radius=self.radius), 1
        limit = iterations + budget.iterations
        while progress.again and iterations < limit and budget.allows(seconds):
            began, iterations = time.perf_counter(), iterations + 1
            slopes = programs.differentiate(progress.best, present)
            if slopes is None:
                return Tuned(progress.best, Status.MODEL_FAILED, iterations)
            progress = self._improve(programs, progress, slopes, present, budget, 0)
            seconds = time.perf_counter() - began
        return conclude(progress.best, iterations, progress.solved)._replace(slopes=slopes)

    def _improve(
        self,
        programs: Programs,
        so_far: Progress,
        slopes: Slopes,
        present: np.ndarray,
        budget: Budget,
        frozen: int,
    ) -> Progress:
        """The best of a few trial steps on one set of slopes, the first `frozen` coordinates held."""
        best = at = so_far.best
        objective, radius = Objective(programs, at, slopes, self.pull), so_far.radius
        smooth, relative, cones = objective.smooth(at), objective.relative, slopes.cones(at)
        lowest = start = smooth + objective.violation(at)
        step = solve if cones is None else functools.partial(solve_conic, cones=cones)
        margins, corrected = at.margins, False
        for _ in range(_TRIALS):
            if not budget.allows(0.0):
                break
            # Aim a little inside, so that curvature does not carry the step out again.
            need = self.backoff - margins
            need[(margins >= 0) & (need > 0)] = 0.0
            lower = np.maximum(programs.box[0] - at.z, -radius)
            upper = np.minimum(programs.box[1] - at.z, radius)
            lower[:frozen] = upper[:frozen] = 0.0
            qp = Subproblem(
                objective.hessian, objective.gradient, slopes.jacobian, need, lower, upper
            )
            d, expected = step(qp), 0.0
            if d is None:
                d = step(qp, elastic=objective.elastic)
                if d is None:
                    return Progress(best, radius, bool(frozen), solved=best is not at)
                expected = objective.elastic.penalty(margins + slopes.jacobian @ d)
            change = float(d @ (objective.gradient + objective.hessian @ d / 2))
            gain = start - (smooth + change + expected)
            idle = gain <= self.tolerance * (relative + expected) + _FLOOR
            if idle and (expected or at.feasible):
                misled = corrected or bool(frozen) or best is not at  # so the last word is not said
                return Progress(
                    best, radius / (4 if corrected else 1), misled and not best.feasible
                )

            trial, length = programs.evaluate(at.z + d, present), float(np.abs(d).max())
            reached = objective.smooth(trial)
            merit = reached + objective.violation(trial) if trial.finite else np.inf
            if merit < lowest:
                best, lowest = trial, merit
            if trial.finite and not (trial.feasible or expected or corrected):
                # A second-order correction: the same slopes, about where the step really led.
                margins, corrected = trial.margins - slopes.jacobian @ d, True
            elif best is not at:
                surprising = abs(reached - smooth - change) > _SURPRISE * relative + _FLOOR
                hemmed = length > 0.99 * radius and gain > _SURPRISE * relative
                if start - lowest > gain / 2:
                    radius = min(2 * radius, self.radius)
                elif start - lowest < gain / 4:
                    radius = length / 2
                return Progress(
                    best, radius, budget.first or surprising or hemmed or not best.feasible
                )
            elif at.feasible and gain <= _SURPRISE * relative + 10 * _FLOOR and not budget.first:
                return Progress(at, radius, False)  # too little at stake to keep trying
            elif frozen:
                return Progress(at, radius, True)
            else:
                radius, margins, corrected = length / 4, at.margins, False
        return Progress(best, radius, budget.first or not best.feasible)
