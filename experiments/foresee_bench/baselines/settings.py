"""The keys of `algo_config` for the built-in MPCs."""

from typing import Literal

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import Iterations, PredictiveSettings, is_economic, refuse_soft
from foresee_bench.baselines.compiler import require_compiler

# They show what the prior alone does. A terminal cost from a model that was never corrected does harm.
WRONG_MODEL = {"terminal_cost": False, "adaptation": "none"}


class MpcSettings(PredictiveSettings):
    solver: Literal["fatrop", "ipopt", "rti"] = "fatrop"
    tightening: Literal["lagged", "optimised"] = "lagged"
    compiled: bool = False
    starts: Iterations = 1


def require_usable(settings: MpcSettings, cautious: bool, problem: Problem) -> None:
    refuse_soft(problem, "an MPC baseline")
    if is_economic(problem) and (settings.solver == "rti" or settings.tightening == "optimised"):
        key = "solver" if settings.solver == "rti" else "tightening"
        raise ConfigError(
            "this one needs a least-squares cost, and no stage_cost or final_cost", key
        )
    if settings.tightening == "optimised" and not cautious:
        raise ConfigError("only cautious_mpc has a covariance to optimise", "tightening")
    if settings.tightening == "optimised" and settings.solver == "fatrop":
        raise ConfigError("expected ipopt or rti, since FATROP can hang on this problem", "solver")
    if settings.starts > 1 and settings.solver == "rti":
        raise ConfigError("expected 1, since rti does not converge in a step", "starts")
    if settings.compiled:
        require_compiler()
