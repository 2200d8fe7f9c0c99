"""Setting up the tuner of a policy that has parameters of its own."""

import functools
from typing import Any

import numpy as np

from foresee_agent.backends.captured import Captured
from foresee_agent.config.settings import AgentSettings
from foresee_agent.core.controller import State
from foresee_agent.core.report import Summary
from foresee_agent.core.setups.base import Models, Setup, to_solve
from foresee_agent.errors import ConfigError
from foresee_agent.policies.base import Policy, held_policy
from foresee_agent.policies.catalog import Factory
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.policies.narrowed import Narrowed
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.costs import has_goal
from foresee_agent.problem.problem import refuse_soft
from foresee_agent.problem.rows import BACKOFF_SHARE
from foresee_agent.targets.regulator import Regulator
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.tuning.chance import even_risk
from foresee_agent.tuning.parametric import objective
from foresee_agent.tuning.parametric.assembly import check_policy, close_loop
from foresee_agent.tuning.parametric.outcome import margin_names, margin_table
from foresee_agent.tuning.parametric.sqp import Parametric

DEFAULTS = {"iterations": 3, "first_iterations": 20, "tolerance": 4e-3, "smoothness": 0.03}
_NUMBERS = "trust_radius pull tolerance first_iterations iterations tune_every relinearise_every"


class ParametricSetup(Setup):
    def __init__(
        self, models: Models, settings: AgentSettings, rule: Rule, factory: Factory
    ) -> None:
        s: Any = settings.filled(DEFAULTS)
        refuse_soft(models.problem, "a policy other than 'planned'")
        if s.tune_every == "auto" or s.steps > s.horizon:
            key = "stride" if s.steps > s.horizon else "tune_every"
            raise ConfigError(f"{getattr(s, key)} needs the 'planned' policy", key)
        problem = to_solve(models.problem, s)
        super().__init__(models, s, problem, rule)
        lift, self._regulator = self.lift, Regulator(problem, models.model, s.horizon)
        policy: Policy = factory(problem, self._regulator, **s.policy_config)
        policy = policy if isinstance(policy, Captured) else held_policy(policy)
        check_policy(policy, problem)
        knots = getattr(policy, "knots", 0) if s.knots is None else s.knots
        if lift.lifted is not None:
            policy = Narrowed(policy, problem.n)
            self._regulator = Regulator(lift.problem, lift.model(models.model), s.horizon)
        self._policy = FeedForward(policy, self._regulator, knots) if knots else policy
        self.parameter_names = self._policy.parameters.names
        if has_goal(problem):  # the regulator's steady state stands in for the origin
            self.unweighted = np.zeros(0, int)

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        if not has_goal(self.lift.user_problem):
            return super().targets(origin)
        regulator = self._regulator
        return TargetSchedule.of(
            self.lift.problem,
            self.lift.model(self.models.model),
            regulator.solver,
            regulator.targets,
            self.horizon,
        )

    @functools.cached_property
    def tuner(self) -> Parametric:
        s = self.settings
        loop = close_loop(
            self.lift.model(self.models.model),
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
        # Derivatives serve again only under the same model, or one with other offsets.
        return Parametric(
            objective.System.of(loop, s.update == "sqp", not s.online_learning, **numbers)
        )

    @functools.cached_property
    def margin_names(self) -> list[str]:  # type: ignore[override]
        return margin_names(self.tuner.system.loop)

    def planned_inputs(self, findings: Any) -> np.ndarray:
        return findings.outcome.inputs.clip(*self.lift.problem.input_bounds)

    def plan_summary(self, state: State, xp: Any) -> Summary:
        findings, loop, n = state.findings, self.tuner.system.loop, self.lift.user_problem.n
        at = findings.outcome
        theta, margins = loop.policy.parameters.decode(at.z, xp), margin_table(loop, at, xp)
        of_policy = margins[0, loop.rows.of_policy].min(initial=np.inf)
        arrays = theta, margins, at.mean[:, :n], at.cov[:, :n, :n]
        return Summary(findings.status(xp), findings.iterations, *arrays, at.cost, of_policy)
