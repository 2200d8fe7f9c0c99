"""What our tasks share: checked settings, a step count, and one shape of `info`."""

from collections.abc import Mapping
from importlib import resources
from typing import Annotated, Any, ClassVar

import casadi as ca
import gymnasium as gym
import numpy as np
from pydantic import BeforeValidator

from foresee_agent import ConfigError, Problem
from foresee_agent.config import limits
from foresee_agent.config.merging import over_defaults
from foresee_agent.config.schema import Natural, Positive, Section
from foresee_agent.config.yaml_text import parse_yaml
from foresee_agent.errors import unknown


def only(supported: Any) -> BeforeValidator:
    """For a key of the host's that has one value here."""

    def check(value: Any) -> Any:
        if value != supported and str(value).lower() != str(supported).lower():
            shown = "null" if supported is None else supported
            raise ConfigError(f"{value!r:.40} is not supported by this task; expected {shown}")
        return supported

    return BeforeValidator(check)


class TaskSettings(Section):
    seed: Natural | None = None
    episode_len_sec: Positive
    gui: Annotated[bool, only(False)] = False
    verbose: Annotated[bool, only(False)] = False


class Task(gym.Env):
    """A Gymnasium env that can describe itself as a Problem.

    Keyword arguments are the keys of `task_config`, laid over those in `<name>.yaml`.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[TaskSettings]]
    state_labels: ClassVar[tuple[str, ...]]
    state_units: ClassVar[tuple[str, ...]]
    action_labels: ClassVar[tuple[str, ...]]
    action_units: ClassVar[tuple[str, ...]]
    position: ClassVar[tuple[int, int]]  # the states to draw a path in
    linearisation_state: ClassVar[tuple[float, ...] | None] = None  # if the origin will not do
    metadata: dict[str, Any] = {"render_modes": []}

    dt: float
    state: np.ndarray
    applied: np.ndarray  # the last action, in physical units, as the plant received it

    def __init__(self, render_mode: str | None = None, **task_config: Any) -> None:
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            message = f"expected one of {self.metadata['render_modes']}, got '{render_mode}'"
            raise ConfigError(message, "render_mode")
        self.render_mode = render_mode
        self.settings: Any = self.Settings.parse(
            over_defaults(self.defaults()["task_config"], task_config)
        )
        self._seed: int | None = self.settings.seed
        self._count: int | None = None

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The task's study: its `task_config`, and the `algo_config` that goes with it."""
        file = resources.files(cls.__module__.rpartition(".")[0]) / f"{cls.name}.yaml"
        return parse_yaml(file.read_text(encoding="utf-8"), file.name)

    @property
    def steps(self) -> int:
        """The length of a whole episode."""
        return max(int(np.ceil(self.settings.episode_len_sec / self.dt - 1e-9)), 1)

    def set_period(self, dt: float) -> None:
        self.dt = dt
        if self.settings.episode_len_sec / dt > limits.EPISODE_STEPS:
            message = f"gives more than the limit of {limits.EPISODE_STEPS} steps"
            raise ConfigError(message, "episode_len_sec")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=self._seed if seed is None else seed)
        self._seed, self._count = None, 0
        self.state = self.begin()
        return self.observe(0), {"current_step": 0}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._count is None:
            raise RuntimeError("call reset() before step()")
        u = np.ravel(np.asarray(action, dtype=float))
        if u.shape != self.action_space.shape or not np.isfinite(u).all():
            size = len(self.action_labels)
            raise ValueError(f"action: expected {size} finite numbers, got {u.tolist()}")
        reward, terminated, info = self.advance(self.to_physical(u), self._count)
        self._count += 1
        info["current_step"] = self._count
        return self.observe(self._count), reward, terminated, self._count >= self.steps, info

    def observe(self, step: int) -> np.ndarray:
        return self.state.copy()

    def draw(self, mean: ca.DM, cov: ca.DM) -> np.ndarray:
        """A Gaussian draw with a diagonal covariance."""
        return self.np_random.normal(mean.full().ravel(), np.sqrt(np.diag(cov.full())))

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        return action

    def from_physical(self, action: np.ndarray) -> np.ndarray:
        return action

    def begin(self) -> np.ndarray:
        """Prepare an episode, and return its first state."""
        raise NotImplementedError

    def advance(self, action: np.ndarray, step: int) -> tuple[float, bool, dict[str, Any]]:
        """Move `state` on. Returns the reward, whether the episode ends early, and an info with
        `mse` and `constraint_violation`."""
        raise NotImplementedError

    def rates(self, prior_prop: Mapping[str, float] | None = None) -> ca.Function:
        """The prior's mean dx/dt as a function of (x, u)."""
        raise NotImplementedError

    def problem(self, prior_prop: Mapping[str, float] | None = None) -> Problem:
        """The task as a controller sees it, with the prior's properties changed as given."""
        raise NotImplementedError


def believed(
    nominal: dict[str, float], prior_prop: Mapping[str, float] | None, positive: bool = True
) -> dict[str, float]:
    """The nominal properties, changed by the prior's."""
    for key, value in (prior_prop or {}).items():
        if key not in nominal:
            raise ConfigError(
                unknown("property", key, nominal) if nominal else "this task has no such property",
                key,
            )
        if positive and not value > 0:
            raise ConfigError(f"expected greater than 0, got {value}", key)
    return {**nominal, **(prior_prop or {})}


def unbounded(size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)
