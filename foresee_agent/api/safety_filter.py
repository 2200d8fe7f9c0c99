"""The safety filter: a state and another policy's action in, a safe action out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.api import checkpoint, exporting
from foresee_agent.api.functional import FunctionalFilter
from foresee_agent.api.shell import Shell
from foresee_agent.backends.export import check_target
from foresee_agent.config.settings import AgentSettings, ChanceSettings, FilterSettings
from foresee_agent.config.storage import PathLike
from foresee_agent.core.observations import read_action
from foresee_agent.core.setups.base import Models, Setup
from foresee_agent.core.setups.filtering import FilterSetup
from foresee_agent.errors import ConfigError
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.states import Observe


class SafetyFilter(Shell[FilterSettings]):
    """Changes an action as little as it can, so that a feedback plan from there keeps every chance
    constraint and ends at rest.

    Args:
        problem: Its dynamics, constraints and input bounds count. Its reference should be near a
            state that can be held.
        model, sigma_points, seed, observe: As for an Agent.
        **settings: The keys of `sf_config` that the page on the safety filter lists.
    """

    _FILE = checkpoint.FILTER

    def __init__(
        self,
        problem: Problem,
        *,
        model: Any = None,
        sigma_points: Rule | str | None = None,
        seed: int = 0,
        observe: Observe | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(problem, model, sigma_points, seed, observe, settings)

    def certify_action(
        self, state: Any, action: Any, info: Mapping[str, Any] | None = None
    ) -> tuple[np.ndarray, bool]:
        """The physical action to apply in place of `action`, and whether its plan is safe.

        A safe action comes back as it was given. Without a safe plan the result is still the best
        there is: that of the last good plan, or of one that violates less. `info` is as for
        `Agent.select_action`.
        """
        given, asked = read_action(action, self.problem.m)
        told = info and {key: value for key, value in info.items() if key != "reference"}
        self._episode, certified = self._episode.advanced(state, told, asked, self._learner.read)
        success = bool(self._episode.last and self._episode.last.outcome[0])  # `Findings.feasible`
        return given if (certified == asked).all() else certified.reshape(given.shape), success

    def functional(self) -> FunctionalFilter:
        """As `Agent.functional`, with `step(state, observation, action, *, constants=, applied_action=)`.
        Whether the plan is safe is `report(state).feasible`."""
        self._warn_of_deadline("the functional filter")
        return FunctionalFilter(self._setup, self._learner.read)

    def export(
        self,
        folder: PathLike,
        precision: str = "float64",
        states: Any = None,
        actions: Any = None,
        name: str = "foresee",
    ) -> None:
        """Write the filter as self-contained C99, whose `make check` compares it with this one.

        Args:
            folder, precision, name: As for `Agent.export`.
            states, actions: The observed states of an episode and the actions asked for in it, for
                the check to replay. By default the actions are a slow cosine, on the filter's model.
        """
        check_target(folder, precision, name)
        if actions is not None and (states is None or len(actions) != len(states)):
            raise ConfigError("expected one for each of the `states`", "actions")
        self._warn_of_deadline("the exported filter")
        setup: Any = self._setup

        def asked(k: int) -> np.ndarray:
            return read_action(
                setup.trial_action(k) if actions is None else actions[k], self.problem.m
            )[1]

        exporting.write(setup, folder, precision, name, states, asked)

    def _setup_for(self, models: Models) -> Setup:
        return FilterSetup(models, self._settings, self._rule)

    def _exploring(self) -> AgentSettings:
        shared = {*ChanceSettings.model_fields, "backend"}
        return AgentSettings.parse(self._settings.model_dump(include=shared))


def require_filter(given: Any) -> None:
    if not isinstance(given, SafetyFilter):
        raise ConfigError(f"expected a SafetyFilter, got {type(given).__name__}", "safety_filter")
