"""Hewing, Kabzan and Zeilinger's constraint tightening, along the previous plan."""

import casadi as ca
import numpy as np

from foresee_bench.baselines.stages import Plan, Stages


def closed_loop(
    stages: Stages, x: ca.SX, u: ca.SX, t: ca.SX, w: ca.SX, cov: ca.SX, feedback: ca.SX
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The next covariance, the margins' variances, and the gain: a fixed LQR's, times `feedback`."""
    K = -feedback * ca.DM(stages.gain)

    def closed(values: ca.SX) -> ca.SX:
        return ca.jacobian(values, x) + ca.jacobian(values, u) @ K

    A, slope = closed(stages.mean(x, u, t, w)), closed(stages.margins(x, u, t, w))
    variances = ca.sum2((slope @ cov) * slope) + stages.variances(x, u, t, w)
    return ca.densify(A @ cov @ A.T + stages.cov(x, u, t, w)), ca.fmax(variances, 0), K


class Tightening:
    """Carries the covariance through the model's Jacobian."""

    def __init__(self, stages: Stages) -> None:
        x, u, t, w = stages.mean.sx_in()
        cov, feedback = ca.SX.sym("cov", stages.n, stages.n), ca.SX.sym("feedback")
        following, variances, K = closed_loop(stages, x, u, t, w, cov, feedback)
        inputs = ca.fmax(ca.sum2((K @ cov) * K), 0)
        results = [following, *(ca.densify(ca.sqrt(part)) for part in (variances, inputs))]
        stage = ca.Function("stage", [cov, x, u, t, w, feedback], results, {"cse": True})
        self._steps, self._start = stages.horizon + 1, stages.problem.observation_cov
        self._run = stages.buffered(stage.mapaccum(self._steps))
        self._feedback = np.arange(self._steps) > 0  # the first input is known, not fed back

    def __call__(
        self, plan: Plan, times: np.ndarray, numbers: np.ndarray, error: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state covariances, and the standard deviations of the margins and of the inputs.
        `error` is a further covariance of the first state's first entries."""
        steps, n = self._steps, len(self._start)
        start = self._start + (0.0 if error is None else np.pad(error, (0, n - len(error))))
        inputs = np.concatenate((plan.inputs, plan.inputs[-1:]))
        cov, rows, u = self._run(
            start, plan.states, inputs, times, np.tile(numbers, steps), self._feedback
        )
        cov = np.concatenate((start[None], cov.reshape(steps, n, n)[:-1]))
        return cov, rows.reshape(steps, -1), u.reshape(steps, -1)[:-1]
