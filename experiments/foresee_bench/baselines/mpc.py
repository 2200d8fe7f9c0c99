"""The built-in baselines: cautious (GP), nominal and linearised MPC."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from foresee_agent import Problem, Status
from foresee_agent.control.observations import read_step
from foresee_agent.control.settings import PredictiveSettings
from foresee_agent.learning.learner import Learner
from foresee_agent.problem.problem import input_span
from foresee_agent.problem.rows import aimed_bounds
from foresee_agent.problem.states import read_state, unbiased
from foresee_agent.tuning.chance import beta
from foresee_bench.baselines.interior_point import InteriorPoint
from foresee_bench.baselines.real_time import RealTimeIteration
from foresee_bench.baselines.stages import Buffered, Plan, Situation, Stages, drifting_numbers
from foresee_bench.baselines.tightening import Tightening


class MpcSettings(PredictiveSettings):
    solver: Literal["fatrop", "ipopt", "rti"] = "fatrop"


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
        plan = self._resting(x, stages) if self._plan is None else self._plan.shifted()
        # The tightening follows the last plan, so the first step needs rounds to have one.
        rounds = 1 if not first else 10 if self._settings.solver == "rti" else 1 + self.cautious
        for _ in range(rounds):
            plan.states[0] = x
            now, cov = self._situation(plan, step, stages)
            usable = np.isfinite(now.room).all() and self._defined(plan, now)
            solution = self._solver(plan, now) if usable else None
            if solution is not None and np.isfinite(
                solution.plan.states.sum() + solution.plan.inputs.sum()
            ):
                plan = solution.plan
        if solution is None:
            self.report = MpcReport(Status.MODEL_FAILED, "not_called", 0, plan.states.copy(), cov)
        else:
            safe = (
                Status.FEASIBLE
                if solution.slack <= max(self._settings.backoff, 1e-5)
                else Status.INFEASIBLE
            )
            status = safe if solution.solved else Status.SOLVER_FAILED
            self.report = MpcReport(
                status, solution.status, solution.iterations, plan.states.copy(), cov
            )
        action = np.clip(plan.inputs[0], *self._bounds)
        self._plan, self._step = plan, step + 1
        self._learner.acted(x, action, step)
        return action

    def _built(self) -> Stages:
        if self._stages is None:
            s, online = (
                self._settings,
                self._settings.online_learning and self._learner.gp is not None,
            )
            stages = Stages(
                self.problem, self._learner.model, s.horizon, s.terminal_cost, online, self.linear
            )
            self._solver = (
                RealTimeIteration(stages) if s.solver == "rti" else InteriorPoint(stages, s.solver)
            )
            self._tighten = Tightening(stages) if self.cautious else None
            self._beta = beta(s.chance, s.risk)
            self._bounds = aimed_bounds(self.problem, self._beta, s.backoff)
            self._span = np.minimum(input_span(self.problem), self._bounds[1] - self._bounds[0])
            self._stages, self._mean = stages, Buffered(stages.mean)
        return self._stages

    def _defined(self, plan: Plan, now: Situation) -> bool:
        """Whether the model has an answer here. FATROP may never return from a NaN."""
        return bool(
            np.isfinite(self._mean(now.state, plan.inputs[0], now.times[0], now.numbers)[0]).all()
        )

    def _resting(self, x: np.ndarray, stages: Stages) -> Plan:
        return Plan(np.tile(x, (stages.horizon + 1, 1)), np.tile(stages.trim, (stages.horizon, 1)))

    def _situation(
        self, plan: Plan, step: int, stages: Stages
    ) -> tuple[Situation, np.ndarray | None]:
        problem, ahead = self.problem, step + np.arange(stages.horizon + 1)
        index = np.minimum(ahead, len(problem.reference) - 1)
        references = np.concatenate((problem.reference[index], stages.final_reference[index[-1:]]))
        times, cov = ahead[:-1] * problem.dt, None
        room, inset = (
            np.full(stages.applies.shape, self._settings.backoff),
            np.zeros_like(plan.inputs),
        )
        lower, upper = self._bounds
        if self._tighten is not None:
            cov, rows, inputs = self._tighten(plan, times, self._numbers)
            room, inset = room + self._beta * rows, np.fmin(self._beta * inputs, 0.4 * self._span)
        inset = inset * (upper > lower)
        now = Situation(
            plan.states[0], references, times, self._numbers, room, lower + inset, upper - inset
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
