"""Checking that the observations which a wrapper gives its filter still begin with the state."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from foresee_agent.api.wrappers.physical import space_of
from foresee_agent.errors import ConfigError

# By name, since they belong to two libraries and to several of their releases.
_DISTORTING = (
    "NormalizeObservation",
    "VecNormalize",
    "FrameStack",
    "FrameStackObservation",
    "VecFrameStack",
    "MaxAndSkipObservation",
)
_HARMLESS = "FlattenObservation", "DtypeObservation", "TimeAwareObservation"
_CHANGING = gym.ObservationWrapper, getattr(gym.vector, "VectorObservationWrapper", ())


def distorts(wrapper: Any) -> bool:
    kinds = {kind.__name__ for kind in type(wrapper).__mro__}
    return bool(kinds.intersection(_DISTORTING)) and vars(wrapper).get("norm_obs", True)


def may_change(wrapper: Any, inner: Any, size: int) -> bool:
    """Whether `wrapper` may change the first `size` entries that `inner` observes. One that makes
    exactly so many out of anything else is taken to be what gives the state."""
    outer, before = space_of(wrapper, "observation"), space_of(inner, "observation")
    if type(wrapper).__name__ in _HARMLESS:
        return False
    if getattr(outer, "shape", None) == (size,) != getattr(before, "shape", None):
        return False
    return isinstance(wrapper, _CHANGING) or outer != before


def check(layers: Sequence[Any], size: int, key: str) -> None:
    """`layers` are wrappers, outermost first, and then the env. The state has `size` entries."""
    pairs = list(itertools.pairwise(layers))
    report(
        [type(wrapper).__name__ for wrapper, _ in pairs if distorts(wrapper)],
        [type(wrapper).__name__ for wrapper, inner in pairs if may_change(wrapper, inner, size)],
        key,
    )


def report(distorting: Sequence[str], changing: Sequence[str], key: str) -> None:
    if distorting:
        raise ConfigError(f"{distorting[0]} hides the state from the filter; put it outside", key)
    for name in dict.fromkeys(changing):
        warnings.warn(
            f"{name} changes the observations, which the filter takes for the state; put it "
            "outside, or say how to read the state with SafetyFilter(observe=)",
            stacklevel=4,
        )
