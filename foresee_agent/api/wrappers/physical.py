"""Checking that the actions which a wrapper filters are the ones that reach the plant."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from foresee_agent.config.constraint_specs import Box
from foresee_agent.errors import ConfigError
from foresee_agent.problem.problem import Problem

CONVERSIONS = "to_physical", "from_physical"
_SAME_BOUND = 1e-3  # relative, for bounds that were rounded or typed in


def layers(env: Any) -> list[Any]:
    """The wrappers of a single env, outermost first, and then the env."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env.unwrapped]


def _clips(wrapper: Any) -> bool:
    for_vectors = getattr(getattr(gym.wrappers, "vector", None), "ClipAction", ())
    return isinstance(wrapper, (gym.wrappers.ClipAction, for_vectors))


def changers(wrappers: Sequence[Any]) -> list[str]:
    """The names of those that change actions, other than by clipping."""
    changing = gym.ActionWrapper, getattr(gym.vector, "VectorActionWrapper", ())
    return [type(w).__name__ for w in wrappers if isinstance(w, changing) and not _clips(w)]


def space_of(layer: Any, kind: str = "action") -> Any:
    """That of a single env's actions or observations, if it has one."""
    single = getattr(layer, f"single_{kind}_space", None) if hasattr(layer, "num_envs") else None
    return getattr(layer, f"{kind}_space", None) if single is None else single


def unclipped(layers: Sequence[Any]) -> Any:
    """The space of the actions that pass through `layers` whole. Since Gymnasium 1.0, `ClipAction`
    shows an unbounded one in its place."""
    space = space_of(layers[0])
    for wrapper, inner in itertools.pairwise(layers):
        if _clips(wrapper) and space_of(wrapper) == space:
            space = space_of(inner)
    return space


def clips_corrections(layers: Sequence[Any], bounds: Box) -> bool:
    """Whether a `ClipAction` among `layers` cuts off physical actions within `bounds`."""
    if not any(map(_clips, layers)):
        return False
    env, space = layers[-1], unclipped(layers)
    ends = [np.reshape(side, space.shape) for side in bounds]
    if converts(env, space, space_of(env)):
        rows = (env.num_envs,) if hasattr(env, "num_envs") else ()
        ends = [env.from_physical(np.broadcast_to(e, rows + e.shape).copy()) for e in ends]
    kept = np.clip(ends, space.low, space.high)
    return not np.allclose(kept, ends, _SAME_BOUND, np.finfo(np.float32).eps)


def refuse_clipping() -> NoReturn:
    raise ConfigError(
        "ClipAction would cut off actions that the filter counts on; put it outside, or narrow the "
        "problem's input bounds to what it lets through",
        "env",
    )


def examine(layers: Sequence[Any], problem: Problem) -> tuple[bool, Any]:
    """Whether the env at the end of `layers` converts their actions, and the space of these."""
    space, inner = unclipped(layers), space_of(layers[-1])
    check_rescaling(changers(layers), space, inner, problem)
    if clips_corrections(layers, problem.input_bounds):
        refuse_clipping()
    return converts(layers[-1], space, inner), space


def converts(env: Any, outer: Any, inner: Any) -> bool:
    """Whether the unwrapped `env`, whose actions are `inner`, can make those of `outer` physical.
    It cannot if a wrapper in between has changed them."""
    return outer == inner and all(hasattr(env, way) for way in CONVERSIONS)


def limits(space: Any, problem: Problem) -> tuple[Any, Any]:
    """Those of a space of physical actions, which must hold all that the filter counts on."""
    lower, upper = problem.input_bounds
    for side, needed, way in ((space.low, lower, 1), (space.high, upper, -1)):
        side = np.ravel(side)
        if ((way * side > way * needed) & ~np.isclose(side, needed, _SAME_BOUND, 0)).any():
            raise ConfigError(
                f"its actions, {space!r:.80}, do not reach the problem's input bounds, {lower} to "
                f"{upper}; wrap the env that takes physical actions, and rescale outside",
                "env",
            )
    return space.low, space.high


def check_rescaling(names: Sequence[str], outer: Any, inner: Any, problem: Problem) -> None:
    """Wrappers that change the actions of `outer` into those of `inner` are right only if they take
    the physical ones."""
    bounds = np.array(problem.input_bounds)

    def ends(space: Any) -> np.ndarray:
        return np.array([np.ravel(space.low), np.ravel(space.high)])

    if not names or not hasattr(inner, "low") or inner.shape != outer.shape:
        return
    near = np.isclose(ends(inner), bounds, _SAME_BOUND, 0)
    if not (near | (ends(inner) * [[1], [-1]] < bounds * [[1], [-1]])).all():
        return  # the env's own actions cannot be the physical ones
    normalised = np.isin(ends(outer), (-1, 0, 1)).all() and not np.allclose(ends(outer), bounds)
    message = (
        f"{names[0]} changes the actions after the filter has certified them; wrap the env that "
        "takes physical actions, and rescale outside"
    )
    if outer != inner and (near.all() or normalised):
        raise ConfigError(message, "env")
    warnings.warn(f"{message}, unless it is what makes them physical", stacklevel=4)
