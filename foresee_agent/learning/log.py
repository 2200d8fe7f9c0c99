"""A logger's table, as the data that a model learns from."""

import os
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config import limits
from foresee_agent.errors import ConfigError
from foresee_agent.learning import cells, tables
from foresee_agent.learning.resampling import Run, resampled
from foresee_agent.learning.transitions import Transitions, joined, with_logged_constants
from foresee_agent.problem.problem import Problem, output_angles

_REPEATED = 0.05  # the share of the rows whose time may be that of the row before
_SLOW = 1.5  # control periods between rows, from which an input may have changed unseen
_MOST_PERIODS = 100  # between rows, beyond which the times are taken to be in another unit
_STRETCHES = 10  # that are spread over a log which is too long to fit whole
_LOST = 0.2  # the share of the rows that may give no step without a warning


class _Rows(NamedTuple):
    time: np.ndarray | None  # rising; None for one row in each control period
    values: np.ndarray  # the observations, the actions and the constants


class Log:
    """Logged observations and actions, at any rate. It is read at once, and `learn` takes it.

    A row has what was observed at its time, and the action that was sent then. That action holds until
    the next row. An empty cell is a missing reading, and a pause splits the log into runs.

    Args:
        source: A CSV file, a DataFrame or a mapping of columns, or a list of them.
        observations: The columns of an observation, in its order. Letter case and a unit in brackets
            may differ from the table's.
        actions: The columns of the physical action.
        constants: The columns of measured constants, such as a disturbance. Name one for each of the
            problem's constants, with None for one that was not logged, or one for each that is not fitted.
        time: A column of seconds or of dates, or the seconds between rows. By default that is the
            problem's `dt`.
    """

    def __init__(
        self,
        source: Any,
        *,
        observations: Sequence[str] | str,
        actions: Sequence[str] | str,
        constants: Sequence[str | None] | str | None = None,
        time: str | float | None = None,
    ) -> None:
        self._observations = _names(observations, "observations")
        self._actions = _names(actions, "actions")
        self._constants = _names(constants, "constants") if constants is not None else []
        if not (time is None or isinstance(time, str) or _is_period(time)):
            message = f"expected a column's name or a positive number of seconds, got {time!r:.80}"
            raise ConfigError(message, "time")
        several = isinstance(source, list | tuple)
        if several and not source:
            raise ConfigError("expected at least one table", "source")
        self._tables = []
        for i, table in enumerate(source if several else [source]):
            try:
                self._tables.append(self._read(table, time))
            except ConfigError as error:
                is_file = isinstance(table, str | os.PathLike)
                name = str(table) if is_file else f"source.{i}" if several else "source"
                raise ConfigError(str(error), source=name) from None

    def _read(self, source: Any, time: Any) -> _Rows:
        names = [*self._observations, *self._actions]
        names += [name for name in self._constants if name is not None]
        columns, comma_likely = tables.read(source, names + [time] * isinstance(time, str))
        dated = isinstance(time, str) and cells.holds_dates(columns[-1])
        parsed = cells.numbers(columns[:-1] if dated else columns, comma_likely)
        values = np.column_stack(parsed[: len(names)])
        if len(values) < 2:
            raise ConfigError(f"expected at least two rows, got {len(values)}")
        for column, empty in zip(columns, np.isnan(values).all(axis=0), strict=False):
            if empty:
                raise ConfigError(f"column '{column.name}' has no values")
        if not isinstance(time, str):
            return _Rows(
                None if time is None else time * np.arange(len(values), dtype=float), values
            )
        seconds = cells.elapsed(columns[-1]) if dated else cells.in_seconds(columns[-1], parsed[-1])
        return _in_order(columns[-1], seconds, values)


def _is_period(time: Any) -> bool:
    return isinstance(time, Real) and not isinstance(time, bool) and 0 < float(time) < np.inf


