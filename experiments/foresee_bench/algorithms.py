"""Algorithms by id: ours, the built-in baselines, the host's, and users' own classes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from foresee_agent import Agent, ConfigError, Problem
from foresee_agent.internal import (
    PRESETS,
    SHARED_KEYS,
    AgentSettings,
    FullSettings,
    ProblemSettings,
    Section,
    SharedSettings,
    customise,
    load_object,
    registry,
    unknown,
    with_episode_steps,
    with_prior,
    without_solver_keys,
)
from foresee_bench.baselines.mpc import CautiousMpc, LinearizedMpc, NominalMpc
from foresee_bench.baselines.settings import WRONG_MODEL, MpcSettings
from foresee_bench.host_algorithms import HOST_ALGORITHMS, HostAlgorithm
from foresee_bench.plants import Plant, host_class, require_host


class Algorithm(Protocol):
    @property
    def preset(self) -> dict[str, Any]: ...

    def resolve(self, given: dict[str, Any], plant: Plant, seed: int) -> dict[str, Any]:
        """The checked `algo_config`, with its defaults."""

    def build(self, config: dict[str, Any], plant: Plant, seed: int) -> Any:
        """A controller: `select_action(obs, info)`, and optionally `learn`, `reset` and `report`."""


def problem_of(config: dict[str, Any], plant: Plant, seed: int) -> Problem:
    settings = SharedSettings.among(config)
    return customise(with_prior(plant.problem, settings, seed), settings)


class _MpcConfig(MpcSettings, ProblemSettings):
    pass


@dataclass(frozen=True)
class BuiltIn:
    make: Callable[..., Any]
    own: type[Section]
    whole: type[Section]
    preset: dict[str, Any] = field(default_factory=dict)

    def resolve(self, given: dict[str, Any], plant: Plant, seed: int) -> dict[str, Any]:
        config = self.whole.parse(without_solver_keys(given, self.whole)).model_dump()
        config = with_episode_steps(config, plant.steps)
        self.build(config, plant, seed)
        return config

    def build(self, config: dict[str, Any], plant: Plant, seed: int) -> Any:
        own = {key: value for key, value in config.items() if key in self.own.model_fields}
        return self.make(problem_of(config, plant, seed), **own)


@dataclass(frozen=True)
class UserClass:
    """Built as `Class(problem, **keys)`. Keys that shape the Problem or the data, and the task's
    horizon, are passed only if it names them."""

    make: Callable[..., Any]
    preset: dict[str, Any] = field(default_factory=dict)

    def resolve(self, given: dict[str, Any], plant: Plant, seed: int) -> dict[str, Any]:
        config = {**given, **SharedSettings.among(given).model_dump()}
        try:
            inspect.signature(self.make).bind(problem_of(config, plant, seed), **self._keys(config))
        except TypeError as error:
            raise ConfigError(
                f"the controller cannot be built from (problem, **algo_config): {error}"
            ) from None
        return config

    def build(self, config: dict[str, Any], plant: Plant, seed: int) -> Any:
        return self.make(problem_of(config, plant, seed), **self._keys(config))

    def _keys(self, config: dict[str, Any]) -> dict[str, Any]:
        named = inspect.signature(self.make).parameters
        return {
            key: value for key, value in config.items() if key in named or key not in SHARED_KEYS
        }


BUILT_IN: dict[str, Algorithm] = {
    **{
        name: BuiltIn(Agent, AgentSettings, FullSettings, preset)
        for name, preset in PRESETS.items()
    },
    "cautious_mpc": BuiltIn(CautiousMpc, MpcSettings, _MpcConfig),
    "nominal_mpc": BuiltIn(NominalMpc, MpcSettings, _MpcConfig, WRONG_MODEL),
    "linearized_mpc": BuiltIn(LinearizedMpc, MpcSettings, _MpcConfig, WRONG_MODEL),
}


def find(name: str) -> Algorithm:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if ":" in name:
        made = load_object(name, "algo")
        if not hasattr(made, "select_action"):
            raise ConfigError(f"'{name}' has no method select_action(obs, info)", "algo")
        hosted = any(base.__name__ == "BaseController" for base in getattr(made, "__mro__", ()))
        return HostAlgorithm(name, made) if hosted else UserClass(made)
    if name in HOST_ALGORITHMS:
        require_host(f"'{name}'", "algo")
    if name not in registry.specs() or not hasattr(host_class(name), "select_action"):
        raise ConfigError(unknown("algorithm", name, [*BUILT_IN, *HOST_ALGORITHMS]), "algo")
    if hasattr(host_class(name), "certify_action"):
        raise ConfigError(f"'{name}' is a safety filter; pass it as --safety_filter", "algo")
    return HostAlgorithm(name, host_class(name))
