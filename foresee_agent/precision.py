"""Float64 for our own work, without touching the user's global JAX settings."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


def float64() -> AbstractContextManager[Any]:
    """A context in which JAX computes in float64."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # moved in JAX 0.8
    return home.enable_x64(True)  # type: ignore[attr-defined]