def _names(given: Any, key: str) -> list[Any]:
    names = [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
    if key != "constants" and (not names or any(name is None for name in names)):
        raise ConfigError(f"expected the names of columns, got {given!r:.80}", key)
    return names


def _in_order(column: cells.Column, time: np.ndarray, values: np.ndarray) -> _Rows:
    rows = np.flatnonzero(~np.isnan(time) | ~np.isnan(values).all(axis=1))
    if np.isnan(time[rows]).any():
        raise column.error(rows[np.isnan(time[rows]).argmax()], "is no time, in a row with values")
    if (np.diff(time[rows]) <= 0).all():  # newest first
        rows = rows[::-1]
    steps = np.diff(time[rows])
    if (steps < 0).any():
        cause = "is earlier than the row before; sort the rows, or give each run as its own table"
        raise column.error(rows[1 + np.argmax(steps < 0)], cause)
    # Rows of one time are merged. Several sensors may each write their own.
    starts = np.flatnonzero(np.r_[True, steps > 0])
    merged = np.full((len(starts), values.shape[1]), np.nan)
    group, clashes = np.cumsum(np.r_[0, steps > 0]), 0
    for j, cell in enumerate(values[rows].T):
        seen = ~np.isnan(cell)
        merged[group[seen], j] = cell[seen]
        clashes = max(clashes, int(np.sum(merged[group[seen], j] != cell[seen])))
    if clashes > max(_REPEATED * len(rows), 1) or len(starts) < 2:
        cause = (
            "repeats the time before; log finer times, or give the seconds between rows as `time`"
        )
        raise column.error(rows[min(1 + int(np.argmax(steps == 0)), len(rows) - 1)], cause)
    return _Rows(time[rows][starts], merged)


def transitions_of(
    log: Log, problem: Problem, fitted: Sequence[int] = ()
) -> tuple[Transitions, np.ndarray]:
    """At the problem's `dt`, and the share (p,) of each sensor's declared variance that is left in them.
    The `fitted` constants need no column."""
    p, m, dt = problem.p, problem.m, problem.dt
    for key, names, size in (("observations", log._observations, p), ("actions", log._actions, m)):
        if len(names) != size:
            raise ConfigError(f"expected {size} for this problem, got {len(names)} columns", key)
    logged = _logged(log._constants, problem.k, fitted)
    angles = output_angles(problem)
    runs, periods = [], 0.0
    for time, values in log._tables:
        time = dt * np.arange(len(values)) if time is None else time
        _check_rate(usual := float(np.median(np.diff(time))), dt, len(time))
        runs += resampled(time, values[:, :p], values[:, p:], dt, m, angles)
        periods += usual * (len(time) - 1) / dt
    if not (steps := sum(len(run.held) for run in runs)):
        message = (
            f"has no stretch as long as the problem's dt of {dt:g} s; are its times in seconds?"
        )
        raise ConfigError(message, "log")
    if steps < (1 - _LOST) * periods - 2:
        message = f"pauses or empty actions leave only {steps} steps of the log's {periods:.0f}"
        warnings.warn(message, stacklevel=2)

    def episode(run: Run) -> Transitions:
        time, y = run.time, run.readings
        told = np.full((len(time), problem.k), np.nan)
        told[:, logged] = run.held[:, m:]
        return with_logged_constants(
            Transitions(y[:-1], run.held[:, :m], y[1:], time, gaps=True), told
        )

    weights = [len(run.held) for run in runs]
    removed, least = np.average([(run.removed, run.least) for run in runs], 0, weights)
    left = np.clip(1 - removed / (np.diag(problem.observation_cov) + 1e-300), least, 1.0)
    return joined([episode(run) for run in _within_limit(runs, steps)]), left


def _logged(names: list[Any], k: int, fitted: Sequence[int]) -> list[int]:
    """The constant of each named column."""
    unfitted = [i for i in range(k) if i not in fitted]
    if len(names) not in (0, k, len(unfitted)):
        raise ConfigError(
            f"expected a column or None for each of the problem's {k} constants, got {len(names)}",
            "constants",
        )
    pairs = zip(range(k) if len(names) == k else unfitted, names, strict=False)
    logged = [i for i, name in pairs if name is not None]
    if both := set(logged) & set(fitted):
        raise ConfigError(f"constant {min(both)} is in the log, so it cannot be fitted", "fit")
    return logged


def _check_rate(usual: float, dt: float, rows: int) -> None:
    apart = f"rows are {usual:g} s apart, and the problem's dt is {dt:g} s"
    if usual > _MOST_PERIODS * dt or usual / dt * rows > limits.LOG_ROWS:
        raise ConfigError(f"the {apart}; expected seconds, or a unit as in 'time (ms)'", "time")
    if usual > _SLOW * dt:
        warnings.warn(
            f"the log's {apart}. Each action is taken to hold until the next row. If the times are "
            "not in seconds, name their unit, as in 'time (ms)'",
            stacklevel=3,
        )


def _within_limit(runs: list[Run], steps: int) -> list[Run]:
    if steps <= limits.TRAINING_POINTS:
        return runs
    warnings.warn(
        f"the log has {steps:,} steps, so the fit uses {limits.TRAINING_POINTS:,} of them, in "
        f"{_STRETCHES} stretches from its start to its end",
        stacklevel=3,
    )
    length, parts, before = limits.TRAINING_POINTS // _STRETCHES, [], 0
    for run in runs:
        for start in np.linspace(0, steps - length, _STRETCHES).astype(int) - before:
            a, b = np.clip([start, start + length], 0, len(run.held))
            parts += [run.part(a, b)] * int(a < b)
        before += len(run.held)
    return parts
