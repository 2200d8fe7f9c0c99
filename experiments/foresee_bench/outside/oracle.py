"""PC-Gym's NMPC oracle, for the tasks in `processes`."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent import Problem
from foresee_bench.outside.processes import Setting, pcgym
from foresee_bench.outside.solver_report import report_of

_FIRST_SOLVES = 4  # each from the last one's input, since the first input is charged no change


class Oracle:
    """It has the true model, and the task's cost and limits.

    Args:
        process: The name of the task's process.
        horizon: The steps that it predicts.
        sensors: Whether it reads the noisy sensors, which is our variant. Otherwise it knows the
            true state, as in PC-Gym, from its own copy of the plant.
        gain: With `sensors`, the share of each prediction's error that corrects its estimate.
        backoff: How far below each limit it aims, in that state's units.
    """

    def __init__(
        self,
        problem: Problem,
        process: str,
        horizon: int = 10,
        sensors: bool = False,
        gain: float = 1.0,
        backoff: float = 0.0,
    ) -> None:
        s = self._setting = Setting(process)
        weights = {"N": horizon, "Q": np.diag(s.error_weights), "R": np.diag(s.change_weights)}
        parameters = s.parameters()
        for limits in parameters.get("constraints", {}).values():
            limits[0] -= backoff
        oracle = pcgym.oracle.oracle(pcgym.make_env, parameters, weights)
        oracle.R_sym = ca.DM.zeros(problem.m, problem.m)  # or R would weigh the inputs as well
        self._mpc, self._copy = oracle.setup_mpc()
        # PC-Gym looks up the set point of the step before, and gives NumPy 2.4 a time that it
        # refuses. Here the oracle gets the present set point, as the other controllers do.
        for part in (self._mpc, self._copy):
            part.p_fun = lambda _, find=part.p_fun: find((self._count + 1.5) * s.dt)
        self._gain = gain if sensors else 0.0
        self.reset()

    def reset(self) -> None:
        p = self._setting.process
        self._count, self._state = 0, np.array(p.start)
        self._mpc.reset_history()
        self._copy.reset_history()
        self._mpc.x0, self._mpc.u0 = self._state, np.mean(p.inputs, axis=0)
        self._copy.x0 = self._state
        self._mpc.set_initial_guess()

    def select_action(self, obs: np.ndarray, info: Mapping[str, Any] | None = None) -> np.ndarray:
        self._copy.x0 = state = self._state + self._gain * (np.ravel(obs) - self._state)
        for _ in range(1 if self._count else _FIRST_SOLVES):
            action = self._mpc.make_step(state)
        self.report = report_of(self._mpc)
        if self._gain < 1:
            self._state = self._copy.make_step(action).ravel()
        self._count += 1
        return action.ravel()
