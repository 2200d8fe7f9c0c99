"""Observed transitions, the data that a model learns from."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from foresee_agent.config import limits
from foresee_agent.config.masks import unmasked
from foresee_agent.errors import ConfigError, under

_BATCH = 256
_ROUNDING = 1e-6  # two columns of one log may have been stored in different precisions


@dataclass(frozen=True, init=False, eq=False)
class Transitions:
    """Rows of state, physical action, next state and, for time-varying dynamics, time.

    A single state or input may be a plain column. For a problem with a measurement the states are its
    observations, and with `gaps` these may be NaN where a sensor had no reading.
    """

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    time: np.ndarray

    def __init__(
        self, state: Any, action: Any, next_state: Any, time: Any = None, *, gaps: bool = False
    ) -> None:
        x, u = _rows(state, "state", gaps), _rows(action, "action")
        following = _rows(next_state, "next_state", gaps)
        if x.ndim != 2 or u.ndim != 2 or following.shape != x.shape or len(u) != len(x):
            shapes = f"{x.shape}, {u.shape} and {following.shape}"
            raise ConfigError(
                f"expected shapes (N, n), (N, m) and (N, n), got {shapes}", "transitions"
            )
        if not 1 <= len(x) <= limits.TRAINING_POINTS:
            message = f"expected 1 to {limits.TRAINING_POINTS} rows, got {len(x)}"
            raise ConfigError(message, "transitions")
        t = np.zeros(len(x)) if time is None else _numbers(time, "time")
        if t.shape != (len(x),):
            raise ConfigError(f"expected shape {(len(x),)}, got {t.shape}", "time")
        vars(self).update(state=x, action=u, next_state=following, time=t, _starts=[0])
        vars(self)["_untimed"] = np.full(len(x), time is None)

    def __len__(self) -> int:
        return len(self.state)


def follows(data: Transitions) -> np.ndarray:
    """A mask of the rows that start where the row before them ended, in the same episode."""
    ended, begun = data.next_state[:-1], data.state[1:]
    same = np.isclose(begun, ended, _ROUNDING, 0.0, equal_nan=True).all(axis=1)
    chained = np.r_[False, same]
    chained[vars(data).get("_starts", [0])] = False
    return chained


def ages(chained: np.ndarray) -> np.ndarray:
    """Each row's steps since its run began, from whether each `follows` the one before."""
    index = np.arange(len(chained))
    return index - np.maximum.accumulate(np.where(chained, 0, index))


def untimed(data: Transitions) -> np.ndarray:
    """A mask of the rows that were given no time."""
    return vars(data).get("_untimed", np.zeros(len(data), bool))


def logged_constants(data: Transitions, k: int) -> np.ndarray:
    """(N, k): the constants in each row, with NaN for those that the log lacks."""
    return vars(data).get("_constants", np.full((len(data), k), np.nan))


def with_logged_constants(data: Transitions, constants: np.ndarray) -> Transitions:
    told = copy.copy(data)
    vars(told)["_constants"] = constants
    return told


def taken(data: Transitions, rows: np.ndarray, **columns: np.ndarray) -> Transitions:
    """The `rows` of a log, with any of its four columns replaced."""
    index, part = np.arange(len(data))[rows], copy.copy(data)
    per_row = {key: value[index] for key, value in vars(data).items() if key != "_starts"}
    starts = np.flatnonzero(~follows(data)[index] | (np.diff(index, prepend=-2) != 1))
    vars(part).update(per_row | columns, _starts=starts)
    return part


def joined(episodes: list[Transitions]) -> Transitions:
    columns = zip(*((e.state, e.action, e.next_state, e.time) for e in episodes), strict=True)
    whole = Transitions(*map(np.concatenate, columns), gaps=True)
    vars(whole)["_starts"] = np.flatnonzero(~np.concatenate([follows(e) for e in episodes]))
    vars(whole)["_untimed"] = np.concatenate([untimed(e) for e in episodes])
    if k := max(logged_constants(e, 0).shape[1] for e in episodes):
        return with_logged_constants(
            whole, np.concatenate([logged_constants(e, k) for e in episodes])
        )
    return whole


