"""The default update rule: a scaled trust-region SQP with Gauss-Newton curvature."""

import time

import numpy as np

from foresee_agent.tuning.programs import Outcome, Programs, Slopes
from foresee_agent.tuning.result import Budget, Status, Tuned, conclude, feasible
from foresee_agent.tuning.subproblem import Elastic, Subproblem, solve, solve_conic

_PRICE = 1e3  # of a unit of violation, in units of the objective
_TRIALS = 3  # steps tried on one linearisation
_SETTLED = 1e-4  # a relative gain below this is not worth a forecast
_SURPRISE = 0.02  # a relative error of the quadratic model above this asks for a new one
import os
_DAMPING = float(os.environ.get("DAMP", 0.02))  # curvature that Gauss-Newton misses in the gains


class Objective:
    """The merit near one linearisation: cost, a pull toward the nominal gains, and violation.

    Every term is relative to the present cost, so no setting depends on the cost's units, and the
    pull neither swamps the cost near the goal nor fades there.
    """

    def __init__(self, programs: Programs, at: Outcome, slopes: Slopes, pull: float) -> None:
        self._programs, self._at, gains = programs, at, programs.gains
        self.cost = max(at.cost, 0.0) + 1e-12
        self._pull = pull * self.cost
        self.unit = self.cost + 1e-3 * slopes.hessian.trace() / programs.size
        self.hessian, self.gradient = slopes.hessian / self.unit, slopes.gradient / self.unit
        diagonal = self.hessian.reshape(-1)[:: programs.size + 1]
        diagonal += 1e-6
        diagonal[:gains] += (pull + _DAMPING) * self.cost / self.unit
        self.gradient[:gains] += self._pull / self.unit * at.z[:gains]
        self._elastic: Elastic | None = None

    @property
    def elastic(self) -> Elastic:
        """Violated rows share a slack per step (Case 2). Rows that hold are dearer to give up, and
        the input bounds, which physics enforces, are dearest."""
        if self._elastic is None:
            steps = self._programs.loop.horizon + 1
            group = np.where(self._at.margins < 0, self._programs.step_of_row, steps)
            group[self._programs.is_input] = steps + 1
            self._elastic = Elastic(group, _PRICE * np.r_[np.ones(steps), steps, 10 * steps])
        return self._elastic

    def violation(self, margins: np.ndarray) -> float:
        return 0.0 if margins.min(initial=0.0) >= 0 else self.elastic.penalty(margins)

    def smooth(self, outcome: Outcome) -> float:
        gains = outcome.z[: self._programs.gains]
        return (outcome.cost + self._pull / 2 * (gains @ gains)) / self.unit

    def merit(self, outcome: Outcome) -> float:
        return self.smooth(outcome) + self.violation(outcome.margins) if outcome.finite else np.inf


class Sqp:
    """Takes a step only if the true forecast's merit falls."""

    def __init__(self, radius: float, pull: float, backoff: float) -> None:
        self._largest, self._pull, self._backoff = radius, pull, backoff

    def __call__(self, programs: Programs, z: np.ndarray, present: np.ndarray, budget: Budget) -> Tuned:
        radius, best, seconds = self._largest, None, 0.0
        for iteration in range(1, budget.iterations + 1):
            began = time.perf_counter()
            best, slopes = programs.differentiate(z, present)
            if slopes is None:
                return Tuned(best, Status.MODEL_FAILED, iteration)
            objective = Objective(programs, best, slopes, self._pull)
            step = self._improve(programs, best, slopes, objective, present, radius, budget)
            if step is None:
                return conclude(best, iteration, solved=False)
            best, radius, again = step
            z, seconds = best.z, time.perf_counter() - began
            if not again or not budget.allows(seconds):
                break
        assert best is not None
        return conclude(best, iteration)

    def _improve(
        self,
        programs: Programs,
        at: Outcome,
        slopes: Slopes,
        objective: Objective,
        present: np.ndarray,
        radius: float,
        budget: Budget,
    ) -> tuple[Outcome, float, bool] | None:
        """The best outcome of a few trials, the next radius, and whether to linearise again."""
        best, start = at, objective.merit(at)
        lowest, margins, corrected = start, at.margins, False
        relative = objective.cost / objective.unit
        for _ in range(_TRIALS):
            if not budget.allows(0.0):
                break
            # Aim a little inside, so that curvature does not carry the step out again.
            need = np.where(margins < 0, self._backoff, np.minimum(margins, self._backoff)) - margins
            lower = np.maximum(programs.box[0] - at.z, -radius)
            upper = np.minimum(programs.box[1] - at.z, radius)
            qp = Subproblem(objective.hessian, objective.gradient, slopes.jacobian, need, lower, upper)
            d = self._step(qp, slopes, None)
            if d is None:
                d = self._step(qp, slopes, objective.elastic)
            if d is None:
                return None if best is at else (best, radius, False)
            d = np.minimum(np.maximum(d, lower), upper)
            change = d @ (objective.gradient + objective.hessian @ d / 2)
            moved = slopes.jacobian @ d
            expected = objective.violation(margins + moved)
            gain = start - (objective.smooth(at) + change + expected)
            if gain <= _SETTLED * (relative + expected):
                return best, radius, best is not at and not feasible(best)

            trial = programs.evaluate(at.z + d, present)
            merit, length = objective.merit(trial), np.abs(d).max()
            if merit < lowest:
                best, lowest = trial, merit
            if trial.finite and expected == 0 and not feasible(trial) and not corrected:
                # A second-order correction: the same slopes, about where the step really led.
                margins, corrected = trial.margins - moved, True
            elif best is at:
                radius, margins, corrected = length / 4, at.margins, False
            else:
                surprise = abs(objective.smooth(trial) - objective.smooth(at) - change)
                hemmed = length > 0.99 * radius and gain > _SURPRISE * relative
                again = budget.first or hemmed or surprise > _SURPRISE * relative
                if start - lowest > gain / 2:
                    radius = min(2 * radius, self._largest)
                elif start - lowest < gain / 4:
                    radius = length / 2
                return best, radius, again or not feasible(best)
        return best, radius, budget.first or not feasible(best)

    @staticmethod
    def _step(qp: Subproblem, slopes: Slopes, elastic: Elastic | None) -> np.ndarray | None:
        return solve(qp, elastic) if slopes.cones is None else solve_conic(qp, slopes.cones, elastic)
