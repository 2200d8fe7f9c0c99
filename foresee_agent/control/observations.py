"""Reading what a control loop passes to `select_action`."""

from collections.abc import Mapping
from typing import Any


def read_step(info: Mapping[str, Any] | None, counted: int) -> int:
    """The env's count of steps if it gives one, else the controller's own."""
    return counted if info is None else int(info.get("current_step", counted))
