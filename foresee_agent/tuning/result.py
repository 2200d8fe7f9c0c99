"""How a control step ended."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.grid import Grid


class Status(str, Enum):
    """How a control step ended. In every case the action is finite and within its bounds."""

    FEASIBLE = "feasible"  # every predicted margin holds
    INFEASIBLE = "infeasible"  # some do not; the parameters are the least violating found
    SOLVER_FAILED = "solver_failed"  # a subproblem had no answer; the best parameters are kept
    MODEL_FAILED = "model_failed"  # NaN or an indefinite covariance; the parameters are unchanged

    def __str__(self) -> str:
        return self.value


def status_number(sound: Any, solved: Any, feasible: Any) -> Any:
    """The place among the members of Status, which is what compiled code returns."""
    return 3 - sound * (1 + solved * (1 + feasible))


class Findings(NamedTuple):
    """What is expected of the plan that is acted on."""

    feasible: Bool[Array, ""]  # first, where Python can read it without unpacking
    solved: Bool[Array, ""]
    iterations: Float[Array, ""]
    cost: Float[Array, ""]  # NaN if the model failed
    margins: Float[Array, "steps 2*r"]
    mean: Float[Array, "steps+1 n"]
    cov: Float[Array, "stages+1 n n"]  # as each stage begins
    drift: Float[Array, " n"] | None = None  # of a safety filter, as in its Forecast
    schedule: Schedule | None = None  # of an agent, from this step on

    def status(self, xp: Any) -> Any:
        return status_number(xp.isfinite(self.cost), self.solved, self.feasible)

    @staticmethod
    def blank(grid: Grid, n: int, r: int) -> "Findings":
        shapes = (), (), (grid.steps, 2 * r), (grid.steps + 1, n), (grid.stages + 1, n, n)
        return Findings._make([*[np.zeros((), bool)] * 2, *map(np.zeros, shapes), None, None])
