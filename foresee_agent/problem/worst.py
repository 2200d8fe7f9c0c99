"""Naming the constraint that a plan comes nearest to breaking, or breaks most."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from foresee_agent.problem.constraints import Constraint

W = TypeVar("W", bound="HasWorst")


class Worst(NamedTuple):
    constraint: str
    step: int  # control steps ahead
    size: float  # the margin, in the constraint's own units; negative where it fails


class HasWorst:
    """For a named tuple with `margins`, which gains `worst` but no field, so it unpacks as before."""

    margins: np.ndarray
    _names: Sequence[str] = ()

    def named(self: W, names: Sequence[str]) -> W:
        self._names = names
        return self

    @property
    def worst(self) -> Worst | None:
        """The least margin, or None if there is no constraint or no prediction."""
        margins = np.where(np.isnan(self.margins), np.inf, self.margins)
        if not (margins < np.inf).any():
            return None
        step, column = (int(i) for i in np.unravel_index(margins.argmin(), margins.shape))
        name = self._names[column] if column < len(self._names) else f"column {column}"
        return Worst(name, step, float(margins[step, column]))


def row_names(constraints: Sequence[Constraint]) -> list[str]:
    """One for each constrained value."""
    return [
        (c.name or f"constraint {i}") + f"[{j}]" * (len(c.lower) > 1)
        for i, c in enumerate(constraints)
        for j in range(len(c.lower))
    ]
