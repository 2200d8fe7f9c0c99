"""What a controller says of its last step."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from foresee_agent.core.controller import Controller, Estimates, State
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.worst import HasWorst
from foresee_agent.tuning.result import Status

_STATUSES = list(Status)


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

    @staticmethod
    def of(summary: "Summary", names: list[str]) -> "Report":
        status, iterations, *arrays, cost, policy_margin, mismatch, risk_left = summary
        fields = _STATUSES[status], int(iterations), *arrays, float(cost), float(policy_margin)
        left = None if risk_left is None else float(risk_left)
        return Report._make(fields).flagged(mismatch, left).named(names)

    def flagged(self, mismatch: Any, risk_left: float | None = None) -> "Report":
        self.model_mismatch, self.risk_left = bool(mismatch), risk_left
        return self

    def __repr__(self) -> str:
        more = f"model_mismatch={self.model_mismatch}, risk_left={self.risk_left}"
        return f"{super().__repr__()[:-1]}, {more})"


class Summary(NamedTuple):
    """A Report as arrays, which JAX can trace. `status` is an index of `list(Status)`."""

    status: Array
    iterations: Array
    parameters: Array
    margins: Array
    mean: Array
    cov: Array
    cost: Array
    policy_margin: Any = np.inf
    model_mismatch: Any = False
    risk_left: Any = None

    @property
    def feasible(self) -> Array:
        return self.status == _STATUSES.index(Status.FEASIBLE)


class _Estimate(NamedTuple):
    mean: np.ndarray  # (n,), of the state
    cov: np.ndarray  # (n, n)
    constants: np.ndarray  # (k,)
    constants_cov: np.ndarray  # (k, k)


class Estimate(_Estimate):
    """What the controller believed when it last acted. The attributes below are no fields of the tuple.

    Attributes:
        input_gain, disturbance: (m,) each. The plant is taken to get input_gain * u + disturbance.
        state_disturbance: (n,), added to each next state, for what no input could explain.
        delay: The steps before an action takes effect, with those declared. A lag counts as its mean.
        observation_cov: (p, p), the sensors' noise, with what was declared.
        rejected: (p,), which of the last readings were skipped as outliers.
    """

    input_gain: np.ndarray
    disturbance: np.ndarray
    state_disturbance: np.ndarray
    delay: int
    observation_cov: np.ndarray
    rejected: np.ndarray

    def __repr__(self) -> str:
        more = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{super().__repr__()[:-1]}, {more})"


def estimate_of(controller: Controller, state: State) -> Estimate:
    problem, estimator, belief = controller.lift.user_problem, controller.estimator, state.belief
    n, m, k, last, cov = problem.n, problem.m, problem.k, belief.last, problem.observation_cov
    spread = np.zeros((k, k)) if problem.constants_cov is None else problem.constants_cov
    if state.estimates is not None:
        whole = state.estimates.path.cov[0]
        uncertain, modelled = list(controller.lift.parts.uncertain), controller.lift.parts.modelled
        cov, spread = whole[:n, :n], np.zeros((k, k))
        spread[np.ix_(uncertain, uncertain)] = whole[modelled:, modelled:]
    estimate = Estimate._make([last.state[:n], cov, last.constants, spread])
    found: Any = np.zeros(m), np.zeros(m), np.zeros(n)
    delay = 0
    if (deviations := estimator.deviations) is not None:
        theta = belief.theta(estimator.size)
        found, delay = deviations.disturbance(theta.mean), int(deviations.delay(*theta, np))
    gain_error, estimate.disturbance, estimate.state_disturbance, *_ = found
    estimate.input_gain, estimate.delay = 1 + gain_error, problem.delay + delay
    added = np.diag(np.asarray(belief.filters.levels)[0, -problem.p :])
    estimate.observation_cov = problem.observation_cov + added
    estimate.rejected = np.asarray(last.rejected) > 0
    return estimate


def of_true_state(report: Any, problem: Problem, estimates: Estimates | None, xp: Any = np) -> Any:
    """A tuner's report is of the estimate, from when its first action takes effect. This one is of the
    true state, with a row for each step from now."""
    if estimates is None:
        return report
    n, path, roots = problem.n, estimates.path, estimates.error_roots[:, : problem.n]
    errors, changes = roots @ roots.swapaxes(1, 2), {}
    changes["mean"] = xp.concatenate([path.mean[:-1, :n], report.mean])
    on_way = np.full((problem.delay, report.margins.shape[1]), np.inf)
    changes["margins"] = xp.concatenate([on_way, report.margins])
    if report.cov is not None:
        changes["cov"] = xp.concatenate([path.cov[:-1, :n, :n], report.cov + errors])
    if hasattr(report, "cost"):
        changes["cost"] = report.cost + xp.sum(errors[1:] * problem.Q) / 2
    return report._replace(**changes)
