"""Saying what a long fit or search is doing. A short one says nothing."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator

PATIENCE = 3.0  # seconds before the first line, and between lines

_listener: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar(
    "listener", default=None
)


def note(stage: str) -> None:
    if (listener := _listener.get()) is not None:
        listener(stage)


@contextlib.contextmanager
def sent_to(listener: Callable[[str], None]) -> Iterator[None]:
    """For a caller with a display of its own."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def shown(work: str = "learning") -> contextlib.AbstractContextManager[None]:
    """Print the stages to standard error, unless a caller is already listening."""
    began = last = time.monotonic()

    def show(stage: str) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= PATIENCE:
            last = now
            print(f"{work}, {now - began:.0f} s: {stage}", file=sys.stderr, flush=True)

    return sent_to(_listener.get() or show)
