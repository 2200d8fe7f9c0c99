"""Setting up the tuner of a policy that has parameters of its own."""

import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np

from foresee_agent.api import stored
from foresee_agent.backends.captured import Captured
from foresee_agent.config.settings import AgentSettings
from foresee_agent.core.controller import Now, Tuner
from foresee_agent.core.report import Report
from foresee_agent.core.setups.base import Setup
from foresee_agent.learning.learner import Learner
from foresee_agent.policies.base import Policy, held_policy
from foresee_agent.policies.catalog import Factory
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.policies.linear import retargeted
from foresee_agent.policies.narrowed import Narrowed
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.costs import has_goal
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import refuse_soft
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.targets.regulator import Regulator
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.tuning.chance import even_risk, step_beta
from foresee_agent.tuning.parametric import objective, sqp
from foresee_agent.tuning.parametric.assembly import check_policy, close_loop
from foresee_agent.tuning.parametric.forecast import Present
from foresee_agent.tuning.parametric.outcome import margin_names, margin_table
from foresee_agent.tuning.result import Status

DEFAULTS = {"iterations": 3, "first_iterations": 20, "tolerance": 4e-3, "smoothness": 0.03}
_NUMBERS = "trust_radius pull tolerance first_iterations iterations tune_every relinearise_every"


class Parametric(Tuner):
    code: ClassVar[Any] = sqp

    def posed(self, lift: Lift, model: Model, now: Now) -> tuple[objective.System, Present]:
        loop, (references, trims, centres, terminal) = self.data.loop, now.targets
        loop = dataclasses.replace(
            loop,
            model=lift.model(model),
            policy=retargeted(loop.policy, now.step, references, trims, centres),
            references=references,
            trims=trims,
            centres=terminal.centre[None],
            start=now.step,
        )
        present = Present(now.state, now.last_action, now.step, now.begun, now.constants)
        return dataclasses.replace(self.data, loop=loop), present


class ParametricSetup(Setup):
    keys = stored.PARAMETRIC

    def __init__(
        self, learner: Learner, settings: AgentSettings, rule: Rule, factory: Factory
    ) -> None:
        s: Any = settings.filled(DEFAULTS)
        refuse_soft(learner.problem, "a policy other than 'planned'")
        problem = aimed(learner.problem, step_beta(learner.problem, s), s.backoff)
        super().__init__(learner, s, problem, rule)
        lift, self._regulator = self.lift, Regulator(problem, learner.model, s.horizon)
        policy: Policy = factory(problem, self._regulator, **s.policy_config)
        policy = policy if isinstance(policy, Captured) else held_policy(policy)
        check_policy(policy, problem)
        knots = getattr(policy, "knots", 0) if s.knots is None else s.knots
        if lift.lifted is not None:
            policy = Narrowed(policy, problem.n)
            self._regulator = Regulator(lift.problem, lift.model(learner.model), s.horizon)
        self._policy = FeedForward(policy, self._regulator, knots) if knots else policy
        self.parameter_names = self._policy.parameters.names
        if has_goal(problem):
            self._free = np.zeros(0, int)  # the regulator's steady state stands in for the origin

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        if not has_goal(self.lift.user_problem):
            return super().targets(origin)
        regulator = self._regulator
        return TargetSchedule.of(
            self.lift.problem,
            self.lift.model(self.learner.model),
            regulator.solver,
            regulator.targets,
            self.horizon,
        )

    @functools.cached_property
    def sqp(self) -> Parametric:
        s = self.settings
        loop = close_loop(
            self.lift.model(self.learner.model),
            self._policy,
            self._regulator,
            rule=self.rule,
            form=s.chance,
            risk=s.risk,
            even=even_risk(self.lift.problem, s),
            backoff=s.backoff,
            terminal_cost=s.terminal_cost,
            smoothness=s.smoothness,
            exact=s.derivatives == "exact",
        )
        numbers = s.model_dump(include=set(_NUMBERS.split()))
        numbers["backoff"] = BACKOFF_SHARE if s.backoff is None else s.backoff
        # Derivatives serve again only under the same model.
        return Parametric(
            objective.System.of(loop, s.update == "sqp", not s.online_learning, **numbers)
        )

    @property
    def tuner(self) -> Tuner:
        return self.sqp

    @property
    def memory(self) -> Any:
        return sqp.WarmStart.blank(self.sqp.data)

    @functools.cached_property
    def findings(self) -> Any:
        return sqp.Findings.blank(self.sqp.data)

    def report(self, findings: Any, memory: Any) -> Report:
        at, loop, n = findings.outcome, self.sqp.data.loop, self.lift.user_problem.n
        theta, margins = loop.policy.parameters.decode(at.z, np), margin_table(loop, at)
        own = float(margins[0, loop.rows.of_policy].min(initial=np.inf))
        path, status = (at.mean[:, :n], at.cov[:, :n, :n]), list(Status)[findings.status(np)]
        report = Report(
            status, int(findings.iterations), theta, margins, *path, float(at.cost), own
        )
        return report.named(margin_names(loop))

    def required(self) -> dict[str, tuple[int, ...]]:
        return {"z": (len(self.parameter_names),)}
