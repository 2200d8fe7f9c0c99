"""What an MPC says of its last step."""

from typing import NamedTuple

import numpy as np

from foresee_agent import Status
from foresee_agent.internal import HasWorst, row_names
from foresee_bench.baselines.optimiser import Optimiser, Outcome


class _MpcReport(NamedTuple):
    status: Status
    solver_status: str
    iterations: int
    mean: np.ndarray
    cov: np.ndarray | None
    margins: np.ndarray


class MpcReport(_MpcReport, HasWorst):
    """What an MPC expected when it last acted."""


def report_of(optimiser: Optimiser, outcome: Outcome, n: int) -> MpcReport:
    """`n` counts the problem's own states."""
    (status, plan, _, cov, solution), stages = outcome, optimiser.stages
    said = ("not_called", 0) if solution is None else (solution.status, solution.iterations)
    path = plan.states[:, :n].copy(), None if cov is None else cov[:, :n, :n]
    report = MpcReport(status, *said, *path, stages.nearest(optimiser.margins(outcome)))
    return report.named(row_names(stages.problem.constraints))
