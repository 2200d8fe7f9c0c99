"""What safe-control-gym's own search, in its `examples/hpo`, may change of our controller."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.config import limits
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.learning.weight_search import DECADES
from foresee_agent.problem.problem import Problem

SEARCHING = "_searching"  # in the `algo_config` of a trial, and never in its stored result
# The host stores one number for each name, so each weight has its own.
_FACTOR = re.compile(r"([qr])_factor_(\d+)")
_HORIZON_RATIO = 2  # either way; the time of a step grows with it, and the search does not see that
_MOST_FAILURES = 10  # the host counts only trials that succeed, and would never end


def sample(start: Mapping[str, Any], trial: Any) -> dict[str, Any]:
    """The keys that `hps_config` lists, each in a range about its value there."""
    earlier = trial.study.get_trials(deepcopy=False)
    if len(earlier) > _MOST_FAILURES and all(past.values is None for past in earlier):
        raise ConfigError(f"the first {_MOST_FAILURES} trials all failed; see their errors above")
    chosen: dict[str, Any] = {SEARCHING: True}
    for key, value in start.items():
        if key != "horizon" and not _FACTOR.fullmatch(key):
            raise ConfigError(
                unknown("key", key, ["horizon", "q_factor_0", "r_factor_0"]), "hps_config"
            )
        _require_positive(value, f"hps_config.{key}")
        if key == "horizon":
            most = min(int(value * _HORIZON_RATIO), limits.HORIZON)
            chosen[key] = trial.suggest_int(
                key, max(int(value / _HORIZON_RATIO), 1), most, log=True
            )
        else:
            ratio = 10**DECADES
            chosen[key] = trial.suggest_float(key, value / ratio, value * ratio, log=True)
    return chosen


def take_factors(config: dict[str, Any]) -> dict[str, Any]:
    """Remove them from an `algo_config`."""
    return {key: config.pop(key) for key in list(config) if _FACTOR.fullmatch(key)}


def with_factors(problem: Problem, factors: Mapping[str, Any]) -> Problem:
    roots = {"q": np.ones(problem.n), "r": np.ones(problem.m)}
    for key, value in factors.items():
        root, index = roots[key[0]], int(key.rpartition("_")[2])
        if index >= len(root):
            kind = "states" if key[0] == "q" else "inputs"
            raise ConfigError(f"the task has {len(root)} {kind}, counted from 0", key)
        root[index] = np.sqrt(_require_positive(value, key))
    Q, R = (np.outer(root, root) for root in roots.values())
    return problem.replace(Q=problem.Q * Q, R=problem.R * R) if factors else problem


def _require_positive(value: Any, key: str) -> float:
    if not isinstance(value, int | float) or not 0 < value < np.inf:
        raise ConfigError(f"expected a number greater than 0, got {value!r:.40}", key)
    return value
