"""Saying what a long command is doing, from any thread or worker."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

LOG_SECONDS = 10.0
_listeners: list[Callable[[str], None]] = []


def doing(activity: str) -> None:
    """What this thread turns to now, or "" for nothing. Without a listener, nobody is told."""
    if _listeners:
        _listeners[-1](_printable(activity))


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


@contextmanager
def heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class _Display(Progress):
    """A bar, and under it a line for each busy thread."""

    def __init__(self, counted: bool) -> None:
        self._activities: dict[int, str] = {}
        super().__init__(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            *([BarColumn(), MofNCompleteColumn()] if counted else []),
            TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=True,
            refresh_per_second=4,  # steps are being timed meanwhile
        )

    def note(self, activity: str) -> None:
        self._activities[threading.get_ident()] = activity

    def _busy(self) -> list[str]:
        return [activity for activity in list(self._activities.values()) if activity]

    def get_renderables(self) -> Iterator[Any]:
        yield from super().get_renderables()
        for activity in self._busy():
            yield Text(f"  {activity}", style="dim", no_wrap=True, overflow="ellipsis")

    def log_until(self, finished: threading.Event) -> None:
        (task,) = self.tasks
        while not finished.wait(LOG_SECONDS):
            clock = timedelta(seconds=int(task.elapsed or 0))
            done = f"{task.completed:.0f}/{task.total}"
            said = "; ".join(self._busy()) or task.description
            print(f"[{clock} {done}] {said}", file=sys.stderr, flush=True)


@contextmanager
def shown(
    title: str, total: int | None = None, logged: bool = False
) -> Iterator[Callable[[], None]]:
    """Show progress on a terminal, and elsewhere, if `logged`, as a line now and then.

    It yields a function to call as each of the `total` parts is done.
    """
    display = _Display(counted=total is not None)
    task = display.add_task(_printable(title), total=total)
    with ExitStack() as stack:
        stack.enter_context(heard_by(display.note))
        if display.console.is_interactive:
            stack.enter_context(display)
        elif logged:
            finished = threading.Event()
            logger = threading.Thread(target=display.log_until, args=(finished,), daemon=True)
            logger.start()
            stack.callback(logger.join)
            stack.callback(finished.set)
        yield lambda: display.advance(task)
