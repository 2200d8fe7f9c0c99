"""What the wrappers of a vector env do, and how its actions become physical, wherever its envs run."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from foresee_agent.api.wrappers import physical, wrapped_observations
from foresee_agent.errors import ConfigError
from foresee_agent.problem.problem import Problem

# Given "to_physical" or "from_physical", the numbers of some envs, and an action for each of them.
Convert = Callable[[str, np.ndarray, np.ndarray], Any]


def unchanged(way: str, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return actions


class Actions(NamedTuple):
    convert: Convert = unchanged
    limits: tuple[Any, Any] = -np.inf, np.inf  # of a corrected action


def of_envs(layers: Sequence[Any], problem: Problem, leading: bool) -> Actions:
    """For the vector env at the end of `layers`. The wrappers of its envs are checked too, and if
    the state is to be an observation's `leading` entries, so are those that change observations."""
    core, space = layers[-1], physical.unclipped(layers)

    def examine(chain: Sequence[Any]) -> tuple[bool, Any]:
        if leading:
            wrapped_observations.check(chain, problem.p, "envs")
        return physical.examine(chain, problem)

    convert: Any
    if hasattr(core, "envs"):
        converts, space = _alike([examine([*layers, *physical.layers(env)]) for env in core.envs])
        convert = converts and functools.partial(_here, [env.unwrapped for env in core.envs])
    elif hasattr(core, "env_fns"):
        convert, space = _of_async(layers, examine)
    elif hasattr(core, "remotes"):
        if leading:
            wrapped_observations.check(layers, problem.p, "envs")
            _check_observations_in_workers(core, problem.p)
        convert = _of_subprocesses(core, space, problem)
    else:  # it steps all its envs as arrays, and so converts them
        convert = examine(layers)[0] and functools.partial(_as_arrays, core)
    return Actions(convert) if convert else Actions(limits=physical.limits(space, problem))


def _alike(examined: Sequence[tuple[bool, Any]]) -> tuple[bool, Any]:
    if len({converts for converts, _ in examined}) > 1:
        raise ConfigError("expected all or none to have `to_physical` and `from_physical`", "envs")
    return examined[0]


def _here(envs: Sequence[Any], way: str, rows: np.ndarray, actions: np.ndarray) -> Any:
    """Each env is asked, since a conversion may depend on its mass or its episode."""
    return [getattr(envs[row], way)(action) for row, action in zip(rows, actions, strict=True)]


def _as_arrays(core: Any, way: str, rows: np.ndarray, actions: np.ndarray) -> Any:
    return np.asarray(getattr(core, way)(_spread(rows, actions, core.num_envs)))[rows]


def _spread(rows: np.ndarray, actions: np.ndarray, count: int) -> np.ndarray:
    """An action for every env, so that row i is env i's."""
    whole = np.repeat(actions[:1], count, 0)
    whole[rows] = actions
    return whole


def _of_async(layers: Sequence[Any], examine: Callable[..., Any]) -> tuple[Convert | None, Any]:
    """An error in a worker would end it, so a copy of each kind of env is examined here."""
    core, examined, at_once = layers[-1], [], True
    for make in dict(zip(core.call("__str__")[::-1], core.env_fns[::-1], strict=True)).values():
        with contextlib.closing(make()) as env:
            examined.append(examine([*layers, *physical.layers(env)]))
            converts, space = _alike(examined)
            trials = _trials(space, core.num_envs)
            at_once &= converts and all(
                _takes_rows(getattr(env.unwrapped, w), trials[0]) for w in physical.CONVERSIONS
            )
    if not converts:
        return None, space
    return _unless_identity(functools.partial(_by_call, core, at_once), trials), space


def _by_call(core: Any, at_once: bool, way: str, rows: np.ndarray, actions: np.ndarray) -> Any:
    """`call` gives every env the same arguments."""
    if at_once:
        answers = core.call(way, _spread(rows, actions, core.num_envs))
        return [answers[row][row] for row in rows]
    return [core.call(way, action)[row] for row, action in zip(rows, actions, strict=True)]


