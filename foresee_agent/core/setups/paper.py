"""The paper's update rule, whose linear programs are solved outside the step."""

import functools
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.backends.packed import pack
from foresee_agent.core.controller import Tuner
from foresee_agent.core.episode import Runner
from foresee_agent.core.report import Report, of_true_state
from foresee_agent.core.setups.base import Setup
from foresee_agent.core.setups.parametric import ParametricSetup
from foresee_agent.core.stepper import Stepper
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.parametric.sqp import Findings


class PaperSetup(ParametricSetup):
    tuner = Tuner()  # type: ignore[assignment]
    findings = Setup.findings

    @functools.cached_property
    def program(self) -> Stepper:
        from foresee_agent.tuning.parametric.paper import PaperRule  # CVXPY is slow to import

        data = self.sqp.posed(self.lift, self.learner.model, self.findings)[0]
        self.programs = Programs(data.loop, self.settings.backend)
        self.update = PaperRule(self.programs, float(data.trust_radius), float(data.backoff))
        return super().program


class PaperRunner(Runner):
    setup: PaperSetup

    def act(self, obs: Any, info: Mapping[str, Any] | None, request: Any = None) -> np.ndarray:
        deadline, setup, s = time.perf_counter() + self.deadline, self.setup, self.setup.settings
        super().act(obs, info)
        state, now = self.state, self.findings
        data, present = setup.sqp.posed(setup.lift, self.model, now)
        programs, z, first = (
            setup.programs.on(data.loop),
            data.shift @ state.memory.z,
            not now.begun,
        )
        at = programs.evaluate(z, present)
        if not at.finite and z.any():  # the old parameters may have diverged
            afresh = programs.evaluate(np.zeros_like(z), present)
            at = afresh if afresh.finite else at
        found: Any = Findings(at, at.finite, True, 0)
        if at.finite and (first or now.step % s.tune_every == 0 or not at.feasible):
            iterations = s.first_iterations if first else s.iterations
            found = setup.update(programs, at, present, iterations, deadline)
        action = found.outcome.inputs[0]
        action = action if np.isfinite(action).all() else now.last_action
        action = setup.lift.allowed(action.clip(*setup.lift.problem.input_bounds), now.last_action)
        self._state = pack(
            state._replace(action=action, memory=state.memory._replace(z=found.outcome.z))
        )
        report = of_true_state(setup.report(found, None), setup.lift, self.seen)
        self._report = report.flagged(state.mismatch.raised)
        return action

    def report(self) -> Report | None:
        return self._report
