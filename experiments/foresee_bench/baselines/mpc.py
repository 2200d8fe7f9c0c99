"""The built-in baselines: cautious (GP), nominal and linearised MPC."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from foresee_agent import ConfigError, Problem, Status
from foresee_agent.control.observations import read_step
from foresee_agent.control.settings import PredictiveSettings
from foresee_agent.learning.learner import Learner
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.problem.states import read_state, unbiased
from foresee_agent.tuning.chance import beta
from foresee_bench.baselines.bearings import Bearings
from foresee_bench.baselines.covariance import ThroughCovariance
from foresee_bench.baselines.interior_point import InteriorPoint
from foresee_bench.baselines.real_time import RealTimeIteration
from foresee_bench.baselines.stages import Buffered, Plan, Situation, Stages, drifting_numbers
from foresee_bench.baselines.tightening import Tightening


class MpcSettings(PredictiveSettings):
    solver: Literal["fatrop", "ipopt", "rti"] = "fatrop"
    tightening: Literal["lagged", "optimised"] = "lagged"


class MpcReport(NamedTuple):
    status: Status
    solver_status: str
    iterations: int
    mean: np.ndarray
    cov: np.ndarray | None


class NominalMpc:
    """MPC on the prior's mean, with constraints as they stand."""

    cautious: ClassVar[bool] = False
    linear: ClassVar[bool] = False

    def __init__(
        self, problem: Problem, *, model: Any = None, seed: int = 0, **settings: Any
    ) -> None:
        self.problem, self._settings = problem, MpcSettings.parse(settings)
        self._learner = Learner(problem, self._settings, model, seed)
        self._optimised = self._settings.tightening == "optimised"
        if self._optimised and not self.cautious:
            raise ConfigError("only cautious_mpc has a covariance to optimise", "tightening")
        self._stages: Stages | None = None
        self._plan: Plan | None = None
        self._step = 0
        self.report: MpcReport | None = None

    def reset(self) -> None:
        self._learner.forget_episode()
        self._plan, self._step, self.report = None, 0, None
        self._built()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        x, step = (
            unbiased(self.problem, read_state(obs, self.problem.n)),
            read_step(info, self._step),
        )
        stages = self._built()
        if self._learner.observe(x, step) or self._plan is None:
            self._numbers = drifting_numbers(self._learner.model) if stages.numbers else np.zeros(0)
        first = self._plan is None
        if first:
            self._bearings.start(x)
        plan = self._resting(x, step) if self._plan is None else self._plan.shifted()
        # The tightening follows the last plan, so the first step needs rounds to have one.
        rounds = 1 if not first else 10 if self._settings.solver == "rti" else 1 + self.cautious
        for _ in range(rounds):
            plan.states[0] = x
            now, cov = self._situation(plan, step, stages)
            usable = np.isfinite(now.room).all() and self._defined(plan, now)
            solution = self._solver(plan, now, *[cov] * self._optimised) if usable else None
            if solution is not None and np.isfinite(
                solution.plan.states.sum() + solution.plan.inputs.sum()
            ):
                plan = solution.plan
        if solution is None:
            self.report = MpcReport(Status.MODEL_FAILED, "not_called", 0, plan.states.copy(), cov)
        else:
            safe = (
                Status.FEASIBLE
                if solution.slack <= max(self._settings.backoff or BACKOFF_SHARE, 1e-5)
                else Status.INFEASIBLE
            )
            status = safe if solution.solved else Status.SOLVER_FAILED
            self.report = MpcReport(
                status, solution.status, solution.iterations, plan.states.copy(), cov
            )
        action = np.clip(plan.inputs[0], *stages.problem.input_bounds)
        self._plan, self._step = plan, step + 1
        self._learner.acted(x, action, step)
        return action

    def _built(self) -> Stages:
        if self._stages is None:
            s, learner = self._settings, self._learner
            self._beta, online = (
                beta(s.chance, s.risk),
                s.online_learning and learner.gp is not None,
            )
            problem = aimed(self.problem, self._beta, s.backoff)
            distances = s.backoff is not None
            stages = Stages(problem, learner.model, s.horizon, distances, online, self.linear)

            def solver(stages: Stages) -> Any:
                rti = s.solver == "rti"
                return RealTimeIteration(stages) if rti else InteriorPoint(stages, s.solver)

            self._solver = (
                ThroughCovariance(stages, self._beta, solver) if self._optimised else solver(stages)
            )
            self._tighten = Tightening(stages) if self.cautious else None
            self._bearings = Bearings(stages, s.terminal_cost)
            self._stages, self._mean = stages, Buffered(stages.mean)
        return self._stages

    def _defined(self, plan: Plan, now: Situation) -> bool:
        """Whether the model has an answer here. FATROP may never return from a NaN."""
        return bool(
            np.isfinite(self._mean(now.state, plan.inputs[0], now.times[0], now.numbers)[0]).all()
        )

    def _resting(self, x: np.ndarray, step: int) -> Plan:
        trims = self._bearings.trims(step)
        return Plan(np.tile(x, (len(trims) + 1, 1)), trims)

    def _situation(
        self, plan: Plan, step: int, stages: Stages
    ) -> tuple[Situation, np.ndarray | None]:
        problem, ahead = stages.problem, step + np.arange(stages.horizon + 1)
        references = problem.reference[np.clip(ahead, 0, len(problem.reference) - 1)]
        times, cov, (lower, upper) = ahead[:-1] * problem.dt, None, problem.input_bounds
        spread, inset = np.zeros(stages.applies.shape), np.zeros_like(plan.inputs)
        if self._tighten is not None:
            cov, rows, inputs = self._tighten(plan, times, self._numbers)
            spread, inset = self._beta * rows, np.fmin(self._beta * inputs, 0.4 * (upper - lower))
        if self._settings.backoff is not None:
            room = spread + self._settings.backoff
        else:  # as for the agent: a spread that already gives this room needs no more
            extent = self._bearings.extent(plan.states[0], step, self._numbers)
            room = np.maximum(spread, BACKOFF_SHARE * extent)
        now = Situation(
            plan.states[0],
            references,
            self._bearings.trims(step),
            self._bearings.end(plan.states[-1], step, self._numbers),
            times,
            self._numbers,
            room - spread if self._optimised else room,
            lower + inset,
            upper - inset,
        )
        return now, cov


class LinearizedMpc(NominalMpc):
    """MPC on the prior, linearised once at the trim point."""

    linear = True


class CautiousMpc(NominalMpc):
    """GP-MPC after Hewing, Kabzan and Zeilinger (2019): the GP's mean in the dynamics, and
    constraints tightened by the propagated covariance."""

    cautious = True

    @property
    def gp(self) -> Any:
        return self._learner.gp

    def learn(self, source: Any) -> None:
        self._learner.learn(source)
        self._stages = None
