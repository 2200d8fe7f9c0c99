"""What an update rule is given, and what it gives back."""

import time
from enum import Enum
from typing import NamedTuple

from foresee_agent.tuning.programs import Outcome, Slopes


class Status(str, Enum):
    """How a control step ended. In every case the action is finite and within its bounds."""

    FEASIBLE = "feasible"  # every predicted margin holds
    INFEASIBLE = "infeasible"  # some do not; the parameters are the least violating found
    SOLVER_FAILED = "solver_failed"  # a subproblem had no answer; the best parameters are kept
    MODEL_FAILED = "model_failed"  # NaN or an indefinite covariance; the parameters are unchanged

    def __str__(self) -> str:
        return self.value


class Budget(NamedTuple):
    iterations: int
    first: bool  # an episode's first step
    deadline: float  # on the clock of time.perf_counter

    def allows(self, seconds: float) -> bool:
        return time.perf_counter() + seconds < self.deadline


class Tuned(NamedTuple):
    outcome: Outcome
    status: Status
    iterations: int
    slopes: Slopes | None = None  # the last ones used, for the next step to try


def conclude(outcome: Outcome, iterations: int, solved: bool = True) -> Tuned:
    if not outcome.finite:
        status = Status.MODEL_FAILED
    elif not solved:
        status = Status.SOLVER_FAILED
    else:
        status = Status.FEASIBLE if outcome.feasible else Status.INFEASIBLE
    return Tuned(outcome, status, iterations)
