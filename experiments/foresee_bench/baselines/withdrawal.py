"""The tuner's tightening of the terminal cost's centre, as a CasADi function for the MPCs."""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.problem.casadi.from_jax import to_casadi
from foresee_agent.targets.terminal import Targets
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.terminal import tightened
from foresee_bench.baselines.stages import Stages


def withdrawal(stages: Stages, share: float) -> ca.Function:
    """From the targets' centre and compliance, the clock, each margin's least slack and a typical move of
    the state, to the new centre.

    The tuner's own function is traced, given only the parts that it reads.
    """
    problem, n, rows = stages.problem, stages.n, stages.rows
    nothing = np.zeros(len(rows.lower))
    parts: dict[str, Any] = dict.fromkeys(
        f.name for f in dataclasses.fields(System) if not f.kw_only
    )
    parts |= {"problem": problem, "lower": rows.lower, "upper": rows.upper}
    parts |= {"backoff": nothing, "backoff_share": share}  # `slack` has any fixed backoff in it
    system = System(**parts)
    # From the margins to the tuner's rows, which are two-sided and in their own units.
    spread_out = np.diag(np.tile(rows.units, 2))[:, stages.sides]

    def centre(centre: Any, compliance: Any, t: Any, slack: Any, move: Any) -> Any:
        if not len(stages.sides):
            return centre
        end = _blank(Targets)._replace(centre=centre, compliance=compliance.reshape(n, n))
        now = _blank(Situation)._replace(end=end, later=[t if problem.k else t[0]])
        return tightened(system, now, spread_out @ slack, move).end.centre

    return to_casadi(centre, n, n * n, 1 + problem.k, len(stages.sides), n)


def _blank(kind: Any) -> Any:
    return kind(**dict.fromkeys(kind._fields))
