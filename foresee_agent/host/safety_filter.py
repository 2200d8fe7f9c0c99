"""FORESEE as one of safe-control-gym's safety filters."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safe_control_gym.safety_filters.base_safety_filter import BaseSafetyFilter

from foresee_agent.api.safety_filter import SafetyFilter
from foresee_agent.api.tasks import customise, with_prior
from foresee_agent.config.settings import (
    MPSC_KEYS,
    FilterSettings,
    FullFilterSettings,
    with_episode_steps,
    without_solver_keys,
)
from foresee_agent.core.observations import APPLIED
from foresee_agent.host.episodes import BASE_KEYS, RunningEnv, explored
from foresee_agent.host.reading import read_problem

_RESULTS = ("feasible", "kinf", "uncertified_action", "certified_action", "correction")


class ForeseeFilter(BaseSafetyFilter):
    """Until it has learned or been loaded, it filters with the prior."""

    def __init__(self, env_func: Callable[..., Any], **sf_config: Any) -> None:
        base = {key: sf_config.pop(key) for key in BASE_KEYS if key in sf_config}
        self._settings = settings = FullFilterSettings.parse(
            without_solver_keys(sf_config, FullFilterSettings, MPSC_KEYS)
        )
        super().__init__(env_func, **base)
        self.prior_info = settings.prior_info.model_dump()
        self.env, self._seed = env_func(), self.seed or 0
        try:
            self._task = with_prior(
                lambda prior: read_problem(self.env, prior), settings, self._seed
            )
            problem = customise(self._task, settings)
            config = with_episode_steps(settings.part(FilterSettings), self.env.CTRL_STEPS)
            self.filter = SafetyFilter(problem, **config)
        except Exception:
            self.env.close()
            raise
        self._running, self._begun = RunningEnv(), False

    def learn(self, env: Any = None, **kwargs: Any) -> None:
        """Fit the GP to `train_samples` transitions from `env`, or from the filter's own."""
        if samples := self._settings.train_samples:
            env = self.env if env is None else env
            self.filter.learn(explored(env, self._task, samples, self._seed))

    def reset(self) -> None:
        # The host resets before it trains or loads, so there may be no model to compile for yet.
        self._begun = False
        self.setup_results_dict()

    def reset_before_run(self, obs: Any = None, info: Any = None, env: Any = None) -> None:
        self.setup_results_dict()
        self.filter.reset()
        self._running, self._begun = RunningEnv(env), True

    def certify_action(
        self, current_state: Any, uncertified_action: Any, info: Mapping[str, Any] | None = None
    ) -> tuple[np.ndarray, bool]:
        """The second value is always True, since on False the host's experiment applies the
        uncertified action. Whether there was a safe plan is in `results_dict["feasible"]`."""
        if not self._begun:
            self.filter.reset()
            self._begun = True
        told = {"current_step": info["current_step"]} if info and "current_step" in info else {}
        action, feasible = self.filter.certify_action(
            current_state, uncertified_action, {**told, APPLIED: self._running.applied()}
        )
        # As for the host's own filters, what the motors could not give is no correction.
        bounds = self._task.declared.actuator_bounds or self._task.input_bounds
        asked, results = np.ravel(uncertified_action).clip(*bounds), self.results_dict
        without_plan = 0 if feasible else 1 + (results["kinf"] or [0])[-1]
        correction = np.linalg.norm(action.ravel() - asked)
        row = feasible, without_plan, asked, action.copy(), correction
        for name, value in zip(_RESULTS, row, strict=True):
            results[name].append(value)
        return action, True

    def setup_results_dict(self) -> None:
        self.results_dict: dict[str, list[Any]] = {name: [] for name in _RESULTS}

    def save(self, path: str) -> None:
        self.filter.save(path)

    def load(self, path: str) -> None:
        """The host's example script loads a .pkl that it ships for its own filter only."""
        if Path(path).suffix == ".pkl" and not Path(path).exists():
            warnings.warn(f"{path} does not exist, so the filter learns from the env", stacklevel=2)
            self.learn()
        else:
            self.filter.load(path)
            self._begun = True

    def close(self) -> None:
        self.env.close()
