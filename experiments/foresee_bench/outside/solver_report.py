"""What do-mpc's solver says of its last step, so that a rival's failures are counted."""

from typing import Any, NamedTuple

from foresee_agent import Status


class SolverReport(NamedTuple):
    status: Status
    solver_status: str
    iterations: int


def report_of(mpc: Any) -> SolverReport:
    stats = mpc.solver_stats
    said = str(stats["return_status"])
    failure = Status.INFEASIBLE if "Infeasible" in said else Status.SOLVER_FAILED
    return SolverReport(Status.FEASIBLE if stats["success"] else failure, said, stats["iter_count"])
