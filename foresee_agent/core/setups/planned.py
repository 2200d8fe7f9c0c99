"""Setting up the tuner of the `planned` policy."""

import dataclasses
import functools
from typing import Any, ClassVar

from foresee_agent.api import stored
from foresee_agent.config.settings import AgentSettings
from foresee_agent.core.controller import Now, Tuner
from foresee_agent.core.report import Report
from foresee_agent.core.setups import plans
from foresee_agent.core.setups.base import Setup
from foresee_agent.errors import ConfigError, under
from foresee_agent.learning.learner import Learner
from foresee_agent.models.learned import noise_gain
from foresee_agent.policies import planned
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.problem.worst import row_names
from foresee_agent.targets.regulator import Regulator
from foresee_agent.tuning.budget import Budget
from foresee_agent.tuning.chance import even_risk, step_beta
from foresee_agent.tuning.planned import step
from foresee_agent.tuning.planned.system import Design, Present, System
from foresee_agent.tuning.planned.warm_start import WarmStart

DEFAULTS = {"iterations": 20, "first_iterations": 100, "tolerance": 1e-3, "smoothness": 0.0}
_ROUNDING = 1e-6  # the share of a row's scale that is kept clear whatever the backoff


class Planned(Tuner):
    code: ClassVar[Any] = step

    def posed(self, lift: Lift, model: Model, now: Now) -> tuple[System, Present]:
        system = dataclasses.replace(
            self.data, model=lift.model(model), beta=now.beta_or(self.data)
        )
        return system, Present(now.state, now.step, now.constants, now.targets)


class PlannedSetup(Setup):
    keys = stored.PLANNED

    def __init__(self, learner: Learner, settings: AgentSettings, rule: Rule) -> None:
        s: Any = settings.filled(DEFAULTS)
        with under("policy_config"):
            self._design = Design.parse(s.policy_config)
        if s.update != "sqp" or s.knots:
            message = "needs a policy with parameters of its own, such as 'linear', not 'planned'"
            raise ConfigError(message, "knots" if s.knots else "update")
        problem, weight = aimed(learner.problem, step_beta(learner.problem, s), s.backoff), 0.0
        if s.smoothness:
            regulator = Regulator(problem, learner.model, s.horizon)
            weight = s.smoothness * regulator.curvature(regulator.nominal)[1]
        super().__init__(learner, s, problem, rule, weight)
        self._names = row_names(self.lift.problem.constraints)
        self.parameter_names = planned.parameter_names(s.horizon, problem.n, problem.m)

    @functools.cached_property
    def tuner(self) -> Planned:
        s, lift = self.settings, self.lift
        numbers = {
            "backoff_share": BACKOFF_SHARE if s.backoff is None else _ROUNDING,
            "terminal": s.terminal_cost,
            "tune_every": s.tune_every,
        }
        fields = plans.planned_fields(lift.problem, s, numbers, even_risk(lift.problem, s))
        fields |= self._design.model_dump()
        model = lift.model(self.learner.model)
        if lift.feedback is None:  # an estimate moves by its corrections, and not by this noise
            fields["noise_gain"] = noise_gain(self.learner.model, lift.problem.n)
        return Planned(System(model=model, rule=self.rule, horizon=s.horizon, **fields))

    @property
    def budget(self) -> Budget | None:
        return Budget.of(self.lift.problem, self.settings)

    @property
    def memory(self) -> WarmStart:
        return WarmStart.blank(
            self.horizon, self.lift.problem.n, self.lift.user_problem.m, len(self._names)
        )

    @functools.cached_property
    def findings(self) -> step.Findings:
        return step.Findings.blank(self.horizon, self.lift.problem.n, len(self._names))

    def report(self, findings: step.Findings, memory: WarmStart) -> Report:
        report = plans.report(self.tuner.data, findings, memory.schedule, self.lift.user_problem.n)
        return report.named(self._names)

    def required(self) -> dict[str, tuple[int, ...]]:
        return {
            k: a.shape
            for k, a in stored.named(self.memory, self.keys).items()
            if k in stored.LASTING
        }
