"""A model's errors over the horizon, on stretches of a log that it was not fitted to.

Along the logged path, the error δ of a forecast of (x, h) obeys δ⁺ = J δ + G miss to first order,
where J is the model's Jacobian and `miss` its one-step error. So the held-out one-step errors give
the errors of all forecasts, and no model is run or compiled.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.learning.fitting import FOLDS
from foresee_agent.learning.growth import growth, long_forecasts
from foresee_agent.learning.residuals import Residuals
from foresee_agent.learning.transitions import ages
from foresee_agent.models.hidden_states import HiddenStates

SLIGHT = 1e-2  # an error below this share of a state's motion is not worth a slower model
_MOST_STARTS = 400  # forecasts that overlap more than this say nothing new
_LEAST_STARTS = 8  # that must reach a step for it to be judged
_LONGEST = 100  # steps
_RUN_IN = 4  # rows at the start of a run that have too little history


class Stretch(NamedTuple):
    """A model on the consecutive rows of one fold."""

    misses: np.ndarray  # (N, n), from a fit to the other folds
    jacobians: np.ndarray  # (N, n, n), of the residual's mean in x
    memory: HiddenStates | None = None


def has_history(follows: np.ndarray) -> np.ndarray:
    """A mask of the rows that are far enough into their run. Short runs give up at most half."""
    age = ages(follows)
    return age >= min(_RUN_IN, int(np.median(age)))


class Rollouts:
    """The forecasts that a log allows: from W starts, each for up to H steps, within its fold."""

    def __init__(self, rows: Residuals, horizon: int) -> None:
        count, self.n = rows.errors.shape
        self.rows, self._A = rows, rows.jacobians[..., : self.n]
        self.folds = [part for part in np.array_split(np.arange(count), FOLDS) if len(part)]
        joined = rows.follows.copy()
        joined[[part[0] for part in self.folds]] = False
        left = ages(np.r_[joined[1:], False][::-1])[::-1] + 1  # rows up to the end of the stretch
        starts = np.flatnonzero(has_history(rows.follows))
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, _MOST_STARTS).astype(int))]
        reach = np.sort(left[starts])[::-1][: max(_LEAST_STARTS, len(starts) // 5)][-1]
        ahead = np.arange(min(horizon, _LONGEST, reach))
        self.valid = ahead[:, None] < left[starts]  # (H, W)
        self._rows = np.minimum(starts + ahead[:, None], starts + left[starts] - 1)
        self.fold = np.searchsorted([part[-1] for part in self.folds], starts)  # (W,)
        # How many of the forecasts that reach each step do not overlap.
        self.independent = np.minimum(self.valid.sum(1), self.valid.mean(1) * count / (ahead + 1))
        motion = np.cumsum((rows.steps + rows.errors)[self._rows], axis=0)
        self.motion = np.sqrt(self.mean(motion**2))  # (H, n)

    def of_prior(self) -> list[Stretch]:
        return [Stretch(self.rows.errors[part], 0 * self._A[part]) for part in self.folds]

    def mean(self, values: np.ndarray, chosen: np.ndarray | bool = True) -> np.ndarray:
        """From (H, W, n) to (H, n), over the forecasts that reach each step and are `chosen`."""
        valid = (self.valid & chosen)[..., None]
        return np.where(valid, values, 0.0).sum(axis=1) / np.maximum(valid.sum(axis=1), 1)

    def errors(self, stretches: list[Stretch]) -> np.ndarray:
        """(H, W, n): the observed state less the forecast one."""
        errors = np.zeros((*self.valid.shape, self.n))
        for k, (part, stretch) in enumerate(zip(self.folds, stretches, strict=True)):
            in_fold, (J, G) = self.fold == k, self.jacobians(part, stretch)
            error, driven = np.zeros((in_fold.sum(), len(G))), stretch.misses @ G.T
            for step, rows in enumerate(self._rows[:, in_fold] - part[0]):
                error = _bounded((J[rows] @ error[..., None])[..., 0] + driven[rows])
                errors[step, in_fold] = error[:, : self.n]
        return errors

    def variances(
        self, stretches: list[Stretch], noise: np.ndarray, sensor: np.ndarray
    ) -> np.ndarray:
        """(H, W, n): what the model predicts of `errors`, for each row's `noise` (N, n, n) and the
        covariance of the `sensor`."""
        variances, n = np.zeros((*self.valid.shape, self.n)), self.n
        for k, (part, stretch) in enumerate(zip(self.folds, stretches, strict=True)):
            in_fold, (J, G) = self.fold == k, self.jacobians(part, stretch)
            cov, driven = np.pad(sensor, (0, len(G) - n)), G @ noise[part] @ G.T
            for step, rows in enumerate(self._rows[:, in_fold] - part[0]):
                cov = _bounded(J[rows] @ cov @ J[rows].transpose(0, 2, 1) + driven[rows])
                variances[step, in_fold] = np.einsum("ijj->ij", cov)[:, :n] + np.diag(sensor)
        return np.maximum(variances, 0.0)

    def responses(self, stretches: list[Stretch]) -> np.ndarray:
        """(H, n, n): the variance that unit white noise on each state (the last axis) gives each
        state's forecast, under the mean Jacobians."""
        responses = np.zeros((len(self.valid), self.n, self.n))
        for part, stretch in zip(self.folds, stretches, strict=True):
            J, response = self.jacobians(part, stretch)
            J = J.mean(axis=0)
            for step in range(len(responses)):
                responses[step] += response[: self.n] ** 2 / len(self.folds)
                response = _bounded(J @ response)
        return np.cumsum(responses, axis=0)

    def jacobians(self, part: np.ndarray, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """J (N, n + q, n + q) and G (n + q, n), on the rows `part`."""
        A, n, memory = self._A[part], self.n, stretch.memory
        if memory is None:
            return A + stretch.jacobians, np.eye(n)
        by_error, by_step = memory.B[:, :n], memory.B[:, n : 2 * n]
        J = np.zeros((len(A), n + memory.size, n + memory.size))
        J[:, :n, :n], J[:, :n, n:], J[:, n:, n:] = A + stretch.jacobians, memory.C, memory.closed()
        J[:, n:, :n] = by_error @ stretch.jacobians + by_step @ A - by_step
        return J, np.vstack([np.eye(n), by_error])

    def growth(self, stretches: list[Stretch]) -> np.ndarray:
        """As in `growth.growth`, along the longest forecasts that the log allows."""
        pairs = zip(self.folds, stretches, strict=True)
        jacobians = np.concatenate([self.jacobians(part, stretch)[0] for part, stretch in pairs])
        return growth(jacobians, long_forecasts(~self.rows.follows))

    def score(self, errors: np.ndarray, share: float, chosen: np.ndarray | bool = True) -> float:
        """The mean over steps and states of the log of the rms error. Errors below `share` of a
        state's motion do not count."""
        floor = (share * self.motion) ** 2 + 1e-24
        return float(np.mean(np.log(self.mean(errors**2, chosen) + floor)) / 2)

    def gains(self, errors: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
        """By how much `errors` scores better than `other`, in each fold."""
        folds = [self.fold == k for k in np.unique(self.fold)]
        return np.array([self.score(other, share, f) - self.score(errors, share, f) for f in folds])


def _bounded(values: np.ndarray) -> np.ndarray:
    """An unstable plant's errors may overflow on a long horizon."""
    return np.clip(values, -1e100, 1e100)
