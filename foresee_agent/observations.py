"""Reading what a control loop passes to `select_action`."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def read_state(obs: Any, n: int) -> np.ndarray:
    """A float64 copy of an observed state."""
    try:
        x = np.array(obs, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"observation: expected {n} numbers, got {obs!r:.80}") from None
    if x.shape != (n,):
        raise ValueError(f"observation: expected shape {(n,)}, got {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(
            f"observation: expected finite numbers, got NaN or infinity in {x.tolist()}"
        )
    return x


def read_step(info: Mapping[str, Any] | None, counted: int) -> int:
    """The env's count of steps if it gives one, else the controller's own."""
    return counted if info is None else int(info.get("current_step", counted))
