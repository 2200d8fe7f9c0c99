"""A forecast and its derivatives as two programs, for a solver that runs outside them.

Of a Present they read only what `Present.blank` has.
"""

import copy
from typing import Any

from foresee_agent.backends.packed import Packed, pack, unpack
from foresee_agent.config.fields import Backend
from foresee_agent.tuning.parametric.forecast import Loop
from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome, differentiate, evaluate
from foresee_agent.tuning.tuner import Present


class Programs:
    def __init__(self, loop: Loop, backend: Backend) -> None:
        self.loop, self.box = loop, loop.policy.parameters.box()
        self.outcome, present = Outcome.blank(loop), Present.blank(loop.problem, loop.horizon)
        self.size, self._derivatives = len(self.outcome.z), Derivatives.blank(self.outcome)
        self._compiled = [
            Packed(evaluate, loop, [self.outcome.z, present], [self.outcome], backend),
            Packed(differentiate, loop, [self.outcome, present], [self._derivatives], backend),
        ]
        # A program's first call does some setting up, which must not fall in the first step.
        self.differentiate(self.evaluate(self.outcome.z, present), present)

    def on(self, loop: Loop) -> "Programs":
        """The same programs, for a loop that differs only in its numbers."""
        changed = copy.copy(self)
        changed.loop = loop
        changed._compiled = [program.on(changed.loop) for program in self._compiled]
        return changed

    def evaluate(self, z: Any, present: Present) -> Outcome:
        return unpack(*self._compiled[0](z, pack(present[:5])), self.outcome)  # type: ignore[call-arg]

    def differentiate(self, at: Outcome, present: Present) -> Derivatives | None:
        """The derivatives at an outcome, if they are finite."""
        derivatives = unpack(*self._compiled[1](*at, pack(present[:5])), self._derivatives)  # type: ignore[call-arg]
        return derivatives if at.finite and derivatives.finite else None
