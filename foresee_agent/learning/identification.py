"""Choosing the memory: whether the past matters at all, and how many hidden states it needs."""

from typing import NamedTuple

import numpy as np

from foresee_agent.learning import progress
from foresee_agent.learning.fitting import least_squares, spread
from foresee_agent.learning.lags import History, Regression
from foresee_agent.learning.residuals import Residuals
from foresee_agent.learning.rollouts import SLIGHT, Rollouts, Stretch, has_history
from foresee_agent.learning.subspace import Linear, Reduction, with_spread

LEAST_ROWS = 30  # that follow another, below which a lag cannot be told from chance
_ORDERS = (1, 2, 3, 4, 6, 8, 11, 14, 18, 24)
_EVIDENT = 4.5  # standard errors of a correlation, of which some thousands are tried
_TOLERANCE = 0.02  # the share of the error that is given up for fewer states and a faster step
_LOOKAHEAD = 10, 40  # the least and the most steps whose errors the states are chosen for
_GROWTH = 1.001  # a pole of a forecast beyond this is no disturbance that a plant has


class Identified(NamedTuple):
    linear: Linear  # fitted to the whole log
    stretches: list[Stretch]  # of the fits that left each fold out
    errors: np.ndarray  # over the horizon


def past_matters(history: History, misses: np.ndarray, chosen: np.ndarray, sensor: bool) -> bool:
    """A quick test, which spares most logs the search: whether the `misses` of a model without
    memory, in the `chosen` states, correlate with any tap.

    The noise of a declared `sensor` alone correlates a miss with the last error and the last step.
    """
    rows, n = history.ages > 0, misses.shape[1]
    if rows.sum() < LEAST_ROWS or not chosen.any():
        return False
    regressors = history.columns()[rows] @ history.differencing()
    taps = regressors[:, 1 + history.present.shape[1] + 2 * n * sensor :]
    taps, y = _bounded(taps), _bounded(misses[rows][:, chosen])
    # This standard error holds for noise of varying size too. It caps the ratio at √N.
    ratio = np.abs(y.T @ taps) / np.sqrt((y**2).T @ taps**2 + 1e-300)
    return bool(ratio.max() > min(_EVIDENT, np.sqrt(rows.sum()) / 2))


def linear_misses(history: History) -> np.ndarray:
    """(N, n): what least squares on the present leaves of the errors."""
    columns = np.c_[history.present, np.ones(len(history.errors))]
    return history.errors - columns @ least_squares(columns, history.errors).T


def lagged_variances(history: History) -> np.ndarray:
    """(n,): about what least squares on all taps would leave of new errors; infinite on too few rows."""
    rows = history.ages > 0
    columns, errors = history.columns()[rows], history.errors[rows]
    count, free = columns.shape[1], len(columns) - columns.shape[1]
    if free < count:
        return np.full(errors.shape[1], np.inf)
    misses = errors - columns @ least_squares(columns, errors).T
    return (
        np.mean(misses**2, axis=0) * (len(columns) + count) / free
    )  # Akaike's final prediction error


def _bounded(columns: np.ndarray) -> np.ndarray:
    """Centred and squashed, so that a few violent rows do not hide what the others show."""
    squashed = np.tanh((columns - columns.mean(axis=0)) / (spread(columns) / 2))
    return squashed - squashed.mean(axis=0)


def identify(
    rows: Residuals, history: History, rollouts: Rollouts, slight: np.ndarray,
    allowed: np.ndarray, outputs: list[int], order: int | None,
) -> Identified | None:  # fmt: skip
    """The memory of that `order`, or else the smallest that is nearly the best on held-out
    stretches. `allowed` masks the entries of (z, prior step) that the trend may use."""
    regression, usable = Regression(history, slight, allowed), has_history(rows.follows)
    lookahead = int(np.clip(len(rollouts.valid), *_LOOKAHEAD))
    reductions = []
    for k, part in enumerate([*rollouts.folds, np.zeros(0, int)]):
        progress.note(f"lags, fit {k + 1} of {len(rollouts.folds) + 1}")
        kept = usable.copy()
        kept[part] = False
        if kept.sum() < 2:
            return None
        given = history, kept, regression.fit(kept, outputs), slight, lookahead
        reductions.append([Reduction(*given, summed) for summed in (False, True)])

    candidates = []
    for size in _ORDERS if order is None else (order,):
        progress.note(f"trying {size} hidden states")
        for family in zip(*reductions, strict=True):
            *folds, whole = (reduction.cut(size) for reduction in family)
            if whole is None or any(fold is None for fold in folds):
                continue
            errors = rollouts.errors(held := _stretches(rows, history, rollouts, folds))
            # The fit to all rows is another one, and must be sound too.
            whole_errors = rollouts.errors(
                _stretches(rows, history, rollouts, [whole] * len(folds))
            )
            score = max(rollouts.score(errors, SLIGHT), rollouts.score(whole_errors, SLIGHT))
            grows = np.abs(np.linalg.eigvals(whole.memory.closed())).max() > _GROWTH
            if np.isfinite(score):
                candidates.append((score + grows, size, Identified(whole, held, errors)))
    if not candidates:
        return None
    limit = min(score for score, *_ in candidates) + _TOLERANCE
    best = min((f for f in candidates if f[0] <= limit), key=lambda f: (f[1], f[0]))[2]
    return best._replace(linear=best.linear._replace(memory=with_spread(best.linear, history)))


def _stretches(rows: Residuals, history: History, rollouts: Rollouts, fits: list) -> list[Stretch]:
    return [
        Stretch(fit.misses(history, part), rows.take(part).trend_jacobians(fit.trend), fit.memory)
        for part, fit in zip(rollouts.folds, fits, strict=True)
    ]
