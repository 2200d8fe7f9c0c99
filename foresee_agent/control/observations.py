"""Reading what a control loop passes to `select_action`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# An internal key of `info`: the physical action that the env was given in place of the last one.
APPLIED = "_applied_action"


def read_step(info: Mapping[str, Any] | None, counted: int) -> int:
    """The env's count of steps if it gives one, else the controller's own."""
    return counted if info is None else int(info.get("current_step", counted))


def read_applied(info: Mapping[str, Any] | None) -> np.ndarray | None:
    applied = None if info is None else info.get(APPLIED)
    return None if applied is None else np.array(applied, dtype=float).ravel()
