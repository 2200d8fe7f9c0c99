"""What the agent and the filter share of the planned tuner: its data, and its report."""

from typing import Any

import numpy as np

from foresee_agent.core.report import Report
from foresee_agent.policies import planned
from foresee_agent.prediction.moments import square_root
from foresee_agent.problem.problem import Problem
from foresee_agent.tuning.chance import row_betas
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.planned.step import Findings
from foresee_agent.tuning.planned.system import System
from foresee_agent.tuning.result import Status


def fields(problem: Problem, settings: Any, even: float = 1.0) -> dict[str, Any]:
    """Those of a Constrained that follow from the problem and the settings. `even` is as for
    `row_betas`."""
    lower, upper = (
        np.concatenate([np.zeros(0), *map(part, problem.constraints)])
        for part in (lambda c: c.lower, lambda c: c.upper)
    )
    numbers = settings.model_dump(include={"tolerance", "first_iterations", "iterations"})
    return {name: np.array(value, float) for name, value in numbers.items()} | {
        "problem": problem,
        "beta": row_betas(problem, settings.chance, settings.risk, even),
        "lower": lower,
        "upper": upper,
        "conic": settings.chance == "conic",
    }


def planned_fields(
    problem: Problem, settings: Any, numbers: dict[str, float], even: float = 1.0
) -> dict[str, Any]:
    """With those that a System adds, and `numbers` as arrays."""
    units = np.concatenate([np.zeros(0), *(c.units() for c in problem.constraints)])
    own = {"backoff": (settings.backoff or 0.0) * units, "input_root": square_root(problem.R)}
    arrays = {name: np.array(value, float) for name, value in numbers.items()}
    return fields(problem, settings, even) | own | arrays


def report(system: System, found: Findings, schedule: planned.Schedule, n: int) -> Report:
    """Of the first `n` states, which are the user's."""
    status = list(Status)[found.status(np)]
    mean: Any = found.mean[:, :n]
    cov: Any = found.cov[:, :n, :n]
    rows = np.pad(margins(system, found.margins), ((0, 0), (0, system.m)), constant_values=np.inf)
    parameters = planned.parameters(schedule, n)
    return Report(
        status, int(found.iterations), parameters, rows, mean, cov, float(found.cost), np.inf
    )


def margins(system: Constrained, two_sided: Any) -> np.ndarray:
    """(H + 1, r). A row of the state is listed at the state's step."""
    rows, on_state = len(system.lower), system.on_state
    sides = np.where(np.isfinite(np.r_[system.lower, system.upper]), two_sided, np.inf)
    nearest = np.minimum(sides[:, :rows], sides[:, rows:])
    found = np.full((len(nearest) + 1, rows), np.inf)
    found[1:, on_state], found[:-1, ~on_state] = nearest[:, on_state], nearest[:, ~on_state]
    return found
