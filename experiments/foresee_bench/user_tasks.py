"""A user's `module:factory`: calling it, and reading what its env says of itself."""

import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import GymEnv, limits, load_object, merged, under, unknown

UNDECLARED_STEPS = 10_000  # after which an episode with no known length is taken to have none


@contextmanager
def blamed(task: str) -> Iterator[None]:
    """Name the factory as the source of errors raised inside."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(str(error), source=task) from None


def factory(task: str) -> Callable[..., Any]:
    made = load_object(task, "task")
    if not callable(made):
        message = (
            f"'{task}' is a {type(made).__name__}; expected a function that returns (env, problem)"
        )
        raise ConfigError(message, "task")
    return made


def digest(task: str) -> str:
    """A hash of the file that a loaded task names, or nothing if it is no user's."""
    module, colon, _ = task.partition(":")
    file = getattr(sys.modules.get(module), "__file__", None)
    if not (colon and file and Path(file).is_file()):
        return ""
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


def _called(task: str, config: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    function = factory(task)
    with under("task_config"):
        config = _completed(function, config)
    try:
        return config, function(**merged(config, {}))  # a copy, which it may change
    except ConfigError as error:
        raise ConfigError(str(error), source=task) from None
    except (Exception, SystemExit) as error:
        raise ConfigError(f"raised {type(error).__name__}: {error}", source=task) from None


def problem_alone(task: str, config: dict[str, Any]) -> Problem | None:
    """For a real plant, which has logs and no env. None if the factory returns anything else."""
    made = _called(task, config)[1]
    if isinstance(made, tuple | list) and made and hasattr(made[0], "close"):
        made[0].close()
    return made if isinstance(made, Problem) else None


def make(task: str, config: dict[str, Any]) -> tuple[dict[str, Any], Any, Problem]:
    """The config with the factory's defaults, the env and the problem."""
    config, made = _called(task, config)
    several = isinstance(made, tuple | list)
    if not (several and len(made) == 2 and isinstance(made[1], Problem)):
        kinds = ", ".join(type(part).__name__ for part in (made if several else [made]))
        found = f"({kinds:.80})" if several else kinds
        raise ConfigError(f"expected it to return (env, problem), got {found}", source=task)
    return config, made[0], made[1]


def _completed(function: Callable[..., Any], config: dict[str, Any]) -> dict[str, Any]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # compiled code may show no signature
        return config
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in config:
            if key not in named:
                none = f"unknown key '{key}'; the factory takes none"
                raise ConfigError(unknown("key", key, named) if named else none, str(key))
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in config:
            raise ConfigError("is required", key)
    # Only defaults that come back from YAML as they went in.
    plain = {k: p.default for k, p in named.items() if type(p.default) in (bool, int, float, str)}
    return plain | config


def try_out(env: GymEnv, problem: Problem) -> None:
    """Take one step, so that an env that does not fit the problem is refused before any run."""
    try:
        env.reset(0)
        _, reward, _, _, info = env.step(np.clip(np.zeros(problem.m), *problem.input_bounds))
    except ConfigError:
        raise
    except Exception:  # the run will meet it too, and record its traceback
        return
    number(reward, "reward")
    reported(info)
    if (size := np.size(env.observation)) > problem.p:
        kind = "state" if problem.measurement is None else "measurement"
        warnings.warn(
            f"the first {problem.p} of the env's {size} observed values are taken as the {kind}",
            stacklevel=2,
        )
    if (space := env.action_space) is not None:
        with np.errstate(over="ignore"):
            lower, upper = (side.astype(space.dtype) for side in problem.input_bounds)
        if (lower < space.low.ravel()).any() or (upper > space.high.ravel()).any():
            warnings.warn(
                "the problem's input_bounds reach beyond the env's action space, "
                "to which actions are clipped",
                stacklevel=2,
            )


def number(value: Any, name: str) -> float:
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise ConfigError(f"expected its {name} to be a number, got {value!r:.80}", "env") from None


def reported(info: Any) -> dict[str, Any]:
    """What a step's info says of the things that are otherwise worked out from the problem."""
    info = info if isinstance(info, Mapping) else {}
    found: dict[str, Any] = {"mse": number(info["mse"], "mse")} if "mse" in info else {}
    for ours, theirs in (
        ("constraint_violation", "constraint_violation"),
        ("goal_reached", "is_success"),
        ("goal_reached", "goal_reached"),
    ):
        if theirs in info:
            found[ours] = bool(np.any(info[theirs]))
    return found


def _layers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def attribute(env: Any, name: str) -> Any:
    """Of the outermost wrapper that has it. Gymnasium's versions differ on passing them on."""
    return next((getattr(layer, name) for layer in _layers(env) if name in dir(layer)), None)


def time_limit(env: Any) -> int:
    wrappers = [layer for layer in _layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    steps = min((wrapper._max_episode_steps for wrapper in wrappers), default=UNDECLARED_STEPS)
    if steps > limits.EPISODE_STEPS:
        raise ConfigError(
            f"its time limit is over the limit of {limits.EPISODE_STEPS} steps", "env"
        )
    return steps


def labels(env: Any, kind: str, letter: str, size: int) -> tuple[list[str], list[str]]:
    """The env's `<kind>_labels` and `<kind>_units`, which may go on past the state."""

    def read(name: str, default: list[str]) -> list[str]:
        given = attribute(env, name)
        if given is None:
            return default
        if not isinstance(given, tuple | list | np.ndarray) or len(given) < size:
            raise ConfigError(f"expected a list of {size}, got {given!r:.80}", f"env.{name}")
        return [str(item) for item in given[:size]]

    numbered = [f"{letter}{i}" for i in range(size)]
    return read(f"{kind}_labels", numbered), read(f"{kind}_units", ["-"] * size)


def plane(env: Any, n: int) -> tuple[int, ...]:
    """The env's `position` if that is a pair of states' indices, and not where something is."""
    given = attribute(env, "position")
    indices = isinstance(given, tuple) and all(type(i) is int and 0 <= i < n for i in given)
    if indices and len(given) == len(set(given)) == 2:
        return given
    return (0, 1) if n == 2 else (0,)
