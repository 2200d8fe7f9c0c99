"""Regressing the prior's error on the past, with a shrinkage that the data choose.

Each signal passes down a chain of taps: unit delays, and then ever slower first-order filters, so
that a slow plant needs no more taps than a fast one. The errors enter as they are. The prior's step
and the input enter as differences between neighbouring taps. A shrunken coefficient then leaves
the steady gain of the prior as it is, and a lag or a delay needs only a few coefficients.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.learning.fitting import spread
from foresee_agent.learning.residuals import Residuals
from foresee_agent.learning.transitions import ages

# Of each tap, in steps. The time constant 1 is a unit delay.
_TIME_CONSTANTS = np.array([1, 1, 1, 1, 1, 1, 1, 1, 2, 3, 6, 12, 30.0])
TAPS = len(_TIME_CONSTANTS)
_ITERATIONS = 12
_SPARSITY = 1.5  # above 1, a group of coefficients must explain more than chance would
_STATE_SPARSITY = 6.0  # along one path the state stands in for time, and so for any gust
_NEGLIGIBLE = 0.02  # a coefficient whose prior allows it less than this share of its standard error


def chain() -> tuple[np.ndarray, np.ndarray]:
    """(F, g) with taps⁺ = F taps + g signal, for one signal."""
    rate = 1 / _TIME_CONSTANTS
    return np.diag(1 - rate) + np.diag(rate[1:], -1), np.eye(TAPS)[0]


class History(NamedTuple):
    """A log, as the regression sees it. The present and the signals are less their means."""

    errors: np.ndarray  # (N, n)
    present: np.ndarray  # (N, d + n), z and the prior's step
    signals: np.ndarray  # (N, p)
    taps: np.ndarray  # (N, TAPS, p), of the signals before each row
    present_mean: np.ndarray
    signal_mean: np.ndarray
    ages: np.ndarray  # (N,)
    input_gain: np.ndarray  # (n, m), of the prior, on average

    @staticmethod
    def of(rows: Residuals) -> "History":
        n, (F, g) = rows.errors.shape[1], chain()
        signals = np.hstack([rows.errors, rows.steps, rows.z[:, n:]])
        present = np.hstack([rows.z, rows.steps])
        moved = signals - signals.mean(axis=0)
        # Before a run, the error was at its mean, and the rest was as in the first row.
        before = moved * (np.arange(moved.shape[1]) >= n)
        taps = np.repeat(before[:, None], TAPS, axis=1)
        for i in np.flatnonzero(rows.follows):
            taps[i] = F @ taps[i - 1] + g[:, None] * moved[i - 1]
        means = present.mean(axis=0), signals.mean(axis=0)
        gain = rows.jacobians[..., n:].mean(axis=0)
        return History(
            rows.errors, present - means[0], moved, taps, *means, ages(rows.follows), gain
        )

    @property
    def free_step(self) -> np.ndarray:
        """(n, p): from the signals to the prior's step less the input's part. That stands for the
        state, wherever the plant may be."""
        n = len(self.input_gain)
        return np.hstack([np.zeros((n, n)), np.eye(n), -self.input_gain])

    def columns(self) -> np.ndarray:
        """(N, 1 + d + n + TAPS p): a constant, the present and the taps."""
        count = len(self.errors)
        return np.hstack([np.ones((count, 1)), self.present, self.taps.reshape(count, -1)])

    def differencing(self) -> np.ndarray:
        """The matrix that turns `columns` into the regressors."""
        n, p, first_tap = self.errors.shape[1], self.signals.shape[1], 1 + self.present.shape[1]
        matrix, d = np.eye(first_tap + TAPS * p), self.present.shape[1] - n
        newer = np.r_[1 + d + np.arange(n), 1 + np.arange(n, d)]
        for tap in range(TAPS):
            here = first_tap + tap * p + np.arange(n, p)
            matrix[newer, here], newer = -1.0, here
        return matrix


class Regression:
    """Bayesian linear regression for each error, on any part of one log.

    A coefficient's prior variance is a level for its signal times a level for its tap. The levels
    maximise the evidence, by MacKay's fixed point (automatic relevance determination). So each
    state gets its own signals and its own number of lags.
    """

    def __init__(self, history: History, slight: np.ndarray, allowed: np.ndarray) -> None:
        """Errors below `slight` (n,) mean nothing. `allowed` masks the entries of the present."""
        (n,), p, first_tap = slight.shape, history.signals.shape[1], history.present.shape[1]
        self._errors, self._slight, matrix = history.errors, slight, history.differencing()
        regressors = history.columns() @ matrix
        scale = spread(regressors)
        # No signal is trusted below its slight error, so a tiny one cannot get a huge coefficient.
        blur = np.r_[np.zeros(1 + first_tap), np.tile(np.r_[slight, np.zeros(p - n)], TAPS)]
        scale = np.hypot(scale, blur)
        self._regressors, self._blur = regressors / scale, (blur / scale) ** 2
        self._back = matrix / scale
        self._signal = np.r_[np.arange(1 + first_tap), 1 + first_tap + np.tile(np.arange(p), TAPS)]
        kind = np.tile(np.arange(p) >= n, TAPS) * TAPS  # errors and inputs fade at their own rates
        self._tap = np.r_[np.zeros(1 + first_tap, int), 1 + kind + np.repeat(np.arange(TAPS), p)]
        self._sparsity = np.full(len(scale), _SPARSITY)  # by signal
        self._sparsity[1 : 1 + n] = _STATE_SPARSITY
        # A tap that reaches back beyond most runs' start only says how long ago that was.
        filled = np.cumsum(_TIME_CONSTANTS) <= max(np.median(history.ages) / 2, 4)
        self._allowed = np.r_[True, allowed, np.repeat(filled, p)]

    def fit(self, rows: np.ndarray, outputs: list[int]) -> np.ndarray:
        """(n, ·): the coefficients on `History.columns`, from the rows of a mask."""
        X, y, count = self._regressors[rows], self._errors[rows], int(rows.sum())
        gram = X.T @ X + count * np.diag(self._blur)
        coefficients = np.zeros((y.shape[1], len(gram)))
        for j in outputs:
            unit = np.sqrt(np.mean(y[:, j] ** 2)) + self._slight[j]
            target, floor = y[:, j] / unit, (self._slight[j] / unit) ** 2
            coefficients[j] = unit * self._one(gram, target @ X, target @ target, count, floor)
        return coefficients @ self._back.T

    def _one(
        self, gram: np.ndarray, moment: np.ndarray, square: float, count: int, floor: float
    ) -> np.ndarray:
        from scipy.linalg import lapack

        lag = np.where(self._tap > 0, (self._tap - 1) % TAPS, 0)
        variance, noise = 0.1 * 0.6**lag * self._allowed, 0.1 + floor
        variance[0] = 1.0
        for iteration in range(_ITERATIONS):
            kept = np.flatnonzero(variance * count > _NEGLIGIBLE**2 * noise)
            if not len(kept):
                return np.zeros(len(gram))
            root, kept_gram = np.sqrt(variance[kept]), gram[np.ix_(kept, kept)]
            factor = lapack.dpotrf(
                kept_gram * np.outer(root, root / noise) + np.eye(len(kept)), lower=1
            )[0]
            inverse = lapack.dtrtri(factor, lower=1)[0]
            whitened = inverse.T @ (inverse @ (root * moment[kept])) / noise
            mean, fixed = root * whitened, 1 - np.sum(inverse**2, axis=0)
            left = max(square - 2 * mean @ moment[kept] + mean @ kept_gram @ mean, 0.0)
            noise = left / max(count - fixed.sum(), 1.0) + floor
            # The levels take turns, since both would otherwise correct the same excess.
            groups = self._tap if iteration % 3 == 1 else self._signal
            seen, expected = (
                np.bincount(groups[kept], part, len(gram)) for part in (whitened**2, fixed)
            )
            ratio = seen / (self._sparsity * expected + 1e-12)
            if groups is self._tap:
                ratio = np.r_[1.0, seen[1:] / (_SPARSITY * expected[1:] + 1e-12)]
            variance = np.minimum(variance * ratio[groups], 1e2)
        coefficients = np.zeros(len(gram))
        coefficients[kept] = mean
        return coefficients
