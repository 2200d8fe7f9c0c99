"""What the agent and the safety filter share of their set-up and of their report."""

from typing import Any

import numpy as np

from foresee_agent.core.report import Summary
from foresee_agent.policies import planned
from foresee_agent.problem.problem import Problem
from foresee_agent.tuning.chance import even_risk, row_betas
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.result import Findings


def fields(problem: Problem, settings: Any, more: Any = ()) -> dict[str, Any]:
    """Those of a Constrained that follow from the problem and the settings. The `more` constraints
    take no share of an episode's risk."""
    even = even_risk(problem, settings)
    problem = problem.replace(constraints=[*problem.constraints, *more]) if more else problem
    numbers = settings.model_dump(include={"tolerance", "first_iterations", "iterations"})
    return {name: np.array(value, float) for name, value in numbers.items()} | {
        "problem": problem,
        "beta": row_betas(problem, settings.chance, settings.risk, even),
        "lower": np.concatenate([np.zeros(0), *(c.lower for c in problem.constraints)]),
        "upper": np.concatenate([np.zeros(0), *(c.upper for c in problem.constraints)]),
        "conic": settings.chance == "conic",
    }


def summary(
    system: Constrained, findings: Findings, schedule: planned.Schedule, n: int, xp: Any
) -> Summary:
    """Of the first `n` states, which are the user's. A constraint on the state is listed at the state's
    step. The inputs' bounds come last, and have no margin."""
    r, bounded = len(system.lower), np.isfinite(np.concatenate([system.lower, system.upper]))
    sides, none = xp.where(bounded, findings.margins, np.inf), np.full((1, r), np.inf)
    nearest = xp.minimum(sides[:, :r], sides[:, r:])
    margins = xp.where(system.on_state, xp.vstack([none, nearest]), xp.vstack([nearest, none]))
    margins = xp.hstack([margins, np.full((len(margins), system.m), np.inf)])
    arrays = (
        planned.parameters(schedule, n, xp),
        margins,
        findings.mean[:, :n],
        findings.cov[:, :n, :n],
    )
    return Summary(findings.status(xp), findings.iterations, *arrays, findings.cost)
