"""Discarding what compiled libraries print, which Python's own redirection does not reach."""

import contextlib
import os
from collections.abc import Iterator


@contextlib.contextmanager
def discarding(descriptor: int) -> Iterator[None]:
    kept = os.dup(descriptor)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), descriptor)
        yield
    finally:
        os.dup2(kept, descriptor)
        os.close(kept)
