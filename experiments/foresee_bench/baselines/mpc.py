"""The built-in baselines: cautious (GP), nominal and linearised MPC."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from foresee_agent import Problem
from foresee_agent.core.episode import Runner
from foresee_agent.core.report import Estimate, of_true_state
from foresee_agent.core.setups.base import Setup
from foresee_agent.learning.learner import Learner
from foresee_agent.problem.rows import aimed
from foresee_agent.problem.states import Observe
from foresee_agent.tuning.chance import step_beta
from foresee_bench.baselines.aims import Aims
from foresee_bench.baselines.optimiser import Optimiser, Outcome
from foresee_bench.baselines.report import MpcReport, report_of
from foresee_bench.baselines.settings import WRONG_MODEL, MpcSettings, require_usable
from foresee_bench.baselines.stages import Plan, Stages, drifting_numbers


class NominalMpc:
    """MPC on the prior's mean, with constraints as they stand. It is built and used like an Agent."""

    cautious: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    learns: ClassVar[bool] = False
    _optimiser: Optimiser | None
    _plan: Plan | None
    _found: tuple[Optimiser, Outcome] | None  # what `report` is made from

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
        learner = Learner(problem, s, model, seed, observe)
        require_usable(s, self.cautious, problem)
        self._runner = self._runner_for(learner)

    @property
    def problem(self) -> Problem:
        return self._runner.setup.learner.problem

    def learn(self, source: Any) -> None:
        """This one keeps to the prior, and does nothing."""

    def reset(self) -> None:
        self._runner.restart()
        self._plan = self._found = None
        self._built()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        optimiser, runner = self._built(), self._runner
        runner.act(obs, info)
        now, stages = runner.findings, optimiser.stages
        numbers = drifting_numbers(runner.model) if stages.numbers else np.zeros(0)
        outcome = optimiser(self._plan, now, numbers)
        action = np.clip(outcome.plan.inputs[0], *stages.problem.input_bounds)
        runner.amend(action := runner.setup.lift.allowed(action, now.last_action))
        self._plan, self._found = outcome.plan, (optimiser, outcome)
        return action.copy()

    @property
    def report(self) -> MpcReport | None:
        """What the last `select_action` of this episode found."""
        if self._found is None:
            return None
        report = report_of(*self._found, self.problem.n)
        return of_true_state(report, self._runner.setup.lift, self._runner.seen)

    @property
    def estimate(self) -> Estimate | None:
        return self._runner.estimate

    def _defaults(self) -> dict[str, Any]:
        return {} if self.learns else dict(WRONG_MODEL)

    def _runner_for(self, learner: Learner) -> Runner:
        """The agent's own step gives the state, the model and the targets."""
        s = self._settings
        self._optimiser = self._plan = self._found = None
        runner = Runner(
            Setup(learner, s, aimed(learner.problem, step_beta(learner.problem, s), s.backoff))
        )
        runner.warns = self.learns  # the others are meant to run on a wrong model
        return runner

    def _built(self) -> Optimiser:
        if self._optimiser is None:
            s, setup = self._settings, self._runner.setup
            online, distances = setup.learner.online is not None, s.backoff is not None
            stages = Stages(
                setup.lift,
                setup.learner.model,
                s.horizon,
                distances,
                online,
                self.linear,
                s.compiled,
            )
            aims = Aims(stages, s.terminal_cost, s.backoff)
            self._optimiser = Optimiser(stages, aims, s, self.cautious)
            setup.program  # noqa: B018
        return self._optimiser


class LinearizedMpc(NominalMpc):
    """MPC on the prior, linearised once at the trim point."""

    linear = True


class CautiousMpc(NominalMpc):
    """GP-MPC after Hewing, Kabzan and Zeilinger (2019): the GP's mean in the dynamics, and
    constraints tightened by the propagated covariance."""

    cautious = learns = True

    @property
    def gp(self) -> Any:
        return self._runner.gp

    @property
    def validation(self) -> Any:
        return getattr(self._runner.setup.learner.gp, "validation", None)

    def learn(self, source: Any) -> None:
        before, learner = self._runner, copy.copy(self._runner.setup.learner)
        learner.learn(source)
        self._runner = self._runner_for(learner)
        self._runner.take_over(before)
