"""Seeding simulators that draw from NumPy's global generator."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def drawing_from(source: np.random.Generator | int) -> Iterator[None]:
    """Inside, the global generator follows from `source`, or has that seed. Afterwards it is as it was."""
    before = np.random.get_state()
    np.random.seed(source if isinstance(source, int) else source.integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(before)
