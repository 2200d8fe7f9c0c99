"""What the agent and the safety filter share of their set-up and of their report."""

from typing import Any

import numpy as np

from foresee_agent.core.report import Summary
from foresee_agent.policies import planned
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.worst import row_names
from foresee_agent.tuning.chance import even_risk, row_betas
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.result import Findings

_NONE = np.array([np.inf])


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


def names(problem: Problem, lift: Lift) -> list[str]:
    """Of the constrained values, for the `lift` of the `problem` once that is merged."""
    own = row_names(problem.constraints)
    return own + row_names(lift.problem.constraints)[len(own) :]


class Summariser:
    """Of the first `n` states, which are the user's. A constraint on the state is listed at the state's
    step. The inputs' bounds come last, and have no margin."""

    def __init__(self, system: Constrained, n: int) -> None:
        steps, r = system.grid.steps, len(system.lower)
        bounded = np.isfinite([system.lower, system.upper])[:, None]
        step = np.arange(steps + 1)[:, None] - system.on_state
        places = 2 * r * step + np.arange(2 * r).reshape(2, 1, r)
        # For each margin's two sides, the place in the findings' margins, or else one beyond them.
        places = np.where(bounded & (step >= 0) & (step < steps), places, -1)
        self._places = np.pad(places, ((0, 0), (0, 0), (0, system.m)), constant_values=-1)
        self._n = n

    def __call__(self, findings: Findings, schedule: planned.Schedule, xp: Any) -> Summary:
        sides, n = xp.concatenate((findings.margins.ravel(), _NONE))[self._places], self._n
        arrays = planned.parameters(schedule, n, xp), xp.minimum(sides[0], sides[1])
        moments = findings.mean[:, :n], findings.cov[:, :n, :n]
        return Summary(findings.status(xp), findings.iterations, *arrays, *moments, findings.cost)
