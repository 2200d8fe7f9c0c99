"""What the runner needs of any task."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_agent import Problem, Transitions
from foresee_agent.internal import faults, merged, under, without_events

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]
_KINDS: list[type["Plant"]] = []


def defaults(task: str, from_files: bool) -> dict[str, Any]:
    """The `task_config` and `algo_config` that a run of the task starts from."""
    return _kind(task).defaults(task, from_files)


def labelled(names: Sequence[str], units: Sequence[str]) -> list[str]:
    return [n if unit == "-" else f"{n} ({unit})" for n, unit in zip(names, units, strict=False)]


class Plant:
    """`reset`, `step` and `close` as in Gymnasium, `state`, and what figures need to know.

    `Plant(task, config)` makes the subclass for that kind of task. Observations begin with the
    state or the problem's measurement, and a
    step's info may hold `mse`, `constraint_violation` and `constraint_values`.
    """

    config: dict[str, Any]  # with its defaults
    steps: int  # of a whole episode
    position: tuple[int, ...]  # the two states to draw a path in, or one if there is no such plane
    state_labels: list[str]
    action_labels: list[str]
    constraint_labels: list[str] | None = None  # if states and margins are to be drawn over time
    padding: float | None = 1.0  # of the drawn plane; None if its scale is not known
    observed: int | None = None  # how many values a controller is given, if they are a measurement
    _env: Any

    def __init_subclass__(cls) -> None:
        _KINDS.append(cls)

    def __new__(cls, task: str, config: dict[str, Any]) -> "Plant":
        return super().__new__(_kind(task))

    def __getnewargs__(self) -> tuple[str, dict[str, Any]]:
        return self.task, self.config  # the host's RL agents may send `host_env` to other processes

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        self.task = task
        self.workarounds: list[str] = []

    @staticmethod
    def takes(task: str) -> bool:
        """Whether the task is of this kind. Exactly one kind takes each."""
        return False

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        raise NotImplementedError

    def problem(self, prior: dict[str, float]) -> Problem:
        """The task as a controller sees it, with the prior's properties changed as given."""
        raise NotImplementedError

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        raise NotImplementedError

    def step(self, action: np.ndarray) -> Step:
        raise NotImplementedError

    @property
    def state(self) -> np.ndarray:
        return np.array(self._env.state, dtype=float)

    @property
    def seed(self) -> int:
        """Of a run that names none."""
        return self.config.get("seed") or 0

    def check(self) -> None:
        """Raise a ConfigError for a mistake that shows only once the env runs."""

    def for_training(self) -> "Plant":
        """Another plant of this task, without what no controller should foresee."""
        return Plant(self.task, without_events(self.config))

    def training_log(self, samples: int, seed: int) -> Transitions | None:
        """The task's own data, if it is not to be explored."""
        return None

    def goal_reached(self, info: dict[str, Any]) -> bool:
        return bool(info.get("goal_reached", getattr(self._env, "goal_reached", False)))

    def close(self) -> None:
        self._env.close()


class RegisteredPlant(Plant):
    """A task in the host's registry, which its controllers can fly too."""

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(task, config)
        with under("task_config"):
            self._open(config)

    def _open(self, config: dict[str, Any]) -> None:
        raise NotImplementedError

    def host_env(self, **changes: Any) -> Any:
        """A fresh env of this task in the host's form: the `env_func` of its controllers."""
        from safe_control_gym.utils.registration import make

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*precision lowered")
            return faults.undamped(make(self.task, **{**merged(self.config, {}), **changes}))

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        """From an action of the host's form of this task."""
        raise NotImplementedError


def _kind(task: str) -> type[Plant]:
    return next(kind for kind in _KINDS if kind.takes(task))
