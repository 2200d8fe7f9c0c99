"""A VecEnv of Stable-Baselines3 behind a safety filter. Importing this imports PyTorch."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper  # type: ignore[import-not-found]

from foresee_agent.api.safety_filter import SafetyFilter
from foresee_agent.api.wrappers.vector_filter import VectorFilter, each_with
from foresee_agent.core.report import Report


class SafetyVecEnv(VecEnvWrapper):
    """What `SafetyVectorWrapper` gives for a VecEnv."""

    def __init__(self, envs: Any, safety_filter: SafetyFilter, *, threads: int = 1) -> None:
        layers = [envs]
        while isinstance(layers[-1], VecEnvWrapper):
            layers.append(layers[-1].venv)
        observations = gym.vector.utils.batch_space(envs.observation_space, envs.num_envs)
        spaces = observations, envs.action_space
        self._filters = VectorFilter(layers, spaces, safety_filter, threads)
        super().__init__(envs)
        self.safety_filter = safety_filter

    def reset(self) -> Any:
        obs = self.venv.reset()
        self._begin(np.ones(self.num_envs, bool), obs, keep_report=False)
        return obs

    def step_async(self, actions: Any) -> None:
        if not self._filters.running.all():
            raise gym.error.ResetNeeded("call reset before step")
        applied, self._added = self._filters.certify(actions)
        self.venv.step_async(applied)

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        obs, rewards, dones, infos = self.venv.step_wait()
        self._filters.advance(obs, infos, ended := np.array(dones, bool))
        if ended.any():
            self._begin(ended, obs, keep_report=True)
        return obs, rewards, dones, each_with(infos, self._added)

    def report(self, index: int) -> Report | None:
        """What the filter found for the env `index` in the last step."""
        return self._filters.report(index)

    def _begin(self, rows: np.ndarray, obs: Any, keep_report: bool) -> None:
        self.reset_infos = self.unwrapped.reset_infos  # which no wrapper passes on
        self._filters.begin(rows, obs, self.reset_infos, keep_report)
