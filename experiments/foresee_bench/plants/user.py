"""A user's task, named as `module:factory`."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent import ConfigError, Problem, Transitions
from foresee_agent.internal import GymEnv, Preview, Regulator, as_transitions
from foresee_bench import user_tasks
from foresee_bench.plants.base import Plant, Step, labelled
from foresee_bench.scoring import Scorer


def _reference(given: Any) -> dict[str, Any]:
    """The goal that the env's info sets, for the controller."""
    told = isinstance(given, Mapping) and "reference" in given
    return {"reference": given["reference"]} if told else {}


class UserPlant(Plant):
    """`module:factory`. Its state is what its info gives as `state`, or else what is observed."""

    padding = None

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(task, config)
        self.config, self._env, problem = user_tasks.make(self.task, config)
        with user_tasks.blamed(self.task):
            self._view, self._problem = GymEnv(self._env, problem), problem
            self.steps = user_tasks.time_limit(self._env)
            self.state_labels = labelled(*user_tasks.labels(self._env, "state", "x", problem.n))
            self.action_labels = labelled(*user_tasks.labels(self._env, "action", "u", problem.m))
        self.action_space = self._view.action_space  # so that training records what is sent
        self.position, self._scorer = user_tasks.plane(self._env, problem.n), Scorer(problem)
        self.constraint_labels, self.observed = self._scorer.labels, problem.p
        self._sent: list[np.ndarray] = []

    @staticmethod
    def takes(task: str) -> bool:
        return ":" in task

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        user_tasks.factory(task)
        return {"task_config": {}, "algo_config": {}}

    def problem(self, prior: dict[str, float]) -> Problem:
        if prior:
            raise ConfigError("this task's prior is its factory's; change it through task_config")
        return self._problem

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        observation, given = self._view.reset(seed)
        self._first = self._state = self._true_state(observation, given)
        self._count = 0
        self._preview = Preview.nominal(self._problem.constants)
        return observation, self._constants(given) | _reference(given)

    def _true_state(self, observation: np.ndarray, given: Any) -> np.ndarray:
        problem, state = self._problem, given.get("state") if isinstance(given, Mapping) else None
        hidden = problem.measurement is not None or problem.observation_cov.any()
        if hidden and state is not None and np.shape(state) == (problem.n,):
            return np.array(state, dtype=float)
        if problem.measurement is not None:
            raise ConfigError(
                f"expected the true state, shape {(problem.n,)}, in info['state'] of reset and step, "
                f"since a measurement cannot be scored; got {state!r:.80}",
                "env",
            )
        return observation.copy()

    def _constants(self, given: Any) -> dict[str, Any]:
        """What the env's info says of the problem's constants, for the controller and the score."""
        if not (self._problem.k and isinstance(given, Mapping) and "constants" in given):
            return {}
        self._preview = self._preview.told(given, self._count)
        return {"constants": given["constants"]}

    def step(self, action: np.ndarray) -> Step:
        before, sent = self._state, np.ravel(self._view.sendable(action))
        observation, reward, terminated, truncated, given = self._view.step(sent)
        self._state = self._true_state(observation, given)
        self._sent = [*self._sent, sent][-self._problem.delay - 1 :] if self._count else [sent]
        # A constraint with an input in it is about the one that acts.
        sent = self._sent[0] if self._count >= self._problem.delay else self._first_input
        self._count += 1
        if not np.isfinite(self._state).all():
            raise RuntimeError(f"the env's state is {self._state.tolist()} at step {self._count}")
        if self._count >= self.steps and not (terminated or truncated):
            raise RuntimeError(
                f"the episode has not ended after {self.steps} steps; give it a length with "
                "gymnasium.wrappers.TimeLimit(env, max_episode_steps)"
            )
        then, info = self._preview.ahead(self._count - 1, 0), self._constants(given)
        constants = np.vstack([then, self._preview.ahead(self._count, 0)])
        info |= self._scorer.score(self._first, before, sent, self._state, self._count, constants)
        info |= user_tasks.reported(given) | _reference(given)
        return observation, user_tasks.number(reward, "reward"), terminated, truncated, info

    @functools.cached_property
    def _first_input(self) -> np.ndarray:
        """The one that is on its way as an episode begins."""
        problem = self._problem
        return Regulator(problem, problem.dynamics, 1).targets.trim[0].clip(*problem.input_bounds)

    @property
    def state(self) -> np.ndarray:
        return self._state.copy()

    @property
    def seed(self) -> int:
        return 0  # a key of that name is the factory's own affair

    def check(self) -> None:
        with user_tasks.blamed(self.task):
            user_tasks.try_out(self._view, self._problem)
            if self._problem.measurement is not None:
                self.reset(0)

    def goal_reached(self, info: dict[str, Any]) -> bool:
        return info["goal_reached"]

    def for_training(self) -> Plant:
        return Plant(self.task, self.config)

    def training_log(self, samples: int, seed: int) -> Transitions | None:
        if (method := user_tasks.attribute(self._env, "training_log")) is None:
            return None
        problem = self._problem
        return as_transitions(
            method(samples, seed), problem.p, problem.m, problem.measurement is not None
        )

    def close(self) -> None:
        if hasattr(self._env, "close"):
            self._env.close()