def _takes_rows(conversion: Callable[[Any], Any], trials: np.ndarray) -> bool:
    try:
        return np.array_equal(conversion(trials.copy()), [conversion(a) for a in trials.copy()])
    except Exception:  # it was written for one action
        return False


class _Question:
    """For `env_is_wrapped`, which then asks `test(wrapper, *given)` of each wrapper in a worker.
    Asking a worker for an attribute that its env lacks would end it."""

    def __init__(self, test: Callable[..., Any], *given: Any) -> None:
        self._test, self._given = test, given

    def __instancecheck__(self, wrapper: Any) -> bool:
        return bool(self._test(wrapper, *self._given))


def _converts(wrapper: Any) -> bool:
    env = wrapper.unwrapped
    return physical.converts(env, physical.unclipped(physical.layers(wrapper)), env.action_space)


def _clips_corrections(wrapper: Any, bounds: Any) -> bool:
    return physical.clips_corrections(physical.layers(wrapper), bounds)


def _distorts(wrapper: Any, name: str) -> bool:
    return type(wrapper).__name__ == name and wrapped_observations.distorts(wrapper)


def _may_change(wrapper: Any, name: str, size: int) -> bool:
    named = type(wrapper).__name__ == name
    return named and wrapped_observations.may_change(wrapper, wrapper.env, size)


def _check_observations_in_workers(core: Any, size: int) -> None:
    names = dict.fromkeys(re.findall(r"<(\w+)", " ".join(core.env_method("__str__"))))
    wrapped_observations.report(
        [name for name in names if any(core.env_is_wrapped(_Question(_distorts, name)))],
        [name for name in names if any(core.env_is_wrapped(_Question(_may_change, name, size)))],
        "envs",
    )


def _of_subprocesses(core: Any, space: Any, problem: Problem) -> Convert | None:
    """Stable-Baselines3 shows neither the envs in its workers nor how they were made."""
    if any(core.env_is_wrapped(_Question(_clips_corrections, problem.input_bounds))):
        physical.refuse_clipping()
    kinds = gym.ActionWrapper, gym.wrappers.ClipAction, gym.wrappers.RescaleAction
    changing, clipping, rescaling = (any(core.env_is_wrapped(kind)) for kind in kinds)
    if rescaling or (changing and not clipping):
        warnings.warn(
            "a wrapper in the workers changes the actions after the filter has certified them; "
            "rescale outside, unless it is what makes them physical",
            stacklevel=2,
        )
    if all(core.env_is_wrapped(gym.Wrapper)):
        converts = not rescaling and all(core.env_is_wrapped(_Question(_converts)))
    else:
        converts = all({*physical.CONVERSIONS} <= {*names} for names in core.env_method("__dir__"))
    if not converts or core.action_space != space:
        return None
    return _unless_identity(functools.partial(_by_method, core), _trials(space, core.num_envs))


def _by_method(core: Any, way: str, rows: np.ndarray, actions: np.ndarray) -> Any:
    pairs = zip(rows.tolist(), actions, strict=True)
    return [core.env_method(way, action, indices=row)[0] for row, action in pairs]


def _trials(space: Any, count: int) -> np.ndarray:
    """Three actions for each env: one inside the space, and one at each end."""
    low, high = space.low.clip(-1e3, 1e3), space.high.clip(-1e3, 1e3)
    inside = np.random.default_rng(0).random((count, *space.shape))
    shares = np.array([inside, 0 * inside, 0 * inside + 1])
    return (low + shares * (high - low)).astype(space.dtype)


def _unless_identity(convert: Convert, trials: np.ndarray) -> Convert:
    """Messages to the workers take longer than a step of most envs."""
    rows = np.arange(trials.shape[1])
    same = all(np.array_equal(convert("to_physical", rows, each), each) for each in trials)
    return unchanged if same else convert
