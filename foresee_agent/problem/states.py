"""Checking a state that a caller gives."""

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
