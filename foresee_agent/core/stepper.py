"""The step, compiled: as one call, or turn by turn until a deadline."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from foresee_agent.backends.packed import Packed, pack, size_of
from foresee_agent.backends.precision import float64
from foresee_agent.config.fields import Backend
from foresee_agent.core import controller as step


class Stepper:
    """`arguments` are examples of the state and the inputs, and `results` of what `step` returns."""

    def __init__(
        self,
        c: step.Controller,
        arguments: Sequence[Any],
        results: Sequence[Any],
        backend: Backend,
        timed: bool,
    ) -> None:
        self._no_search: np.ndarray | None = None
        if timed:
            with float64():
                search = jax.eval_shape(lambda state: step.opening(c, state), arguments[0])
            self._no_search = np.zeros(size_of(search))
            more = [*arguments, search], [*results, search, np.zeros(())]
            self.program = Packed(step.one_turn, c, *more, backend)
        else:
            self.program = Packed(step.step, c, arguments, results, backend)
        # A program's first call does some setting up, which must not fall in the first step.
        self(0.0, pack(arguments))

    def __call__(self, deadline: float, *arguments: Any) -> Any:
        """The packed results. `deadline` is on the clock of time.perf_counter."""
        if self._no_search is None:
            return self.program(*arguments)
        search, going = self._no_search, True
        while going:
            *results, search, more = self.program(*arguments, search)
            going = bool(more[0]) and time.perf_counter() < deadline
        return results

    def on(self, data: Any) -> "Stepper":
        """The same code, for data that differs only in its numbers."""
        changed = copy.copy(self)
        changed.program = self.program.on(data)
        return changed