def counted_from_starts(data: Transitions, dt: float) -> Transitions:
    """With the time since its run began for each row that was given none."""
    timed = copy.copy(data)
    time = np.where(untimed(data), dt * ages(follows(data)), data.time)
    vars(timed).update(time=time, _untimed=np.zeros(len(data), bool))
    return timed


def as_transitions(data: Any, n: int, m: int, gaps: bool = False) -> Transitions:
    """One log, or a list of episodes, for a problem with n states and m inputs."""
    if not _lists_episodes(data, n, m, gaps):
        return _episode(data, gaps)
    episodes = []
    for i, episode in enumerate(data):
        with under(f"episodes.{i}"):
            episodes.append(_episode(episode, gaps))
            require_sizes(episodes[-1], n, m)
    return joined(episodes)


def require_sizes(data: Transitions, n: int, m: int) -> None:
    sizes = data.state.shape[1], data.action.shape[1]
    if sizes != (n, m):
        message = f"expected {n} states and {m} inputs, got {sizes[0]} and {sizes[1]}"
        raise ConfigError(message, "transitions")


def _lists_episodes(data: Any, n: int, m: int, gaps: bool) -> bool:
    def is_episode(item: Any) -> bool:
        parts = item if isinstance(item, tuple | list) and 2 <= len(item) <= 4 else [None]
        return isinstance(item, Transitions) or all(hasattr(part, "__len__") for part in parts)

    if not (isinstance(data, tuple | list) and data and any(map(is_episode, data))):
        return False
    try:  # three columns of a few rows look like three episodes
        require_sizes(_episode(data, gaps), n, m)
    except ConfigError:
        return True
    return False


def _episode(data: Any, gaps: bool) -> Transitions:
    if isinstance(data, Transitions):
        return data
    listlike = isinstance(data, tuple | list)
    if listlike and len(data) in (3, 4):
        return Transitions(*data, gaps=gaps)
    described = type(data).__name__ + (f" of {len(data)}" if listlike else "")
    if listlike and len(data) == 2:
        states, actions = (len(part) if hasattr(part, "__len__") else 0 for part in data)
        if states == actions + 1:
            x = _rows(data[0], "states", gaps)
            return Transitions(x[:-1], data[1], x[1:], gaps=gaps)
        described += f", with {states} states and {actions} actions"
    raise ConfigError(
        "expected Transitions, a tuple (state, action, next_state), a tuple (states, actions) with "
        f"one more state than actions, or a list of such episodes, got a {described}",
        "transitions",
    )


def padded(data: Transitions, *more: np.ndarray) -> list[np.ndarray]:
    """The four columns and any `more`, repeated up to a round length so that logs of like size share a
    program."""
    rows = np.resize(np.arange(len(data)), -(-len(data) // _BATCH) * _BATCH)
    return [part[rows] for part in (data.state, data.action, data.next_state, data.time, *more)]


def listed(chosen: np.ndarray) -> str:
    """The rows of a mask, counted from 0, for a message."""
    rows = np.flatnonzero(chosen)
    more = f" and {len(rows) - 20} more" if len(rows) > 20 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:20]))}{more}"


def _numbers(value: Any, key: str, gaps: bool = False) -> np.ndarray:
    try:
        array = np.array(unmasked(value), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ConfigError(f"expected an array of numbers, got {value!r:.80}", key) from None
    if (
        bad := (np.isinf(array) if gaps else ~np.isfinite(array)).any(
            axis=tuple(range(1, array.ndim))
        )
    ).any():
        raise ConfigError(f"expected finite numbers, got NaN or infinity in {listed(bad)}", key)
    return array


def _rows(value: Any, key: str, gaps: bool = False) -> np.ndarray:
    array = _numbers(value, key, gaps)
    return array[:, None] if array.ndim == 1 else array
