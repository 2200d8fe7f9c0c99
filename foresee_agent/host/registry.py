"""Our ids in safe-control-gym's registry, when it is installed."""

import contextlib
import functools
import importlib.util
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from foresee_agent.errors import ConfigError
from foresee_agent.host import search_space

IN_HOST = "host:"
URL = "https://github.com/utiasDSL/safe-control-gym"
_POSITIVE = {
    "quadrotor": ("M", "Ixx", "Iyy", "Izz"),
    "cartpole": ("pole_length", "pole_mass", "cart_mass"),
}


@functools.cache
def trouble() -> str | None:
    """Why the host cannot be used, or None if it can."""
    if importlib.util.find_spec("safe_control_gym") is None:
        return "is not installed"
    try:
        importlib.import_module("safe_control_gym.utils.registration")
    except Exception as error:  # a broken host must not take the rest of us down
        return f"fails to import ({error})"
    return None


def available() -> bool:
    return trouble() is None


def specs() -> dict[str, Any]:
    """The host's registry; empty without the host."""
    if not available():
        return {}
    from safe_control_gym.utils.registration import registry

    return registry.specs


def located(path: str, beside: Path = Path()) -> Path:
    """A path from a config. One that begins with `host:` is in the host's checkout."""
    if not path.startswith(IN_HOST):
        return beside / path
    spec = importlib.util.find_spec("safe_control_gym")
    if spec is None or not spec.submodule_search_locations:
        raise ConfigError(f"'{path}' needs safe-control-gym, which is not installed; see {URL}")
    return Path(next(iter(spec.submodule_search_locations))).parent / path.removeprefix(IN_HOST)


def _register(name: str, entry_point: Any, config: str) -> None:
    if available() and name not in specs():
        from safe_control_gym.utils.registration import register

        register(idx=name, entry_point=entry_point, config_entry_point=config)


def register_controller() -> None:
    # By name, since the controller's base class imports PyTorch.
    _register("foresee", "foresee_agent.host.controller:Foresee", "foresee_agent.host:foresee.yaml")
    _register(
        "foresee_filter",
        "foresee_agent.host.safety_filter:ForeseeFilter",
        "foresee_agent.host:foresee_filter.yaml",
    )
    # The host's table of search spaces imports Optuna, without which it has no search.
    if available() and importlib.util.find_spec("optuna") is not None:
        with contextlib.suppress(ImportError, AttributeError):  # its forks have other tables
            spaces = importlib.import_module("safe_control_gym.hyperparameters.hpo_sampler")
            spaces.HYPERPARAMS_SAMPLER.setdefault("foresee", search_space.sample)


def register_task(task: Any) -> None:
    """Offer one of our Gymnasium envs to the host, under its `name`."""
    if available():
        _TASKS[task.name] = task
        _register(task.name, functools.partial(_make, task.name), f"{__name__}:{task.name}")


_TASKS: dict[str, Any] = {}


def __getattr__(name: str) -> dict[str, Any]:
    """A task's default config. The host edits what it gets, so each request gets a fresh one."""
    if name not in _TASKS:
        raise AttributeError(name)
    return _TASKS[name].defaults()["task_config"]


# What the host's scripts and controllers pass to any env, with the values that ask nothing of a
# task that has one start, no state bounds, physical actions and a cost of its own.
_PASSED = {
    "randomized_init": (False, True),
    "done_on_out_of_bound": (False, True),
    "normalized_rl_action_space": (False,),
    "cost": ("quadratic",),
}


def _make(name: str, **task_config: Any) -> Any:
    from foresee_agent.host.task_view import HostView

    task_config.pop("output_dir", None)  # the host's scripts pass it to every env
    if task_config.pop("gui", False):
        warnings.warn(f"{name} has no window, so gui is ignored", stacklevel=2)
    task = _TASKS[name]
    for key, harmless in _PASSED.items():
        if key not in task.Settings.model_fields and task_config.get(key) in harmless:
            del task_config[key]
    return HostView(task(**task_config))


def require_positive(task: str, properties: Mapping[str, float], listed: bool = False) -> None:
    """Of the masses, inertias and lengths of the host's tasks. Any other property may have any sign.
    If they were `listed` without names, all are of that kind."""
    for key in properties if listed and task in _POSITIVE else _POSITIVE.get(task, ()):
        if not properties.get(key, 1.0) > 0:
            raise ConfigError(f"expected greater than 0, got {properties[key]}", key)
