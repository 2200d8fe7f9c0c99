"""The built-in baselines: cautious (GP), nominal and linearised MPC."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from foresee_agent import ConfigError, Problem, Status
from foresee_agent.control.observations import read_step
from foresee_agent.control.settings import PredictiveSettings
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.navigator import Navigator
from foresee_agent.problem.clock import Outlook, clocks
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.problem.states import Observe, read_state, unbiased
from foresee_agent.problem.worst import HasWorst, row_names
from foresee_agent.tuning.chance import beta
from foresee_bench.baselines.bearings import Bearings
from foresee_bench.baselines.covariance import ThroughCovariance
from foresee_bench.baselines.interior_point import InteriorPoint
from foresee_bench.baselines.real_time import RealTimeIteration
from foresee_bench.baselines.stages import Buffered, Plan, Situation, Stages, drifting_numbers
from foresee_bench.baselines.tightening import Tightening

WRONG_MODEL = {"terminal_cost": False}  # one from a model that was never corrected does harm


class MpcSettings(PredictiveSettings):
    solver: Literal["fatrop", "ipopt", "rti"] = "fatrop"
    tightening: Literal["lagged", "optimised"] = "lagged"


class _MpcReport(NamedTuple):
    status: Status
    solver_status: str
    iterations: int
    mean: np.ndarray
    cov: np.ndarray | None
    margins: np.ndarray


class MpcReport(_MpcReport, HasWorst):
    """What an MPC expected when it last acted."""


class NominalMpc:
    """MPC on the prior's mean, with constraints as they stand. It is built and used like an Agent."""

    cautious: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    learns: ClassVar[bool] = False
    _step: int
    _outlook: Outlook
    _plan: Plan | None
    _last: np.ndarray | None
    _found: Any  # what `report` is made from
    _solver: Any

    def __init__(
        self,
        problem: Problem,
        *,
        model: Any = None,
        seed: int = 0,
        observe: Observe | None = None,
        **settings: Any,
    ) -> None:
        s = self._settings = MpcSettings.parse(self._defaults() | settings)
        if not self.learns:
            s = s.model_copy(update={"online_learning": s.online_learning and model is not None})
        self._learner = Learner(problem, s, model, seed, observe)
        self._optimised = s.tightening == "optimised"
        if self._optimised and not self.cautious:
            raise ConfigError("only cautious_mpc has a covariance to optimise", "tightening")
        if self._optimised and s.solver == "fatrop":
            raise ConfigError(
                "expected ipopt or rti, since FATROP can hang on this problem", "solver"
            )
        self._beta = beta(s.chance, s.risk)
        self._lift = Lift(aimed(problem, self._beta, s.backoff))
        self._stages: Stages | None = None
        self._start_episode()

    @property
    def problem(self) -> Problem:
        return self._learner.problem

    def learn(self, source: Any) -> None:
        """This one keeps to the prior, and does nothing."""

    def reset(self) -> None:
        self._learner.forget_episode()
        self._start_episode()
        self._built()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        problem, learner = self.problem, self._learner
        x, step = (
            unbiased(problem, read_state(obs, problem.n, learner.read)),
            read_step(info, self._step),
        )
        self._outlook = self._outlook.told(info, step)
        constants, stages = self._outlook.ahead(step, self._settings.horizon), self._built()
        bearings, first = self._bearings, self._plan is None
        if learner.observe(x, step) or first:
            self._numbers = drifting_numbers(learner.model) if stages.numbers else np.zeros(0)
        if first:
            bearings.start(x)
        bearings.move_to(step, constants, learner.change, problem.n)
        last = bearings.first_input if self._last is None else self._last
        state, times = self._lift.state(x, last), clocks(step, problem.dt, constants, np)
        if self._plan is None:
            plan = Plan(np.tile(state, (stages.horizon + 1, 1)), bearings.trims)
        else:
            plan = self._plan.shifted()
        # The tightening follows the last plan, so the first step needs rounds to have one.
        rounds = 1 if not first else 10 if self._settings.solver == "rti" else 1 + self.cautious
        for _ in range(rounds):
            plan.states[0] = state
            now, cov = self._situation(plan, step, times, stages)
            usable = np.isfinite(now.room).all() and self._defined(plan, now)
            solution = self._solver(plan, now, *[cov] * self._optimised) if usable else None
            if solution is not None and np.isfinite(sum(part.sum() for part in solution.plan)):
                plan = solution.plan
        action = self._lift.allowed(np.clip(plan.inputs[0], *stages.problem.input_bounds), last)
        self._plan, self._last, self._step = plan, action, step + 1
        self._found = stages, plan, now, cov, solution
        learner.acted(x, action, step, constants[0])
        return action.copy()

    @property
    def report(self) -> MpcReport | None:
        """What the last `select_action` of this episode found."""
        if self._found is None:
            return None
        (stages, plan, now, cov, solution), n = self._found, self.problem.n
        verdict: tuple[Status, str, int] = Status.MODEL_FAILED, "not_called", 0
        if solution is not None:
            safe = solution.slack <= max(self._settings.backoff or BACKOFF_SHARE, 1e-5)
            status = Status.FEASIBLE if safe else Status.INFEASIBLE
            status = status if solution.solved else Status.SOLVER_FAILED
            verdict = status, solution.status, solution.iterations
        inputs = np.concatenate((plan.inputs, plan.inputs[-1:]))
        given = zip(plan.states, inputs, now.times, strict=True)
        room = np.array([self._margins(*stage, now.numbers)[0] for stage in given])
        path = plan.states[:, :n].copy(), None if cov is None else cov[:, :n, :n]
        report = MpcReport(*verdict, *path, stages.nearest(room - now.spread))
        return report.named(row_names(stages.problem.constraints))

    def _defaults(self) -> dict[str, Any]:
        return {} if self.learns else dict(WRONG_MODEL)

    def _start_episode(self) -> None:
        self._step, self._outlook = 0, Outlook.nominal(self.problem.constants)
        self._plan = self._last = self._found = None

    def _built(self) -> Stages:
        if self._stages is None:
            s, learner, lift = self._settings, self._learner, self._lift
            online, distances = s.online_learning and learner.gp is not None, s.backoff is not None
            stages = Stages(lift, learner.model, s.horizon, distances, online, self.linear)

            def solver(stages: Stages) -> Any:
                rti = s.solver == "rti"
                return RealTimeIteration(stages) if rti else InteriorPoint(stages, s.solver)

            self._solver = (
                ThroughCovariance(stages, self._beta, solver) if self._optimised else solver(stages)
            )
            self._tighten = Tightening(stages) if self.cautious else None
            navigator = Navigator(lift.problem, lift.model(learner.fitted_model), s.horizon)
            self._bearings = Bearings(stages, navigator, s.terminal_cost)
            self._mean, self._margins = Buffered(stages.mean), Buffered(stages.margins)
            self._stages = stages
        return self._stages

    def _defined(self, plan: Plan, now: Situation) -> bool:
        """Whether the model has an answer here. FATROP may never return from a NaN."""
        return bool(
            np.isfinite(self._mean(now.state, plan.inputs[0], now.times[0], now.numbers)[0]).all()
        )

    def _situation(
        self, plan: Plan, step: int, times: np.ndarray, stages: Stages
    ) -> tuple[Situation, np.ndarray | None]:
        problem, bearings, numbers = stages.problem, self._bearings, self._numbers
        references = problem.reference.take(step + np.arange(len(times)), axis=0, mode="clip")
        cov, (lower, upper) = None, problem.input_bounds
        spread, inset = np.zeros(stages.applies.shape), np.zeros_like(plan.inputs)
        if self._tighten is not None:
            cov, rows, inputs = self._tighten(plan, times, numbers)
            spread, inset = self._beta * rows, np.fmin(self._beta * inputs, 0.4 * (upper - lower))
        if self._settings.backoff is not None:
            room = spread + self._settings.backoff
        else:  # as for the agent: a spread that already gives this room needs no more
            room = np.maximum(
                spread, BACKOFF_SHARE * bearings.extent(plan.states[0], times[0], numbers)
            )
        now = Situation(
            plan.states[0],
            references,
            bearings.trims,
            bearings.end(plan.states[-1], times[-1], numbers),
            times,
            numbers,
            spread,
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

    cautious = learns = True

    @property
    def gp(self) -> Any:
        return self._learner.gp

    def learn(self, source: Any) -> None:
        self._learner.learn(source)
        self._stages = self._plan = None
