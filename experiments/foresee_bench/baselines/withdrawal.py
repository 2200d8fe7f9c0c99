"""The tuner's tightening of the terminal cost's centre, as a CasADi function for the MPCs."""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from foresee_agent.internal import System, Targets, tightened, to_casadi
from foresee_bench.baselines.stages import Stages


def withdrawal(stages: Stages, share: float) -> ca.Function:
    """From the targets' centre and compliance, the Stage, each margin's least slack and a typical move of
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
        end = Targets._make([None] * len(Targets._fields))
        end = end._replace(centre=centre, compliance=compliance.reshape(n, n))
        return tightened(system, end, stages.stage(t), spread_out @ slack, move).centre

    return to_casadi(centre, n, n * n, stages.stage_size, len(stages.sides), n)
