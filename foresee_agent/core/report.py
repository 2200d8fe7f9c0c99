"""What a controller says of its last step."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.core.controller import Last, Seen
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.worst import HasWorst
from foresee_agent.tuning.result import Status


class _Report(NamedTuple):
    status: Status
    iterations: int
    parameters: np.ndarray  # named by Agent.parameter_names
    margins: np.ndarray  # (steps, constrained values); safe at >= 0, inf where none applies
    mean: np.ndarray  # (steps, n)
    cov: np.ndarray  # (steps, n, n)
    cost: float
    policy_margin: float  # the least of the policy's own, for this action; inf if it has none


class Report(_Report, HasWorst):
    """What the agent expected when it last acted, with a row for now and for each step of the problem's
    delay and of the horizon.

    Attributes:
        model_mismatch: Whether most of the recent observations fell outside what the model predicted.
            The rest of the report is then not to be trusted. It is no field of the tuple.
        risk_left: What the rest of the episode may still use of `episode_risk`, or None without one.
            Nor is this a field.
    """

    model_mismatch = False
    risk_left: float | None = None

    def flagged(self, mismatch: Any, risk_left: float | None = None) -> "Report":
        self.model_mismatch, self.risk_left = bool(mismatch), risk_left
        return self

    def __repr__(self) -> str:
        more = f"model_mismatch={self.model_mismatch}, risk_left={self.risk_left}"
        return f"{super().__repr__()[:-1]}, {more})"


class Estimate(NamedTuple):
    """What the controller believed when it last acted."""

    mean: np.ndarray  # (n,), of the state
    cov: np.ndarray  # (n, n)
    constants: np.ndarray  # (k,)
    constants_cov: np.ndarray  # (k, k)


def estimate_of(lift: Lift, seen: Seen, last: Last) -> Estimate:
    own, k = lift.user_problem, lift.user_problem.k
    cov, spread = (
        own.observation_cov,
        np.zeros((k, k)) if own.constants_cov is None else own.constants_cov,
    )
    if seen.path is not None:
        cov, spread = (
            seen.path.cov[0, : own.n, : own.n],
            seen.path.cov[0, -k:, -k:] if own.uncertain else spread,
        )
    return Estimate(last.state[: own.n], cov, last.constants, spread)


def of_true_state(report: Any, lift: Lift, seen: Seen) -> Any:
    """A tuner's report is of the estimate, from when its first action takes effect. This one is of the
    true state, with a row for each step from now."""
    if lift.feedback is None or seen.path is None:
        return report
    own, n = lift.user_problem, lift.user_problem.n
    roots = lift.feedback.roots(seen.constants)[:, :n]
    errors, changes = roots @ roots.swapaxes(1, 2), {}
    changes["mean"] = np.concatenate([seen.path.mean[:-1, :n], report.mean])
    changes["margins"] = np.pad(report.margins, ((own.delay, 0), (0, 0)), constant_values=np.inf)
    if report.cov is not None:
        changes["cov"] = np.concatenate([seen.path.cov[:-1, :n, :n], report.cov + errors])
    if hasattr(report, "cost"):
        changes["cost"] = report.cost + float(np.sum(errors[1:] * own.Q)) / 2
    return report._replace(**changes).named(report._names)
