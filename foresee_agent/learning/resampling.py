"""From rows at any times to one row in each control period.

An input holds from its row until the next, and each period gets its mean. Fast readings are fitted by
straight lines between the periods' ends. That rejects the frequencies which would alias, and unlike a
low-pass filter it keeps the corner that a change of the input makes.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from foresee_agent.learning.fitting import least_squares, spread

_PAUSE = 1.75  # times the usual time between rows: more than jitter, and less than one lost row
_FAST = 1.9  # readings in a period, from which they are averaged
_APART = 1.25  # rows in a period, from which they show when in the period the inputs change
_ON_GRID = 0.9  # the share of the inputs' changes that must agree on that time
_NEAR = 0.75  # in periods: a reading that is further away says nothing of a period's end
_EQUAL = 1e-4  # in periods, for times that were rounded
_BEND = 0.15  # the likely error of a straight line, as a share of its change: 1 / 12 for a parabola
_ORDER = 4  # of the autoregression that describes an alias, which is enough for two waves
_EDGE = 2  # periods at each end of a run, whose fitted readings lack those on one side
_AVERAGED = 3**0.5  # the variance of a fitted end, times the readings in a period, for white noise


class Run(NamedTuple):
    """A stretch of a log without a pause, at the control period."""

    time: np.ndarray  # (steps,), in seconds
    readings: np.ndarray  # (steps + 1, p), with NaN for a missing one
    held: np.ndarray  # (steps, ·), the inputs and the constants
    removed: np.ndarray  # (p,), the variance that averaging took from each reading
    least: np.ndarray  # (p,), the share of white noise's variance that it leaves

    def part(self, a: int, b: int) -> "Run":
        readings, held = self.readings[a : b + 1], self.held[a:b]
        return self._replace(time=self.time[a:b], readings=readings, held=held)


def spans(time: np.ndarray, held: np.ndarray, dt: float) -> list[tuple[float, float]]:
    """The first and last time of each stretch in which every column of `held` is known."""
    unknown = []
    for column in held.T:
        known = time[~np.isnan(column)]
        usual = float(np.median(np.diff(known))) if len(known) > 1 else 0.0
        long = np.diff(known) > max(_PAUSE * usual, usual + dt / 2)
        last = np.r_[known[:-1][long], known[-1]]
        # The row that ends the last known period still has a reading.
        ends = time[np.searchsorted(time, last + _PAUSE * usual, "right") - 1]
        unknown += [(-np.inf, known[0]), *zip(ends, np.r_[known[1:][long], np.inf], strict=True)]
    result, start = [], -np.inf
    for begin, end in sorted(unknown):
        if begin > start:
            result.append((start, begin))
        start = max(start, end)
    return result


def _filled(held: np.ndarray) -> np.ndarray:
    last = np.maximum.accumulate(np.arange(len(held))[:, None] * ~np.isnan(held))
    return np.take_along_axis(held, last, axis=0)


def _phase(t: np.ndarray, inputs: np.ndarray) -> tuple[float, np.ndarray]:
    """Where the periods begin, and when each row's inputs took effect. Times are in periods."""
    changed = 1 + np.flatnonzero(np.diff(inputs, axis=0).any(axis=1))
    if np.median(np.diff(t)) * _APART > 1 or not len(changed):
        turn = np.mean(np.exp(2j * np.pi * t))
        return float(np.angle(turn) / (2 * np.pi)) * (abs(turn) > 0.5), t
    # A change happened after the row before it. The latest phase that suits most changes is taken.
    width, late = np.minimum(t[changed] - t[changed - 1], 1.0), (t[changed] + _EQUAL) % 1
    opens, closes = (np.sort(np.r_[ends - 1, ends, ends + 1]) for ends in (late - width, late))
    tried = late - _EQUAL
    suited = np.searchsorted(opens, tried - _EQUAL) - np.searchsorted(closes, tried)
    phase = float(tried[suited.argmax()])
    if suited.max() >= _ON_GRID * len(changed):
        on_grid = np.floor(t[changed] - phase + 2 * _EQUAL) + phase
        t = t.copy()
        t[changed] = np.where(on_grid > t[changed - 1], np.minimum(on_grid, t[changed]), t[changed])
    return phase, t


def _means(t: np.ndarray, held: np.ndarray, ends: np.ndarray) -> np.ndarray:
    area = np.cumsum(np.diff(t)[:, None] * (held[:-1] - held[0]), axis=0)
    reached = np.clip(ends, t[0], t[-1])
    totals = np.column_stack([np.interp(reached, t, np.r_[0.0, column]) for column in area.T])
    means = held[0] + np.diff(totals, axis=0) / np.diff(reached)[:, None]
    # Rounding must not make an input vary.
    first = np.searchsorted(t, reached[:-1] + 2 * _EQUAL, "right") - 1
    last = np.searchsorted(t, reached[1:] - 2 * _EQUAL, "right") - 1
    changes = np.cumsum(np.diff(held, axis=0, prepend=held[:1]) != 0, axis=0)
    return np.where(changes[first] == changes[last], held[first], means)


