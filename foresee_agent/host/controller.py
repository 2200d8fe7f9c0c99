"""FORESEE as one of safe-control-gym's controllers."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safe_control_gym.controllers.base_controller import BaseController

from foresee_agent.api.agent import Agent
from foresee_agent.api.tasks import customise, with_prior
from foresee_agent.config.settings import (
    AgentSettings,
    FullSettings,
    with_episode_steps,
    without_solver_keys,
)
from foresee_agent.core.observations import APPLIED
from foresee_agent.core.report import Report
from foresee_agent.host import search_space
from foresee_agent.host.episodes import BASE_KEYS, RunningEnv, explored
from foresee_agent.host.reading import read_problem


class Foresee(BaseController):
    """Unless it has learned or been loaded by then, it learns before its first episode."""

    def __init__(self, env_func: Callable[..., Any], **algo_config: Any) -> None:
        base = {key: algo_config.pop(key) for key in BASE_KEYS if key in algo_config}
        self._searching = algo_config.pop(search_space.SEARCHING, False)
        factors = search_space.take_factors(algo_config)
        self._settings = settings = FullSettings.parse(
            without_solver_keys(algo_config, FullSettings)
        )
        super().__init__(env_func, **base)
        if self._searching:  # the host writes its results there, and leaves the folder to us
            Path(self.output_dir).mkdir(parents=True, exist_ok=True)
        self.prior_info = settings.prior_info.model_dump()
        self.env, self._seed = env_func(), self.seed or 0
        try:
            self._task = with_prior(
                lambda prior: read_problem(self.env, prior), settings, self._seed
            )
            config = with_episode_steps(settings.part(AgentSettings), self.env.CTRL_STEPS)
            self.agent = Agent(
                search_space.with_factors(customise(self._task, settings), factors), **config
            )
        except Exception:
            self.env.close()
            raise
        self._observed = self.env.observation_space.shape
        self._learned, self._running = False, RunningEnv()

    def learn(self, env: Any = None, **kwargs: Any) -> None:
        """Fit the GP to `train_samples` transitions from `env`, or from the controller's own."""
        # The host's search gives a score of 0 to a training that fails, which may be the best score.
        # So there it waits for the evaluation, in which a RuntimeError makes the trial fail.
        if not self._searching:
            self._fit(env)

    def _ready(self) -> None:
        try:
            if not self._learned:
                self._fit(None)
        except Exception as error:
            if self._searching:
                raise RuntimeError(f"the training failed: {error}") from error
            raise

    def _fit(self, env: Any) -> None:
        if samples := self._settings.train_samples:
            env = self.env if env is None else env
            self.agent.learn(explored(env, self._task, samples, self._seed))
        self._learned = True

    def reset(self) -> None:
        # The host resets before it trains, so there may be no model to compile for yet.
        if self._learned:
            self.agent.reset()
        self.setup_results_dict()

    def reset_before_run(self, obs: Any = None, info: Any = None, env: Any = None) -> None:
        self._ready()
        self.reset()
        self._running = RunningEnv(env)

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        self._ready()
        extended = np.shape(obs) == self._observed  # goal states may follow the state
        info = {**(info or {}), APPLIED: self._running.applied()}
        action = self.agent.select_action(obs[: self._task.n] if extended else obs, info)
        report = self.agent.report
        assert report is not None
        for name, value in report._replace(status=str(report.status))._asdict().items():  # type: ignore[arg-type]
            self.results_dict[name].append(value)
        return self.env.normalize_action(action)

    def setup_results_dict(self) -> None:
        self.results_dict: dict[str, list[Any]] = {name: [] for name in Report._fields}

    def save(self, path: str) -> None:
        self._ready()
        self.agent.save(path)

    def load(self, path: str) -> None:
        self.agent.load(path)
        self._learned = True

    def close(self) -> None:
        self.env.close()
