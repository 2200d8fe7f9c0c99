"""Hewing, Kabzan and Zeilinger's constraint tightening, along the previous plan."""

import casadi as ca
import numpy as np

from foresee_bench.baselines.stages import Buffered, Plan, Stages


class Tightening:
    """Carries the covariance through the model's Jacobian under a fixed LQR gain."""

    def __init__(self, stages: Stages) -> None:
        n, regulator = stages.n, stages.regulator
        x, u, t, w = stages.mean.sx_in()
        cov, feedback = ca.SX.sym("cov", n, n), ca.SX.sym("feedback")
        K = -feedback * ca.DM(regulator.gain(regulator.nominal))

        def closed(values: ca.SX) -> ca.SX:
            return ca.jacobian(values, x) + ca.jacobian(values, u) @ K

        def sd(slope: ca.SX, own: ca.SX | float = 0.0) -> ca.SX:
            return ca.densify(ca.sqrt(ca.fmax(ca.sum2((slope @ cov) * slope) + own, 0)))

        A = closed(stages.mean(x, u, t, w))
        following = ca.densify(A @ cov @ A.T + stages.cov(x, u, t, w))
        rows = sd(closed(stages.margins(x, u, t, w)), stages.variances(x, u, t, w))
        results = [following, rows, sd(K)]
        stage = ca.Function("stage", [cov, x, u, t, w, feedback], results, {"cse": True})
        self._steps, self._start = stages.horizon + 1, stages.problem.observation_cov
        self._run = Buffered(stage.mapaccum(self._steps))
        self._feedback = np.arange(self._steps) > 0  # the first input is known, not fed back

    def __call__(
        self, plan: Plan, times: np.ndarray, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state covariances, and the standard deviations of the margins and of the inputs."""
        steps, n = self._steps, len(self._start)
        inputs, times = (np.concatenate((a, a[-1:])) for a in (plan.inputs, times))
        cov, rows, u = self._run(
            self._start, plan.states, inputs, times, np.tile(numbers, steps), self._feedback
        )
        cov = np.concatenate((self._start[None], cov.reshape(steps, n, n)[:-1]))
        return cov, rows.reshape(steps, -1), u.reshape(steps, -1)[:-1]
