"""A Gymnasium vector env behind a safety filter."""

import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from foresee_agent.api.safety_filter import SafetyFilter
from foresee_agent.api.wrappers.vector_filter import VectorFilter, each_with
from foresee_agent.core.report import Report
from foresee_agent.errors import ConfigError

_MODES = _NEXT_STEP, _SAME_STEP, _DISABLED = "NextStep", "SameStep", "Disabled"
_BEFORE_1_0 = not hasattr(gym.vector, "VectorWrapper")
_HAS_RESET_MASK = hasattr(gym.vector, "AutoresetMode")  # since 1.1


class _OldWrapper(getattr(gym.vector, "VectorEnvWrapper", object)):  # type: ignore[misc]
    """Before Gymnasium 1.0, the halves of a step or a reset would go straight to the envs."""

    def __init__(self, env: Any) -> None:
        self.env = env  # which may be a gym.Wrapper

    def reset_async(self, **arguments: Any) -> None:
        self._reset_arguments = arguments

    def reset_wait(self, **arguments: Any) -> Any:
        return self.reset(**self.__dict__.pop("_reset_arguments", {}) | arguments)

    def step_async(self, actions: Any) -> None:
        self._waiting = actions

    def step_wait(self) -> Any:
        return self.step(self._waiting)

    def __del__(self) -> None:
        """The envs stay open for whoever else holds them."""


_Wrapper: Any = _OldWrapper if _BEFORE_1_0 else gym.vector.VectorWrapper


class _ForEitherLibrary(_Wrapper):
    """In a class of its own, so that the public one shows the signature of its `__init__`."""

    def __new__(cls, envs: Any = None, *arguments: Any, **named: Any) -> Any:
        # Whoever has a VecEnv has imported its module, and nobody else should wait for PyTorch.
        module = sys.modules.get("stable_baselines3.common.vec_env")
        if module is not None and isinstance(envs, module.VecEnv):
            if cls is not SafetyVectorWrapper:
                raise ConfigError("a subclass takes only Gymnasium's vector envs", "envs")
            from foresee_agent.api.wrappers.safety_vec_env import SafetyVecEnv

            return SafetyVecEnv(envs, *arguments, **named)
        return super().__new__(cls)


class SafetyVectorWrapper(_ForEitherLibrary):
    """Passes the actions of all envs through `safety_filter`, in one native call.

    Each env has its own plan and step count, and gets the actions that a `SafetyWrapper` would give it.
    A step's info gains the same `applied_action`, `correction` and `certified`, for each env.

    Args:
        envs: A Gymnasium vector env, in any autoreset mode. For a `VecEnv` of Stable-Baselines3,
            the result is a `VecEnvWrapper`.
        safety_filter: Its latest model is used. Its own episode is left alone.
        threads: How many share the envs. The actions do not depend on it.
    """

    def __init__(self, envs: Any, safety_filter: SafetyFilter, *, threads: int = 1) -> None:
        core = getattr(envs, "unwrapped", None)
        if not isinstance(core, gym.vector.VectorEnv):
            hint = "; a single env takes a SafetyWrapper" * isinstance(envs, gym.Env)
            raise ConfigError(
                "expected a Gymnasium vector env or a VecEnv of Stable-Baselines3, got "
                f"{type(envs).__name__}{hint}",
                "envs",
            )
        layers = [envs]
        while layers[-1] is not core:
            layers.append(layers[-1].env)
        self._mode = _autoreset_mode(envs)
        spaces = envs.observation_space, envs.single_action_space
        self._filters = VectorFilter(layers, spaces, safety_filter, threads)
        self._resetting = np.zeros(core.num_envs, bool)  # the envs that the next step resets
        super().__init__(envs)
        self.safety_filter = safety_filter

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        # The envs take the mask out of the options.
        mask = options.get("reset_mask") if options and _HAS_RESET_MASK else None
        obs, info = self.env.reset(seed=seed, options=options)
        rows = np.ones_like(self._resetting) if mask is None else np.array(mask, bool)
        self._filters.begin(rows, obs, info)
        self._resetting = self._resetting & ~rows
        return obs, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        filters, resetting = self._filters, self._resetting
        if (idle := ~(filters.running | resetting)).any():
            which = "" if idle.all() else f", for the envs {np.flatnonzero(idle).tolist()}"
            raise gym.error.ResetNeeded(f"call reset before step{which}")
        applied, added = filters.certify(actions)
        obs, reward, terminated, truncated, info = self.env.step(applied)
        ended = np.logical_or(terminated, truncated)
        filters.advance(obs, info, ended)
        if (begun := ended if self._mode == _SAME_STEP else resetting).any():
            filters.begin(begun, obs, info, keep_report=self._mode == _SAME_STEP)
        if self._mode == _NEXT_STEP:
            self._resetting = ended
        if isinstance(info, Mapping):
            info = {**info, **added, **{f"_{key}": ~resetting for key in added}}
        else:
            info = each_with(info, added)
        return obs, reward, terminated, truncated, info

    def report(self, index: int) -> Report | None:
        """What the filter found for the env `index` in the last step."""
        return self._filters.report(index)


def _autoreset_mode(envs: Any) -> str:
    # In some releases vector envs share their metadata, so an attribute comes first.
    mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
    if mode is None:
        return _SAME_STEP if _BEFORE_1_0 else _NEXT_STEP
    if (name := getattr(mode, "value", mode)) not in _MODES:
        raise ConfigError(f"expected an autoreset mode of {_MODES}, got {mode!r:.40}", "envs")
    return name
