"""Observed transitions, the data that a model learns from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from foresee_agent.config import limits
from foresee_agent.errors import ConfigError

_BATCH = 256


@dataclass(frozen=True, init=False, eq=False)
class Transitions:
    """Rows of state, physical action, next state and, for time-varying dynamics, time.

    A single state or input may be a plain column.
    """

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    time: np.ndarray

    def __init__(self, state: Any, action: Any, next_state: Any, time: Any = None) -> None:
        x, u = _rows(state, "state"), _rows(action, "action")
        following = _rows(next_state, "next_state")
        if x.ndim != 2 or u.ndim != 2 or following.shape != x.shape or len(u) != len(x):
            found = f"{x.shape}, {u.shape} and {following.shape}"
            raise ConfigError(
                f"expected shapes (N, n), (N, m) and (N, n), got {found}", "transitions"
            )
        if not 1 <= len(x) <= limits.TRAINING_POINTS:
            message = f"expected 1 to {limits.TRAINING_POINTS} rows, got {len(x)}"
            raise ConfigError(message, "transitions")
        t = np.zeros(len(x)) if time is None else _numbers(time, "time")
        if t.shape != (len(x),):
            raise ConfigError(f"expected shape {(len(x),)}, got {t.shape}", "time")
        vars(self).update(state=x, action=u, next_state=following, time=t)

    def __len__(self) -> int:
        return len(self.state)


def is_log(source: Any) -> bool:
    """Whether `source` is meant as data, and not as an env."""
    return isinstance(source, Transitions | tuple | list)


def as_transitions(data: Any) -> Transitions:
    if isinstance(data, Transitions):
        return data
    if not (isinstance(data, tuple | list) and len(data) in (3, 4)):
        found = type(data).__name__ + (f" of {len(data)}" if isinstance(data, tuple | list) else "")
        message = f"expected Transitions or a tuple (state, action, next_state), got a {found}"
        raise ConfigError(message, "transitions")
    return Transitions(*data)


def padded(data: Transitions) -> list[np.ndarray]:
    """The four columns, repeated up to a round length so that logs of like size share a program."""
    rows = np.resize(np.arange(len(data)), -(-len(data) // _BATCH) * _BATCH)
    return [part[rows] for part in (data.state, data.action, data.next_state, data.time)]


def listed(chosen: np.ndarray) -> str:
    """The rows of a mask, counted from 0, for a message."""
    rows = np.flatnonzero(chosen)
    more = f" and {len(rows) - 20} more" if len(rows) > 20 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:20]))}{more}"


def _numbers(value: Any, key: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ConfigError(f"expected an array of numbers, got {value!r:.80}", key) from None
    if (bad := ~np.isfinite(array).all(axis=tuple(range(1, array.ndim)))).any():
        raise ConfigError(f"expected finite numbers, got NaN or infinity in {listed(bad)}", key)
    return array


def _rows(value: Any, key: str) -> np.ndarray:
    array = _numbers(value, key)
    return array[:, None] if array.ndim == 1 else array
