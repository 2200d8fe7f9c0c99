"""Reading what a control loop passes to `select_action` or `certify_action`."""

import difflib
import functools
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from foresee_agent.config.masks import unmasked

# It overrides `applied_action`, which a SafetyWrapper gives in its env's own units.
APPLIED = "applied_physical_action"
_ALIKE = 0.88  # one wrong letter in nine; "constraints" is no misspelt "constants"


@functools.lru_cache(maxsize=1024)
def _meant(key: Any, known: tuple[str, ...]) -> str | None:
    """The key that `key` narrowly misses. A vector env's masks begin with an underscore."""
    if not isinstance(key, str) or key in known or key.startswith("_"):
        return None
    given = re.sub("[^a-z0-9]", "", key.lower())
    for name in known:
        plain = name.replace("_", "")
        near = given[:1] == plain[0] and abs(len(given) - len(plain)) <= 1
        if near and difflib.SequenceMatcher(None, given, plain).ratio() >= _ALIKE:
            return name
    return None


def warn_of_near_misses(info: Iterable[Any], known: tuple[str, ...]) -> None:
    """An env's info has many keys that are not for us, so only one that looks like ours is named."""
    for key in info:
        if (name := _meant(key, known)) and name not in info:
            warnings.warn(f"info['{key}'] is ignored; did you mean '{name}'?", stacklevel=4)


def read_step(info: Mapping[str, Any] | None, counted: int) -> int:
    """The env's count of steps if it gives one, else the controller's own."""
    return counted if info is None else int(info.get("current_step", counted))


def read_applied(info: Mapping[str, Any], m: int) -> np.ndarray | None:
    """The physical action that the plant was given in place of the last one."""
    if (applied := info.get(APPLIED, info.get("applied_action"))) is None:
        return None
    return read_action(applied, m, "applied_action")[1]


def _floats(values: Any, expected: str) -> np.ndarray:
    """A copy, in its own float type if it has one."""
    try:
        given = np.array(unmasked(values))
        return given if given.dtype.kind == "f" else given.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, got {values!r:.80}") from None


def read_action(action: Any, m: int, name: str = "action") -> tuple[np.ndarray, np.ndarray]:
    """A copy of an action in its own shape and float type, and another as a vector of float64."""
    given = _floats(action, f"{name}: expected {m} numbers")
    if given.size != m:
        raise ValueError(f"{name}: expected shape {(m,)}, got {given.shape}")
    if not np.isfinite(given).all():
        raise ValueError(
            f"{name}: expected finite numbers, got NaN or infinity in {given.tolist()}"
        )
    return given, given.astype(float).ravel()


def read_actions(actions: Any, used: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A copy of an action of `shape` for each env, in its own float type. Those `used` are finite."""
    whole = len(used), *shape
    given = _floats(actions, f"actions: expected numbers of shape {whole}")
    if given.shape[:1] != whole[:1] or given.size != math.prod(whole):
        raise ValueError(f"actions: expected shape {whole}, got {given.shape}")
    if (faulty := used & ~np.isfinite(given).reshape(len(used), -1).all(axis=1)).any():
        row = faulty.argmax()
        raise ValueError(
            f"env {row}: action: expected finite numbers, got NaN or infinity in {given[row].tolist()}"
        )
    return given.reshape(whole)
