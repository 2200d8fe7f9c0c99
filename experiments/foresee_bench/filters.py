"""Safety filters by id: ours and the host's, between any algorithm and the plant."""

import copy
import functools
import tempfile
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from foresee_agent import ConfigError, SafetyFilter, Transitions
from foresee_agent.internal import (
    MPSC_KEYS,
    SHARED_KEYS,
    FilterSettings,
    FullFilterSettings,
    SharedSettings,
    faults,
    over_defaults,
    prior_properties,
    registry,
    unknown,
    with_episode_steps,
    without_solver_keys,
)
from foresee_bench.algorithms import problem_of
from foresee_bench.host_algorithms import silenced
from foresee_bench.plants import Plant, RegisteredPlant, accepted_keys, host_class, require_host

OURS = "foresee_filter"
HOST_FILTERS = ("linear_mpsc", "cbf", "cbf_nn")


class Guard(Protocol):
    """A filter, as a run uses it."""

    prints: bool  # pages, at every step

    def train(self, data: Callable[[], Transitions]) -> None: ...

    def load(self, path: str) -> None: ...

    def reset(self) -> None: ...

    def certify(
        self, state: np.ndarray, action: np.ndarray, info: dict[str, Any]
    ) -> tuple[np.ndarray, bool]:
        """The action that the plant gets, and whether the filter had a safe plan for it."""

    def close(self) -> None: ...


def check_name(name: str) -> None:
    if name == OURS:
        return
    if name in HOST_FILTERS:
        require_host(f"'{name}'", "safety_filter")
    try:
        known = name in registry.specs() and hasattr(host_class(name), "certify_action")
    except ImportError as error:
        raise ConfigError(f"'{name}' fails to import ({error})", "safety_filter") from None
    if not known:
        raise ConfigError(unknown("safety filter", name, [OURS, *HOST_FILTERS]), "safety_filter")


def resolve(name: str, given: dict[str, Any], plant: Plant, seed: int) -> dict[str, Any]:
    """The checked `sf_config`, with its defaults."""
    if name == OURS:
        own = without_solver_keys(given, FullFilterSettings, MPSC_KEYS)
        config = with_episode_steps(FullFilterSettings.parse(own).model_dump(), plant.steps)
        Ours(config, plant, seed)
        return config
    if not isinstance(plant, RegisteredPlant):
        raise ConfigError(
            f"'{name}' is safe-control-gym's, and needs a task in its form, which "
            f"'{plant.task}' is not; {OURS} takes any task"
        )
    known = accepted_keys(name) | SHARED_KEYS
    for key in given.keys() - known:
        raise ConfigError(unknown("key", key, known), key)
    stated = {key: value for key, value in given.items() if value is not None}
    prior = SharedSettings.among(given).model_dump(include={"prior_info", "prior_param_coeff"})
    return over_defaults(registry.specs()[name].get_config(), stated) | prior


def build(name: str, config: dict[str, Any], plant: Plant, seed: int) -> Guard:
    if name == OURS:
        return Ours(config, plant, seed)
    assert isinstance(plant, RegisteredPlant)
    return _Hosts(name, config, plant, seed)


class Ours:
    prints = False

    def __init__(self, config: dict[str, Any], plant: Plant, seed: int) -> None:
        own = {key: value for key, value in config.items() if key in FilterSettings.model_fields}
        self.filter, self._learns = (
            SafetyFilter(problem_of(config, plant, seed), **own),
            bool(config["train_samples"]),
        )

    def train(self, data: Callable[[], Transitions]) -> None:
        if self._learns:
            self.filter.learn(data())

    def load(self, path: str) -> None:
        self.filter.load(path)

    def reset(self) -> None:
        self.filter.reset()

    def certify(
        self, state: np.ndarray, action: np.ndarray, info: dict[str, Any]
    ) -> tuple[np.ndarray, bool]:
        return self.filter.certify_action(state, action, info)

    def close(self) -> None:
        pass


class _Hosts:
    """Calls a host filter as its BaseExperiment would."""

    prints = True

    def __init__(
        self, name: str, config: dict[str, Any], plant: RegisteredPlant, seed: int
    ) -> None:
        self.workarounds: list[str] = []
        if name == "linear_mpsc":
            faults.flatten_pytope_bounds()
            self.workarounds.append(faults.PYTOPE)
        self._scratch = tempfile.TemporaryDirectory()
        prior = {"prior_prop": prior_properties(SharedSettings.among(config), seed)}
        keys = copy.deepcopy(config) | {"prior_info": prior, "seed": seed}
        physical = functools.partial(plant.host_env, normalized_rl_action_space=False)
        with silenced():
            self._host = host_class(name)(physical, **keys, output_dir=self._scratch.name)
            self._host.reset()

    def train(self, data: Callable[[], Transitions]) -> None:
        try:
            with silenced():
                self._host.learn()
        except SystemExit:
            raise RuntimeError(
                "the host's filter gave up learning; linear_mpsc needs the MOSEK solver for that, "
                "or else a stored set as sf_checkpoint"
            ) from None

    def load(self, path: str) -> None:
        with silenced():
            self._host.load(path)

    def reset(self) -> None:
        with silenced():
            self._host.reset_before_run(env=self._host.env)

    def certify(
        self, state: np.ndarray, action: np.ndarray, info: dict[str, Any]
    ) -> tuple[np.ndarray, bool]:
        certified, success = self._host.certify_action(state, action, info)
        feasible = (self._host.results_dict.get("feasible") or [success])[-1]
        return np.ravel(certified) if success else action, bool(success and feasible)

    def close(self) -> None:
        self._host.close()
        self._scratch.cleanup()
