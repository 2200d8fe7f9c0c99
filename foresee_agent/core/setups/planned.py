"""Setting up the tuner of the `planned` policy."""

import functools
from typing import Any

import numpy as np

from foresee_agent.config.settings import AgentSettings
from foresee_agent.core import stall
from foresee_agent.core.controller import State
from foresee_agent.core.report import Summary
from foresee_agent.core.setups import plans
from foresee_agent.core.setups.base import Models, Setup, to_solve
from foresee_agent.errors import ConfigError, under
from foresee_agent.models.learned import noise_gain
from foresee_agent.policies import planned
from foresee_agent.prediction.moments import square_root
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.costs import is_economic, is_kinked
from foresee_agent.problem.merging import merged
from foresee_agent.problem.rows import BACKOFF_SHARE
from foresee_agent.targets.regulator import Regulator
from foresee_agent.tuning.budget import Budget
from foresee_agent.tuning.grid import Grid
from foresee_agent.tuning.planned.options import Options
from foresee_agent.tuning.planned.strides import Strides
from foresee_agent.tuning.planned.system import Design, System
from foresee_agent.tuning.planned.tuner import Planned

DEFAULTS = {"iterations": 20, "first_iterations": 100, "tolerance": 1e-3, "smoothness": 0.0}
# The iterations beyond the usual are for smoothing.
_WITH_KINKS = {"iterations": 80, "first_iterations": 200}
_ROUNDING = 1e-6  # the share of a row's scale that is kept clear whatever the backoff


class PlannedSetup(Setup):
    def __init__(self, models: Models, settings: AgentSettings, rule: Rule) -> None:
        self._kinked = is_kinked(models.prior.problem)
        s: Any = settings.filled(DEFAULTS | (_WITH_KINKS if self._kinked else {}))
        with under("policy_config"):
            self._design = Design.parse(s.policy_config)
        if s.update != "sqp" or s.knots:
            message = "needs a policy with parameters of its own, such as 'linear', not 'planned'"
            raise ConfigError(message, "knots" if s.knots else "update")
        problem, weight = to_solve(merged(models.problem), s), 0.0
        if s.smoothness:
            regulator = Regulator(problem, models.model, s.steps)
            weight = s.smoothness * regulator.curvature(regulator.nominal)[1]
        super().__init__(models, s, problem, rule, weight)
        self.stall_period = 0 if is_economic(problem) else stall.period(s.steps)
        self.margin_names = plans.names(models.problem, self.lift)
        self.parameter_names = planned.parameter_names(s.steps, problem.n, problem.m)

    @functools.cached_property
    def tuner(self) -> Planned:
        s, lift, problem, model = self.settings, self.lift, self.lift.problem, self.models.model
        units = np.concatenate([np.zeros(0), *(c.units() for c in problem.constraints)])
        declared, options = lift.user_problem.constants_cov, Options()
        constants_sd = np.zeros(problem.k) if declared is None else np.sqrt(np.diag(declared))
        # With strides, `tune_every` counts stages, and the plan is followed through them.
        auto, strides = s.tune_every == "auto", Strides.of(s.strides)
        least = sum(s.strides[: 1 if auto else s.tune_every]) if strides else 1
        most = max(least, int(options.followed_share * s.steps)) if auto else least
        system = System(
            model=lift.model(model),
            rule=self.rule,
            grid=Grid(s.steps),
            strides=strides,
            kinked=self._kinked,
            modelled=lift.parts.modelled,
            backoff=(s.backoff or 0.0) * units,
            backoff_share=np.array(BACKOFF_SHARE if s.backoff is None else _ROUNDING),
            input_root=square_root(problem.R),
            terminal=np.array(s.terminal_cost, float),
            tune_every=np.array(1 if auto or strides else s.tune_every, float),
            intervals=np.array([least, most], float),
            constants_change=options.same_constant * constants_sd,
            # An estimate moves by its corrections, and not by the model's noise.
            noise_gain=noise_gain(model, problem.n) if lift.feedback is None else None,
            **plans.fields(problem, s),
            **self._design.model_dump(),
        )
        return Planned(system)

    @property
    def budget(self) -> Budget | None:
        return Budget.of(self.lift.problem, self.settings)

    def plan_summary(self, state: State, xp: Any) -> Summary:
        return self._summariser(state.findings, state.findings.schedule, xp)

    def planned_inputs(self, findings: Any) -> np.ndarray:
        return findings.schedule.inputs

    @functools.cached_property
    def _summariser(self) -> plans.Summariser:
        return plans.Summariser(self.tuner.system, self.lift.user_problem.n)
