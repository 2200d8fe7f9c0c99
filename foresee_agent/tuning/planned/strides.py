"""How a plan's steps are grouped into stages."""

from collections.abc import Sequence

import numpy as np


class Strides(tuple[int, ...]):
    """The steps in each stage, which share the costly part of the model's linearisation.

    The plan still has an input, a gain and margins for each step. One input for a whole stage would
    save little time, and cannot follow a limit on the input or on its change.
    """

    @staticmethod
    def of(lengths: Sequence[int]) -> "Strides | None":
        """With the last step apart, which has the terminal cost. None if every stage is one step."""
        *stages, last = lengths
        return Strides(filter(None, [*stages, last - 1, 1])) if max(lengths) > 1 else None

    @property
    def starts(self) -> np.ndarray:
        """(stages,), the steps before each."""
        return np.cumsum([0, *self[:-1]])

    @property
    def middles(self) -> np.ndarray:
        return self.starts + np.array(self) // 2

    @property
    def stage(self) -> np.ndarray:
        """(steps,), that of each step."""
        return np.repeat(np.arange(len(self)), self)

    @property
    def ends(self) -> np.ndarray:
        """(steps,), whether each is the last of its stage."""
        return np.diff(self.stage, append=len(self)) > 0
