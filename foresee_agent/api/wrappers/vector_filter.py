"""A safety filter for each env of a vector env, whichever library's it is."""

import copy
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from foresee_agent.api.safety_filter import require_filter
from foresee_agent.api.wrappers import vector_actions
from foresee_agent.config.masks import unmasked
from foresee_agent.core.batch import Episodes
from foresee_agent.core.observations import read_actions, warn_of_near_misses
from foresee_agent.core.report import Report
from foresee_agent.errors import ConfigError
from foresee_agent.problem.gym_env import _continuous
from foresee_agent.problem.states import leading_state, read_state


class VectorFilter:
    """Call `begin` after a reset. In a step, call `certify`, step the envs, and call `advance`.

    What the envs return is only read by the next `certify`, so that a refusal loses no step's results.
    """

    def __init__(
        self, layers: Sequence[Any], spaces: tuple[Any, Any], safety_filter: Any, threads: Any
    ) -> None:
        """`layers` are the vector wrappers and then the vector env. `spaces` are those of all
        observations and of one action."""
        require_filter(safety_filter)
        if isinstance(threads, bool) or not isinstance(threads, int | np.integer) or threads < 1:
            raise ConfigError(f"expected a whole number from 1, got {threads!r:.40}", "threads")
        safety_filter._warn_of_deadline("the filter of many envs")
        problem, count = safety_filter.problem, layers[-1].num_envs
        self._filter, self._observation_space = safety_filter, spaces[0]
        self._space = _continuous(spaces[1], problem.m)
        self._actions = vector_actions.of_envs(layers, problem, safety_filter._learner.read is None)
        self._episodes = Episodes(safety_filter._setup, count, int(threads))
        self.running = np.zeros(count, bool)  # the envs that are in an episode
        self._obs: Any = None
        self._told: list[tuple[np.ndarray, Any]] = []  # envs, and the constants in their infos
        self._applied = self._sent = np.full((count, problem.m), np.nan)

    def begin(self, rows: np.ndarray, obs: Any, infos: Any, keep_report: bool = False) -> None:
        """The envs where `rows` is true have been reset. `obs` is of all."""
        self._episodes.restart(rows, keep_report)
        self._applied[rows], self.running[rows] = np.nan, True
        self._obs = copy.deepcopy(obs)
        self._told = [(told & ~rows, values) for told, values in self._told if (told & ~rows).any()]
        self._note_constants(rows, infos)

    def certify(self, actions: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The actions to apply, and what the infos gain. Those of envs that are not running pass."""
        space, running, rows = self._space, self.running, np.flatnonzero(self.running)
        given = read_actions(actions, running, space.shape)
        episodes = self._episodes = self._episodes.under(self._filter._setup)
        states = self._states()
        for told, values in self._told:
            if len(some := np.flatnonzero(told & running)):
                numbers = values[some] if values.dtype != object else values[some].tolist()
                episodes.constants.tell(some, numbers, episodes.steps[some])
        asked = np.zeros_like(self._applied)
        asked[rows] = self._converted("to_physical", rows, given[rows])
        safe, certified = episodes.act(running, states, self._applied, asked)

        applied = given.astype(np.result_type(given, space.dtype))
        if len(changed := np.flatnonzero(running & (safe != asked).any(axis=1))):
            corrected = self._converted(
                "from_physical", changed, safe[changed].reshape(-1, *space.shape)
            )
            corrected = (
                corrected.reshape(-1, *space.shape).clip(*self._actions.limits).astype(space.dtype)
            )
            applied[changed], asked[changed] = (
                corrected,
                self._converted("to_physical", changed, corrected),
            )
        self._sent = asked
        correction = np.zeros(len(given))
        moves = applied[changed].astype(float) - given[changed]
        correction[changed] = np.linalg.norm(moves.reshape(-1, asked.shape[1]), axis=1)
        added = {"applied_action": applied.copy(), "correction": correction}
        return applied, added | {"certified": certified | ~running}

    def advance(self, obs: Any, infos: Any, ended: np.ndarray) -> None:
        """The running envs have taken the certified actions, and some have `ended` their episodes."""
        self._episodes.advance(self.running)
        self.running = self.running & ~ended
        self._applied, self._obs, self._told = self._sent, copy.deepcopy(obs), []
        self._note_constants(self.running, infos)

    def report(self, index: int) -> Report | None:
        count = len(self.running)
        if not -count <= operator.index(index) < count:
            raise IndexError(f"index: there are {count} envs, got {index}")
        return self._episodes.report(index)

    def _converted(self, way: str, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        m = self._applied.shape[1]
        if not len(rows):
            return np.zeros((0, m))
        converted = np.reshape(self._actions.convert(way, rows, actions), (len(rows), m))
        if not np.isfinite(converted).all():
            row = rows[np.isfinite(converted).all(axis=1).argmin()]
            raise ValueError(f"env {row}: action: its `{way}` gave NaN or infinity")
        return converted

    def _note_constants(self, rows: np.ndarray, infos: Any) -> None:
        """From Gymnasium's arrays with their masks, or from a list with each env's info."""
        if not self._filter.problem.k:
            return
        for info in [infos] if isinstance(infos, Mapping) else infos[:1]:
            warn_of_near_misses(info, ("constants",))
        if isinstance(infos, Mapping):
            given, rows = infos.get("constants"), rows & infos.get("_constants", True)
        else:
            given = [info.get("constants") for info in infos]
        if given is None:
            return
        if not isinstance(given, np.ndarray) or given.shape[:1] != rows.shape:
            if not isinstance(given, list | tuple) or len(given) != len(rows):
                given = [f"{given!r:.30} for all envs, and no entry for each"] * len(rows)
            given = np.fromiter(given, object, len(rows))  # `tell` refuses such a text
        if given.dtype == object:
            rows = rows & [entry is not None for entry in given]
        self._told.append((rows, given.copy()))

    def _states(self) -> np.ndarray:
        learner, running = self._filter._learner, self.running
        p, gaps, observe = learner.problem.p, learner.problem.measurement is not None, learner.read
        obs = self._obs
        obs = unmasked(obs) if observe is None and np.ma.isMaskedArray(obs) else obs
        if observe is None and isinstance(obs, np.ndarray) and obs.dtype.kind in "fiub":
            table = obs[:, None] if obs.ndim == 1 else obs
            if table.ndim == 2 and len(table) == len(running) and table.shape[1] >= p:
                states = table[:, :p]
                if not (np.isinf(states) if gaps else ~np.isfinite(states))[running].any():
                    return states
        # The user's function takes one observation. Or one is at fault, and this names it.
        states = np.zeros((len(running), p))
        each = (
            obs
            if isinstance(obs, np.ndarray)
            else gym.vector.utils.iterate(self._observation_space, obs)
        )
        for row, (one, runs) in enumerate(zip(each, running, strict=True)):
            if runs:
                state = leading_state(one, p) if observe is None else observe(one)
                try:
                    states[row] = read_state(state, p, None, gaps)
                except ValueError as error:
                    raise ValueError(f"env {row}: {error}") from None
        return states


def each_with(infos: Sequence[Any], added: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """A list of infos, each with its own entries of `added`."""
    columns = (a.tolist() if a.ndim == 1 else a for a in added.values())
    return [
        {**info, **dict(zip(added, entries, strict=True))}
        for info, *entries in zip(infos, *columns, strict=True)
    ]
