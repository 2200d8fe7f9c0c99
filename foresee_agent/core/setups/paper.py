"""The paper's update rule, whose linear programs are solved outside the step."""

import functools
from typing import Any

import numpy as np

from foresee_agent.backends.packed import example_of, pack, unpack
from foresee_agent.core.setups.parametric import ParametricSetup
from foresee_agent.core.stepper import Stepper
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.parametric.sqp import Findings


class PaperSetup(ParametricSetup):
    @functools.cached_property
    def program(self) -> Stepper:
        return _PaperStepper(self)


class _PaperStepper(Stepper):
    def __init__(self, setup: PaperSetup) -> None:
        from foresee_agent.tuning.parametric.paper import PaperRule  # CVXPY is slow to import

        state, s = example_of(setup.controller.estimate, *setup.blank), setup.settings
        self._setup, self._outcome = setup, (state.present, state.estimates)
        model = setup.controller.model_for(state.belief, state.present.disturbance)
        system = setup.tuner.posed(setup.lift, model, state.present)
        self._forecasts = Programs(system.loop, s.backend)
        self._update = PaperRule(self._forecasts, float(system.trust_radius), float(system.backoff))
        results = setup.blank[0], state.action, self._outcome
        super().__init__(setup.controller, results, s.backend, plans=False, timed=False)

    def __call__(self, deadline: float, *arguments: Any) -> Any:
        setup, s = self._setup, self._setup.settings
        state, _, outcome = super().__call__(deadline, *arguments)
        state, (now, estimates) = unpack(state, setup.blank[0]), unpack(outcome, self._outcome)
        model = setup.controller.model_for(state.belief, now.disturbance)
        system = setup.tuner.posed(setup.lift, model, now)
        programs, z = self._forecasts.on(system.loop), system.shift @ state.warm_start.z
        at = programs.evaluate(z, now)
        if not at.finite and z.any():  # the old parameters may have diverged
            afresh = programs.evaluate(np.zeros_like(z), now)
            at = afresh if afresh.finite else at
        findings = Findings(at, at.finite, True, 0)
        if at.finite and (not now.begun or now.step % s.tune_every == 0 or not at.feasible):
            iterations = s.iterations if now.begun else s.first_iterations
            findings = self._update(programs, at, now, iterations, deadline)
        action = findings.outcome.inputs[0]
        action = action if np.isfinite(action).all() else now.last_action
        action = setup.lift.allowed(action.clip(*setup.lift.problem.input_bounds), now.last_action)
        warm_start = state.warm_start._replace(z=findings.outcome.z)
        state = state._replace(action=action, warm_start=warm_start)
        return pack(state), action, pack((findings, estimates))
