"""A Gymnasium env behind a safety filter."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from foresee_agent.api.safety_filter import SafetyFilter, require_filter
from foresee_agent.api.wrappers import physical, wrapped_observations
from foresee_agent.core.episode import Episode
from foresee_agent.core.observations import APPLIED, read_action, warn_of_near_misses
from foresee_agent.errors import ConfigError
from foresee_agent.problem.gym_env import GymEnv
from foresee_agent.problem.states import leading_state


class SafetyWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Passes each action through `safety_filter`.

    Several wrappers may share one filter, in one thread. Each has its own plan and time, and all use
    the filter's latest model. The filter's `report` is of the step taken last.

    The env takes physical actions, or converts its own with `to_physical` and `from_physical`. The
    state is the filter's `observe(obs)`, or else the first entries of an observation.

    A step's info gains `applied_action`, in the env's own terms; `correction`, its distance from
    the action asked for; and `certified`, which is False if there was no safe plan.
    """

    def __init__(self, env: gym.Env, safety_filter: SafetyFilter) -> None:
        require_filter(safety_filter)
        if hasattr(getattr(env, "unwrapped", env), "num_envs"):
            raise ConfigError("vector envs take a SafetyVectorWrapper", "env")
        GymEnv(env, safety_filter.problem)  # refuses what does not fit
        gym.utils.RecordConstructorArgs.__init__(
            self, safety_filter=safety_filter, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self.safety_filter = safety_filter
        self._episode = Episode.of(safety_filter._setup)
        self._seen: tuple[Any, dict[str, Any]] | None = None
        layers, problem = physical.layers(env), safety_filter.problem
        converts, space = physical.examine(layers, problem)
        if safety_filter._learner.read is None:
            wrapped_observations.check(layers, problem.p, "env")
        self._to_physical, self._from_physical = (
            getattr(layers[-1], way) if converts else np.asarray for way in physical.CONVERSIONS
        )
        self._limits = (-np.inf, np.inf) if converts else physical.limits(space, problem)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self.safety_filter.reset()
        self._episode = self.safety_filter._episode
        self._note(obs, info, None)
        return obs, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._seen is None:
            raise gym.error.ResetNeeded("call reset before step")
        asked = self._to_physical(read_action(action, self.safety_filter.problem.m)[0])
        (state, told), safety_filter = self._seen, self.safety_filter
        safety_filter._episode = self._episode.under(safety_filter._setup)
        safe, certified = safety_filter.certify_action(state, asked, told)
        self._episode = safety_filter._episode
        applied = action
        if not np.array_equal(safe, asked):
            space: Any = self.action_space
            applied = np.reshape(self._from_physical(safe), space.shape)
            applied = applied.clip(*self._limits).astype(space.dtype)
        result = self.env.step(applied)
        if len(result) != 5:
            raise ConfigError(f"its step returns {len(result)} values, not Gymnasium's 5", "env")
        obs, reward, terminated, truncated, info = result
        physical_action = self._to_physical(np.asarray(applied))
        self._note(obs, info, physical_action)
        correction = float(
            np.linalg.norm(np.ravel(applied) - np.ravel(action).astype(float), axis=0)
        )
        added = {"applied_action": np.array(applied), "correction": correction}
        if self._to_physical is not np.asarray:  # for an Agent that is given this info
            added[APPLIED] = physical_action
        return obs, reward, terminated, truncated, {**info, **added, "certified": certified}

    def _note(self, obs: Any, info: Any, applied: Any) -> None:
        safety_filter, told = self.safety_filter, {APPLIED: applied}
        if safety_filter.problem.k and isinstance(info, Mapping):
            warn_of_near_misses(info, ("constants",))
            told["constants"] = info.get("constants")
        whole = safety_filter._learner.read is not None
        self._seen = obs if whole else leading_state(obs, safety_filter.problem.p), told
