"""From a regression on many taps to a few hidden states.

The states are the directions of the past that say most about the coming errors, beyond what the
present state says: predictor-based subspace identification (Chiuso, 2007). Their dynamics and
output are fitted to the regression and not to the data, so they inherit its shrinkage. The input's
direct effect is not fitted again, since under feedback it would stand in for what was cut.
"""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config import limits
from foresee_agent.learning.fitting import least_squares, spread
from foresee_agent.learning.lags import History, chain
from foresee_agent.models.hidden_states import HiddenStates

_RIDGE = 1e-8  # only against rounding
_UNSEEN = 1.0  # in rows: a history that the log never had is as uncertain as one row makes it
_ROUNDING = 1e-4  # of the prior's step, with room for an export in single precision
_CAUTION = 1e-2  # the share of each signal that a fresh start takes for noise
_SLOWEST = 0.999  # the largest pole of the hidden states, so that they have a steady state


class Linear(NamedTuple):
    """error = offset + trend (z, prior step) + C h."""

    memory: HiddenStates
    trend: np.ndarray  # (n, d + n)
    offset: np.ndarray  # (n,)
    states: np.ndarray  # (N, q), h at each row of the log

    def static(self, history: History, rows: Any = slice(None)) -> np.ndarray:
        """(N, n): the part without h."""
        return self.offset + (history.present[rows] + history.present_mean) @ self.trend.T

    def misses(self, history: History, rows: Any = slice(None)) -> np.ndarray:
        remembered = self.states[rows] @ self.memory.C.T
        return history.errors[rows] - self.static(history, rows) - remembered


class Reduction:
    """One regression, ready to be cut to any order."""

    def __init__(
        self, history: History, rows: np.ndarray, coefficients: np.ndarray, slight: np.ndarray,
        horizon: int, summed: bool,
    ) -> None:  # fmt: skip
        """`coefficients` were fitted to the `rows` of a mask. The states serve the errors of the
        next `horizon` steps, or if `summed` their running sum, which favours what lasts."""
        (F, g), n, p = chain(), len(slight), history.signals.shape[1]
        self._history, self._rows, self._slight = history, rows, slight
        self._present, past = np.split(coefficients, [1 + history.present.shape[1]], axis=1)
        F, G = np.kron(F, np.eye(p)), np.kron(g[:, None], np.eye(p))
        taps = history.taps.reshape(len(rows), -1)
        self._target = taps[rows] @ past.T
        misses = (
            history.errors[rows] - self._target - history.present[rows] @ self._present[:, 1:].T
        )
        noise = np.sqrt(misses.var(axis=0) + slight**2)

        self._free = history.free_step
        self._known = history.signals[rows] @ self._free.T
        ahead, coming = F + summed * G[:, :n] @ past, [past / noise[:, None]]
        for _ in range(horizon - 1):
            coming.append(np.clip(coming[-1] @ ahead, -1e50, 1e50))
        steps = np.arange(1, horizon + 1)[:, None, None]
        seen = np.vstack(np.cumsum(coming, axis=0) / np.sqrt(steps) if summed else coming)
        residual_taps = taps[rows] - self._known @ least_squares(self._known, taps[rows], slight).T
        directions = np.linalg.eigh(seen @ (residual_taps.T @ residual_taps) @ seen.T)[1][:, ::-1]
        T = directions[:, : limits.HIDDEN_STATES].T @ seen
        self._h, self._next, self._B = taps @ T.T, taps[rows] @ (T @ F).T, T @ G

    def cut(self, order: int) -> Linear | None:
        """None if the past has too few directions."""
        history, n, rows = self._history, len(self._slight), self._rows
        h = self._h[:, :order]
        if h.shape[1] < order or not (np.isfinite(h).all() and h[rows].std(axis=0).all()):
            return None
        # Uncorrelated states of unit size keep the controller's matrices well conditioned.
        unit = spread(h[rows])
        moment = (h[rows] / unit).T @ (h[rows] / unit) / rows.sum()
        whiten = np.linalg.inv(np.linalg.cholesky(moment + _RIDGE * np.eye(order))) / unit
        h, blur = h @ whiten.T, np.r_[np.zeros(order), self._slight]
        coefficients = least_squares(
            np.c_[h[rows], self._known], self._next[:, :order] @ whiten.T, blur
        )
        A, B = (
            _stable(coefficients[:, :order]),
            whiten @ self._B[:order] + coefficients[:, order:] @ self._free,
        )
        h = _run(A, history.signals @ B.T, h, history.ages)
        given = np.c_[h[rows], self._known, np.ones(rows.sum())]
        coefficients = least_squares(given, self._target, np.r_[blur, 0.0])
        C, direct = coefficients[:, :order], coefficients[:, order:-1] @ self._free
        trend = self._present[:, 1:].copy()
        trend[:, n:] += np.hstack([direct[:, 2 * n :], direct[:, n : 2 * n]])
        offset = self._present[:, 0] + coefficients[:, -1] - trend @ history.present_mean
        memory = HiddenStates(
            A, B, C, history.signal_mean, 0 * B, np.zeros((order, 0)), *np.zeros((2, n))
        )
        return Linear(memory, trend, offset, h)


def with_spread(linear: Linear, history: History) -> HiddenStates:
    """The memory, with the parts that describe its own uncertainty."""
    memory, h, n = linear.memory, linear.states, history.errors.shape[1]
    z = history.present[:, :-n]
    slopes = least_squares(z, h, 0.0)
    apart = h - z @ slopes.T
    root = np.linalg.cholesky(apart.T @ apart + _UNSEEN * np.eye(memory.size))
    leverage = np.linalg.solve(root, np.hstack([np.eye(memory.size), -slopes]))
    inputs, m = history.taps[..., 2 * n :], history.input_gain.shape[1]
    given = np.c_[history.signals @ history.free_step.T, inputs.reshape(len(h), -1)]
    # Where the input makes the whole step, only rounding is left, which must not count as a signal.
    least = np.pad(_ROUNDING * spread(history.signals[:, n : 2 * n]), (0, given.shape[1] - n))
    coefficients = least_squares(given, h, np.maximum(_CAUTION * spread(given), least))
    fresh = coefficients[:, :n] @ history.free_step
    fresh[:, 2 * n :] += coefficients[:, n:].reshape(memory.size, -1, m).sum(axis=1)
    misses = linear._replace(states=history.signals @ fresh.T).misses(history)
    surprise, errors = np.sqrt(np.mean(misses**2, axis=0)), history.errors.std(axis=0)
    return memory._replace(fresh=fresh, leverage=leverage, surprise=surprise, spread=errors)


def _run(A: np.ndarray, driven: np.ndarray, start: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """h⁺ = A h + driven along each run, from `start` at its first row, by doubling."""
    h, shift = np.where((ages == 0)[:, None], start, np.roll(driven, 1, axis=0)), 1
    while shift <= ages.max():
        h[shift:] += h[:-shift] @ A.T * (ages[shift:] >= shift)[:, None]
        A, shift = A @ A, 2 * shift
    return h


def _stable(A: np.ndarray) -> np.ndarray:
    """A, with any pole beyond the slowest allowed one moved in to it."""
    poles, modes = np.linalg.eig(A)
    if np.abs(poles).max() <= _SLOWEST:
        return A
    moved = poles * np.minimum(_SLOWEST / np.maximum(np.abs(poles), 1e-300), 1.0)
    A = A + ((modes * (moved - poles)) @ np.linalg.pinv(modes)).real
    return A * min(_SLOWEST / np.abs(np.linalg.eigvals(A)).max(), 1.0)