def _interpolated(t: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    """At 0 to count - 1."""
    ends = np.arange(count)
    if not len(t):
        return np.full(count, np.nan)
    after = np.searchsorted(t, ends).clip(0, len(t) - 1)
    nearest = np.where(ends - t[np.maximum(after - 1, 0)] < t[after] - ends, after - 1, after)
    nearest = nearest.clip(0)
    distance = np.abs(t[nearest] - ends)
    values = np.where(distance < 2 * _EQUAL, y[nearest], np.interp(ends, t, y))
    return np.where(distance <= _NEAR, values, np.nan)


def _lines(t: np.ndarray, y: np.ndarray, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the straight lines that fit best, and how far the readings near each lie beside it.
    Where few readings bear, an end stays `rough`."""
    from scipy.linalg import solveh_banded  # slow to import

    count, inside = len(rough), (t > -_EQUAL) & (t < len(rough) - 1 + _EQUAL)
    if not inside.any():
        return rough, 0 * rough
    start = np.interp(np.arange(count), t, y)
    t, y = t[inside], y[inside] - np.interp(t[inside], np.arange(count), start)
    left = np.floor(t).astype(int).clip(0, count - 2)
    right = t - left

    def summed(on_left: np.ndarray, on_right: np.ndarray) -> np.ndarray:
        return np.bincount(left, on_left, count) + np.bincount(left + 1, on_right, count)

    bands = summed(0 * t, right * (1 - right)), summed((1 - right) ** 2, right**2) + 1e-2
    change = solveh_banded(np.array(bands), summed((1 - right) * y, right * y))
    beside = np.interp(np.arange(count), t, y - np.interp(t, np.arange(count), change))
    return start + change + 0 * rough, beside + 0 * rough


def _regression(given: np.ndarray, wanted: np.ndarray, width: float) -> np.ndarray:
    """Ridge regression under noise that may be a slow wave, as an alias is. An autoregression of what is
    left whitens both sides (Cochrane and Orcutt, 1949)."""
    table = np.c_[given, wanted]
    table = sliding_window_view(table - table.mean(axis=0), _ORDER + 1, axis=0)
    coefficients = np.zeros(given.shape[1])
    for _ in range(4):
        left = table[:, -1] - coefficients @ table[:, :-1]
        whitening = np.append(-least_squares(left[:, :-1], left[:, -1]), 1.0)
        X, y = table[:, :-1] @ whitening, table[:, -1] @ whitening
        ridge = (np.var(left @ whitening) / width**2 + 1e-3) * np.eye(len(coefficients))
        coefficients = np.linalg.solve(X.T @ X + ridge, y @ X)
    return coefficients


def _unbent(lines: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Where the path curves, the ends of the lines lie beside it. That error follows from the nearby
    slopes, and noise or an alias does not, so a regression on those slopes takes it out."""
    slopes, count = np.nan_to_num(np.diff(lines, axis=0)), len(lines)
    scale = spread(slopes)
    wide = np.pad(slopes / scale, ((2, 2), (0, 0)), "reflect" if count > 3 else "edge")
    given, result = np.hstack([wide[k : k + count] for k in range(4)]), lines.copy()
    for j, error in enumerate(beside.T):
        known = ~np.isnan(error)
        if known.sum() > 4 * _ORDER and error[known].std() > 0:
            result[:, j] += given @ _regression(given[known], error[known], _BEND * scale[j])
    return result


def resampled(
    time: np.ndarray,
    readings: np.ndarray,
    held: np.ndarray,
    dt: float,
    m: int,
    angles: tuple[int, ...],
) -> list[Run]:
    """`held` has the m inputs first. `angles` are the readings that live on the circle."""
    runs, filled = [], _filled(held)
    for first, last in spans(time, held, dt):
        rows = slice(np.searchsorted(time, first), np.searchsorted(time, last, "right"))
        t = (time[rows] - first) / dt
        phase, acting = _phase(t, filled[rows, :m])
        slack = min(float(np.median(np.diff(t))), 1.0) / 4  # so that jitter costs no step
        phase += np.ceil(-slack - phase)
        if (count := int(t[-1] + slack - phase) + 1) < 2:
            continue
        columns = []
        for j, y in enumerate(readings[rows].T):
            seen = ~np.isnan(y)
            at, y = t[seen] - phase, np.unwrap(y[seen]) if j in angles else y[seen]
            rate = 1 / np.median(np.diff(at)) if len(at) > 1 else 0.0
            rough = _interpolated(at, y, count)
            fast = rate >= _FAST
            columns.append((*(_lines(at, y, rough) if fast else (rough, 0 * rough)), rate * fast))
        lines, beside, rates = (np.array(part).T for part in zip(*columns, strict=True))
        smooth = _unbent(lines, beside)
        removed = np.mean(np.nan_to_num(lines + beside - smooth) ** 2, axis=0)
        means = _means(acting - phase, filled[rows], np.arange(count))
        least = _AVERAGED / np.maximum(rates, _AVERAGED)
        run = Run(first + (phase + np.arange(count - 1)) * dt, smooth, means, removed, least)
        edge = _EDGE * bool(rates.any() and count > 10 * _EDGE)
        runs.append(run.part(edge, count - 1 - edge))
    return runs
