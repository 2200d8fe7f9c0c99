"""safe-control-gym's tasks, and what its registry says of its classes."""

import inspect
from typing import Any

import numpy as np

from foresee_agent import ConfigError, Problem
from foresee_agent.internal import (
    ConstraintSpec,
    Number,
    Positive,
    Section,
    as_the_host_reads,
    faults,
    limits,
    merged,
    registry,
    under,
    unknown,
)
from foresee_bench.plants.base import RegisteredPlant, Step, labelled
from foresee_envs import TASKS, PlanarQuadrotor

HOST_TASKS = ("quadrotor", "cartpole")


def require_host(what: str, key: str = "") -> None:
    if not registry.available():
        raise ConfigError(
            f"{what} needs safe-control-gym, which {registry.trouble()}; see {registry.URL}", key
        )


def host_class(name: str) -> Any:
    from safe_control_gym.utils.registration import load

    entry = registry.specs()[name].entry_point
    return entry if callable(entry) else load(entry)


def accepted_keys(name: str) -> set[str]:
    """What a host class reads. It swallows other keys in silence."""
    made = host_class(name)
    makers = (
        [vars(base).get("__init__") for base in made.__mro__] if inspect.isclass(made) else [made]
    )
    named = {
        key
        for maker in makers
        if inspect.isfunction(maker)
        for key in inspect.signature(maker).parameters
    }
    return (named | set(registry.specs()[name].get_config() or ())) - {"self", "kwargs"}


class _HostTaskChecks(Section):
    """The keys of a host task whose mistakes it would not name."""

    ctrl_freq: Positive = 1
    pyb_freq: Positive = 1
    episode_len_sec: Positive = 1
    inertial_prop: dict[str, Number] | None = None


class HostPlant(RegisteredPlant):
    def _open(self, config: dict[str, Any]) -> None:
        from foresee_agent.host.reading import GymView

        self.config = as_the_host_reads(config)
        self._check_host_config()
        host = self._env = self._make_checked()
        self._view, self.steps = GymView(host), int(np.ceil(host.CTRL_STEPS))
        n, m = host.symbolic.nx, host.symbolic.nu
        names = list(getattr(host, "STATE_LABELS", [f"x{i}" for i in range(n)]))
        self.state_labels = labelled(names, getattr(host, "STATE_UNITS", ["-"] * n))
        self.action_labels = labelled(
            getattr(host, "ACTION_LABELS", [f"u{i}" for i in range(m)]),
            getattr(host, "ACTION_UNITS", ["-"] * m),
        )
        self.position = (0, names.index("z") if "z" in names[1:] else n // 2)
        self.workarounds += [faults.UNDAMPED] if faults.has_damping_fault(host) else []

    @staticmethod
    def takes(task: str) -> bool:
        return task not in TASKS and ":" not in task

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        """The task's study. Files written for the host's tasks start from the host's own defaults."""
        if task in HOST_TASKS:
            require_host(f"'{task}'", "task")
        if task not in registry.specs():
            raise ConfigError(unknown("task", task, [*TASKS, *HOST_TASKS]), "task")
        own = {"task_config": registry.specs()[task].get_config(), "algo_config": {}}
        studied = task == "quadrotor" and not from_files
        return merged(own, PlanarQuadrotor.defaults()) if studied else own

    def problem(self, prior: dict[str, float]) -> Problem:
        from foresee_agent.host.reading import read_problem

        return read_problem(self._env, prior)

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        return self._view.reset(seed=seed)

    def step(self, action: np.ndarray) -> Step:
        return self._view.step(action)

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        return self._env.denormalize_action(action)

    def _check_host_config(self) -> None:
        known = accepted_keys(self.task) | {"physics"}  # its own cartpole files set this one
        for key in self.config.keys() - known:
            raise ConfigError(unknown("key", key, known), key)
        given = {key: self.config.get(key) for key in _HostTaskChecks.model_fields}
        if listed := isinstance(given["inertial_prop"], list):
            given["inertial_prop"] = {
                str(i): value for i, value in enumerate(given["inertial_prop"])
            }
        checked = _HostTaskChecks.parse(given)
        with under("inertial_prop"):
            registry.require_positive(self.task, checked.inertial_prop or {}, listed)
        if checked.episode_len_sec * checked.ctrl_freq > limits.EPISODE_STEPS:
            raise ConfigError(
                f"gives more than the limit of {limits.EPISODE_STEPS} steps", "episode_len_sec"
            )
        for i, spec in enumerate(self.config.get("constraints") or []):
            if self.task in HOST_TASKS and not (isinstance(spec, dict) and "bound" in spec):
                with under(f"constraints.{i}"):
                    ConstraintSpec.parse(spec)

    def _make_checked(self) -> Any:
        try:
            return self.host_env()
        except (AssertionError, ValueError, TypeError, KeyError, IndexError) as error:
            raise ConfigError(f"safe-control-gym refuses it: {error!r}") from None
