"""How a control step ended."""

from enum import Enum
from typing import Any


class Status(str, Enum):
    """How a control step ended. In every case the action is finite and within its bounds."""

    FEASIBLE = "feasible"  # every predicted margin holds
    INFEASIBLE = "infeasible"  # some do not; the parameters are the least violating found
    SOLVER_FAILED = "solver_failed"  # a subproblem had no answer; the best parameters are kept
    MODEL_FAILED = "model_failed"  # NaN or an indefinite covariance; the parameters are unchanged

    def __str__(self) -> str:
        return self.value


def status_number(sound: Any, solved: Any, feasible: Any, xp: Any) -> Any:
    """The place among the members of Status, which is what compiled code returns."""
    return xp.where(sound, xp.where(solved, xp.where(feasible, 0, 1), 2), 3)
