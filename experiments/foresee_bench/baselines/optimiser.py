"""One step's optimisation: tighten the constraints along a plan, and solve for a better one."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent import Status
from foresee_agent.internal import Present, even_risk, row_betas, step_beta
from foresee_bench.baselines.aims import Aims
from foresee_bench.baselines.covariance import ThroughCovariance
from foresee_bench.baselines.interior_point import InteriorPoint
from foresee_bench.baselines.real_time import RealTimeIteration
from foresee_bench.baselines.scaling import Guess, Scaling
from foresee_bench.baselines.settings import MpcSettings
from foresee_bench.baselines.stages import Plan, Situation, Solution, Stages
from foresee_bench.baselines.tightening import Tightening

_NO_SLACK = 5e-4  # of a margin's unit: its back-off, at most, and far above the solvers' tolerance


class Outcome(NamedTuple):
    status: Status
    plan: Plan
    now: Situation
    cov: np.ndarray | None
    solution: Solution | None  # None if the model had no answer


class Optimiser:
    def __init__(self, stages: Stages, aims: Aims, settings: MpcSettings, cautious: bool) -> None:
        self.stages, self.aims = stages, aims
        self._scaling = Scaling(stages, settings.terminal_cost)
        problem, rti = stages.problem, settings.solver == "rti"
        betas = row_betas(problem, settings.chance, settings.risk, even_risk(problem, settings))
        self._beta = betas[stages.sides] if betas.ndim else float(betas)
        self._input_beta = step_beta(problem, settings)
        self._optimised = settings.tightening == "optimised"

        def solver(stages: Stages) -> Any:
            return RealTimeIteration(stages) if rti else InteriorPoint(stages, settings.solver)

        self._solver: Any = (
            ThroughCovariance(stages, self._beta, solver) if self._optimised else solver(stages)
        )
        self._tighten = Tightening(stages) if cautious else None
        # The tightening follows the last plan, so the first step needs rounds to have one.
        self._first_rounds = 10 if rti else 1 + cautious
        self._starts = settings.starts
        self._error: Any = None  # the Present's `cov`

    def __call__(self, last: Plan | None, given: Present, numbers: np.ndarray) -> Outcome:
        """`last` is the plan of the step before, if there was one."""
        assert given.targets is not None
        state, times = np.asarray(given.state), given.stages.table()
        self.aims.move_to(given.targets)
        self._error = given.cov
        if last is not None:
            return self._improved(last.shifted(), state, times, numbers, 1)

        def solved_from(guess: Plan) -> Outcome:
            self.aims.start()
            self._scaling.start()
            return self._improved(guess, state, times, numbers, self._first_rounds)

        def rank(outcome: Outcome) -> tuple[bool, float]:
            status, *_, solution = outcome
            cost = solution.cost if solution is not None and solution.solved else np.inf
            return status != Status.FEASIBLE, cost

        outcomes = [solved_from(guess) for guess in self._guesses(state, times, numbers)]
        # Solved again, so that the next step takes its scales from this plan and no other.
        return solved_from(min(outcomes, key=rank).plan) if len(outcomes) > 1 else outcomes[0]

    def _guesses(self, state: np.ndarray, times: np.ndarray, numbers: np.ndarray) -> list[Plan]:
        """The trim, and then inputs that switch between their bounds once, at random steps."""
        H, trims, rng = self.stages.horizon, self.aims.trims, np.random.default_rng(0)
        lower, upper = (
            np.where(np.isfinite(b), b, trims) for b in self.stages.problem.input_bounds
        )
        guesses = [Plan(np.tile(state, (H + 1, 1)), trims)]
        for _ in range(self._starts - 1):
            early = np.arange(H)[:, None] < rng.integers(H, size=self.stages.m)
            inputs = np.where(early == (rng.random(self.stages.m) < 0.5), upper, lower)
            states = [state]
            for u, t in zip(inputs, times, strict=False):
                states.append(self.stages.mean_at(states[-1], u, t, numbers)[0])
            guesses.append(Plan(np.array(states), inputs))
        return guesses

    def _improved(
        self, plan: Plan, state: np.ndarray, times: np.ndarray, numbers: np.ndarray, rounds: int
    ) -> Outcome:
        for _ in range(rounds):
            plan.states[0] = state
            following = self.stages.mean_at(state, plan.inputs[0], times[0], numbers)[0]
            now, cov = self._situation(plan, following, times, numbers)
            usable = np.isfinite(now.needed).all() and np.isfinite(following).all()
            solution = self._solver(plan, now, *[cov] * self._optimised) if usable else None
            if solution is not None and np.isfinite(sum(part.sum() for part in solution.plan)):
                plan = solution.plan
        outcome = Outcome(Status.FEASIBLE, plan, now, cov, solution)
        status = self._status(outcome)
        if status == Status.FEASIBLE:
            self.aims.keep(now.spread[-1])
        self._scaling.keep(now.units if status == Status.FEASIBLE else None)
        return outcome._replace(status=status)

    def margins(self, outcome: Outcome) -> np.ndarray:
        """(horizon + 1, rows), along the plan, less what the noise needs."""
        (X, U), now = outcome.plan, outcome.now
        given = zip(X, np.concatenate((U, U[-1:])), now.times, strict=True)
        return np.array([self.stages.margins_at(*z, now.numbers)[0] for z in given]) - now.spread

    def _status(self, outcome: Outcome) -> Status:
        """A plan that uses up its back-off is still feasible."""
        if outcome.solution is None:
            return Status.MODEL_FAILED
        if not outcome.solution.solved:
            return Status.SOLVER_FAILED
        if outcome.solution.slack <= _NO_SLACK:
            return Status.FEASIBLE
        kept = self.margins(outcome) >= -_NO_SLACK * outcome.now.units.margins
        return Status.FEASIBLE if kept[self.stages.applies].all() else Status.INFEASIBLE

    def _situation(
        self, plan: Plan, following: np.ndarray, times: np.ndarray, numbers: np.ndarray
    ) -> tuple[Situation, np.ndarray | None]:
        problem, aims = self.stages.problem, self.aims
        cov, (lower, upper) = None, problem.input_bounds
        spread, tightening = np.zeros(self.stages.applies.shape), np.zeros_like(plan.inputs)
        if self._tighten is not None:
            cov, rows, inputs = self._tighten(plan, times, numbers, self._error)
            spread, tightening = (
                self._beta * rows,
                np.fmin(self._input_beta * inputs, 0.4 * (upper - lower)),
            )
        units = self._scaling(Guess(plan, following, times, numbers, spread, cov), aims.targets)
        needed = aims.needed(spread, units)
        now = Situation(
            plan.states[0],
            aims.targets.references,
            aims.trims,
            aims.end(plan.states[-1], times[-1], numbers, units),
            times,
            numbers,
            spread,
            needed - spread if self._optimised else needed,
            lower + tightening,
            upper - tightening,
            units,
        )
        return now, cov
