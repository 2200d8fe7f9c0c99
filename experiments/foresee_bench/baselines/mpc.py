"""The built-in baselines: cautious (GP), nominal and linearised MPC."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from foresee_agent import Problem
from foresee_agent.internal import (
    APPLIED,
    WARNINGS,
    Episode,
    Estimate,
    Learner,
    Observe,
    Setup,
    of_true_state,
    to_solve,
)
from foresee_bench.baselines.aims import Aims
from foresee_bench.baselines.optimiser import Optimiser, Outcome
from foresee_bench.baselines.report import MpcReport, report_of
from foresee_bench.baselines.settings import WRONG_MODEL, MpcSettings, require_usable
from foresee_bench.baselines.stages import Plan, Stages


class NominalMpc:
    """MPC on the prior's mean, with constraints as they stand. It is built and used like an Agent."""

    cautious: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    learns: ClassVar[bool] = False
    _optimiser: Optimiser | None
    _plan: Plan | None
    _applied: np.ndarray | None = None  # the last action, which the step did not choose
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
        self._learner = Learner(problem, s, model, seed, observe)
        require_usable(s, self.cautious, problem)
        self._episode = Episode.of(self._setup_for(self._learner))

    @property
    def problem(self) -> Problem:
        return self._learner.problem

    def learn(self, source: Any, fit: Any = None) -> None:
        """This one keeps to the prior, and does nothing."""

    def reset(self) -> None:
        self._episode = Episode.of(self._episode.setup)
        self._plan = self._found = self._applied = None
        self._built()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        optimiser, info = self._built(), dict(info or {})
        if info.get(APPLIED, info.get("applied_action")) is None:
            info[APPLIED] = self._applied
        self._episode = episode = self._episode.advanced(obs, info, None, self._learner.read)[0]
        assert episode.last is not None
        now, stages = episode.last.findings, optimiser.stages
        outcome = optimiser(self._plan, now, stages.numbers_of(episode, now))
        action = np.clip(outcome.plan.inputs[0], *stages.problem.input_bounds)
        action = self._applied = episode.setup.lift.allowed(action, now.last_action)
        self._plan, self._found = outcome.plan, (optimiser, outcome)
        return action.copy()

    @property
    def report(self) -> MpcReport | None:
        """What the last `select_action` of this episode found."""
        if self._found is None or self._episode.last is None:
            return None
        report = report_of(*self._found, self.problem.n)
        estimates = self._episode.last.state.estimates
        return of_true_state(report, self.problem, estimates).named(report._names)

    @property
    def estimate(self) -> Estimate | None:
        return self._episode.last and self._episode.last.estimate

    def _defaults(self) -> dict[str, Any]:
        return {} if self.learns else dict(WRONG_MODEL)

    def _setup_for(self, learner: Learner) -> Setup:
        """The agent's own step gives the state, the model and the targets."""
        s = self._settings
        self._optimiser = self._plan = self._found = None
        setup = Setup(learner.models, s, to_solve(learner.problem, s))
        if not self.learns:  # they are meant to run on a wrong model
            setup.warned = WARNINGS
        return setup

    def _built(self) -> Optimiser:
        if self._optimiser is None:
            s, setup = self._settings, self._episode.setup
            stages = Stages(setup, s.backoff is not None, self.linear, s.compiled)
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
        return self._learner.gp_after(self._episode.update)

    @property
    def validation(self) -> Any:
        return getattr(self._learner.gp, "validation", None)

    def learn(self, source: Any, fit: Any = None) -> None:
        learner = copy.copy(self._learner)
        learner.learn(source, learner.to_fit(fit))
        self._learner, self._episode = learner, self._episode.under(self._setup_for(learner))
