"""The keys of `algo_config` for the built-in MPCs."""

from typing import Literal

from foresee_agent import ConfigError
from foresee_agent.control.settings import PredictiveSettings
from foresee_bench.baselines.compiler import require_compiler

WRONG_MODEL = {"terminal_cost": False}  # one from a model that was never corrected does harm


class MpcSettings(PredictiveSettings):
    solver: Literal["fatrop", "ipopt", "rti"] = "fatrop"
    tightening: Literal["lagged", "optimised"] = "lagged"
    compiled: bool = False


def require_usable(settings: MpcSettings, cautious: bool) -> None:
    if settings.tightening == "optimised" and not cautious:
        raise ConfigError("only cautious_mpc has a covariance to optimise", "tightening")
    if settings.tightening == "optimised" and settings.solver == "fatrop":
        raise ConfigError("expected ipopt or rti, since FATROP can hang on this problem", "solver")
    if settings.compiled:
        require_compiler()
