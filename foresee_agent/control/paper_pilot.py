"""Flying a policy under the paper's update rule, whose linear programs are solved outside the step."""

from typing import Any

import numpy as np

from foresee_agent.backends.packed import pack
from foresee_agent.control.parametric_pilot import ParametricPilot
from foresee_agent.tuning.parametric.forecast import Present
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.parametric.sqp import Findings


class PaperPilot(ParametricPilot):
    _programs: Programs | None = None

    def prepare(self) -> None:
        from foresee_agent.tuning.parametric.paper import PaperRule  # CVXPY is slow to import

        if self._programs is None:
            tuner = self._tuner
            self._programs = Programs(tuner.loop, self._settings.backend)
            self._update = PaperRule(
                self._programs, float(tuner.trust_radius), float(tuner.backoff)
            )

    def follow_model(self) -> None:
        if self._programs is not None:
            self._programs = self._programs.with_model(self._lift.model(self.learner.model))

    def _tune(self, present: Present, deadline: float) -> np.ndarray:
        s, programs, first = self._settings, self._programs, not present.has_last
        assert programs is not None
        z = np.zeros(programs.size) if self._z is None else self._tuner.shift @ self._z
        at = programs.evaluate(z, present)
        if not at.finite and z.any():  # the old parameters may have run off
            afresh = programs.evaluate(np.zeros_like(z), present)
            at = afresh if afresh.finite else at
        found: Any = Findings(at, at.finite, True, 0)
        if at.finite and (first or present.step % s.tune_every == 0 or not at.feasible):
            iterations = s.first_iterations if first else s.iterations
            found = self._update(programs, at, present, iterations, deadline)
        self._z, self._findings = found.outcome.z, pack(found)
        action = found.outcome.inputs[0]
        action = action if np.isfinite(action).all() else present.last_input
        return action.clip(*programs.loop.problem.input_bounds)
