"""All that the filter's search is given."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.problem.constraints import Firm
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.filtering.length import Grid
from foresee_agent.tuning.filtering.terminal import Terminal
from foresee_agent.tuning.filtering.tightening import Tightening


class FilterSystem(Constrained):
    terminal: Terminal
    tightening: Tightening
    change_scale: np.ndarray  # (n,), 1 / each state's pace, or 0 if it need not come to rest
    span: np.ndarray  # (m,), the inputs' ranges
    correction_scale: np.ndarray  # (m,), corrections of these sizes count alike
    dead_band: np.ndarray  # 1 if an input has no derivative at rest, so that secants are needed
    calibrates: bool = eqx.field(static=True)  # whether the model was learned
    between: int = eqx.field(static=True)  # how many of the rows, the last, are only aims
    grid: Grid = eqx.field(static=True)

    @property
    def promised(self) -> np.ndarray:
        """Which rows a plan must keep to count as safe."""
        return np.arange(len(self.lower)) < len(self.lower) - self.between

    @property
    def priority(self) -> np.ndarray:
        """(2r,), a factor on each row's largest penalty weight."""
        return self._sides(
            [c.WEIGHT if isinstance(c, Firm) else 1.0 for c in self.problem.constraints], np
        )

    @property
    def feedback_beta(self) -> Array:
        """Feedback that a margin counts on must still be there at that margin's quantile."""
        return jnp.max(self.beta * self.bounded, initial=0.0)


class Situation(NamedTuple):
    """What stays the same through a control step."""

    state: Array
    step: Array
    clocks: Array  # (N + 1, ·)
    asked: Array  # (m,), inside the bounds
    clearance: Array  # (2r,), the most slack that the state has had
    age: Array  # the steps that have had a plan
