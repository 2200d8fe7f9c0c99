"""A tuner's step, compiled: as one call, or turn by turn until a deadline."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from foresee_agent.backends.hot import Backend
from foresee_agent.backends.packed import Packed, pack, size_of
from foresee_agent.backends.precision import float64


class Stepper:
    """`tuner` is a module with `step`, `one_turn` and `opening`. `arguments` are examples of the
    memory and the present, and `results` of the memory, the action and the findings."""

    def __init__(
        self,
        tuner: Any,
        data: Any,
        arguments: Sequence[Any],
        results: Sequence[Any],
        backend: Backend,
        timed: bool,
    ) -> None:
        self._no_search: np.ndarray | None = None
        if timed:
            with float64():
                search = jax.eval_shape(lambda memory: tuner.opening(data, memory), arguments[0])
            self._no_search = np.zeros(size_of(search))
            more = [*arguments, search], [*results, search, np.zeros(())]
            self.program = Packed(tuner.one_turn, data, *more, backend)
        else:
            self.program = Packed(tuner.step, data, arguments, results, backend)
        # A program's first call does some setting up, which must not fall in the first step.
        self(pack(arguments[0]), arguments[1], 0.0)

    def __call__(self, memory: np.ndarray, present: Sequence[Any], deadline: float) -> Any:
        """The packed results. `deadline` is on the clock of time.perf_counter."""
        if self._no_search is None:
            return self.program(memory, *present)
        search, going = self._no_search, True
        while going:
            *results, search, more = self.program(memory, *present, search)
            going = bool(more[0]) and time.perf_counter() < deadline
        return results

    def on(self, data: Any) -> "Stepper":
        """The same code, for data that differs only in its numbers."""
        changed = copy.copy(self)
        changed.program = self.program.on(data)
        return changed
