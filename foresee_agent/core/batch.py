"""Running a safety filter's step for many episodes at once."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_agent.backends.batched import Batched
from foresee_agent.backends.packed import pack, size_of
from foresee_agent.config.masks import unmasked
from foresee_agent.core.controller import Inputs
from foresee_agent.core.episode import Episode, Step
from foresee_agent.core.report import Report
from foresee_agent.core.setups.base import FLAGGED, Setup
from foresee_agent.problem.preview import Preview


class Previews:
    """A Preview for each episode. The tables have one length, since a last row is held anyway."""

    def __init__(self, nominal: Preview, count: int) -> None:
        self._nominal = nominal
        self._tables = np.repeat(nominal.table[None], count, 0)  # (episodes, steps, k)
        self._starts = np.zeros(count, int)

    def __getitem__(self, row: int) -> Preview:
        return self._nominal._replace(table=self._tables[row], start=int(self._starts[row]))

    def restart(self, rows: np.ndarray) -> None:
        self._tables[rows], self._starts[rows] = self._nominal.table, 0

    def tell(self, rows: np.ndarray, values: Sequence[Any], steps: np.ndarray) -> None:
        """Take a value or a forecast for each of `rows`, which holds from its entry of `steps`."""
        k = self._tables.shape[2]
        try:
            tables = np.asarray(unmasked(values), float)
            tables = tables.reshape(len(rows), *[1] * (3 - tables.ndim), *tables.shape[1:])
            known = np.isfinite(tables) | np.isnan(tables) & self._nominal.estimated
            if tables.shape[2:] == (k,) and tables.size and known.all():
                return self.put(rows, tables, steps)
        except (TypeError, ValueError):
            pass
        # The forecasts differ in length, or one is at fault.
        for row, value, step in zip(rows, values, steps, strict=True):
            try:
                told = self[row].told({"constants": value}, step)
            except ValueError as error:
                raise ValueError(f"env {row}: {error}") from None
            self.put(row, told.table[None], told.start)

    def put(self, rows: Any, tables: np.ndarray, starts: Any) -> None:
        steps = np.arange(max(tables.shape[1], self._tables.shape[1]))
        if len(steps) > self._tables.shape[1]:
            self._tables = self._tables.take(steps, 1, mode="clip")
        self._tables[rows], self._starts[rows] = tables.take(steps, 1, mode="clip"), starts

    def ahead(self, steps: np.ndarray, length: int) -> np.ndarray:
        """For each episode, `length` rows from its entry of `steps` on."""
        rows = (steps - self._starts)[:, None] + np.arange(length)
        return self._tables[np.arange(len(steps))[:, None], rows.clip(0, self._tables.shape[1] - 1)]


class Episodes:
    """`count` episodes of a Setup, whose targets must not depend on an episode's origin.

    `act` moves no episode on until `advance`, so a step that fails in between can be taken again.
    """

    def __init__(self, setup: Setup, count: int, threads: int) -> None:
        self.setup, self._threads = setup, threads
        state, inputs = setup.blank
        self._blank, m = pack(state), len(inputs.request)
        ends = list(itertools.accumulate(map(size_of, inputs), initial=len(self._blank)))
        self._columns = Inputs._make(slice(*pair) for pair in itertools.pairwise(ends))
        self._state, self._action = slice(ends[0]), slice(ends[0], ends[0] + m)
        sizes = ends[-1], ends[0] + m + size_of(setup.outcome)
        program = setup.program if setup.deadline == np.inf else setup.stepper(setup.controller)
        self._batch = Batched(program.programs[0], count, sizes, threads)
        self._batch.given[:] = pack(setup.blank)
        self.steps = np.zeros(count, int)
        self.constants = Previews(setup.previews[0], count)
        self._reported = np.zeros(count, bool)
        self._checked = np.zeros(count, bool)

    def restart(self, rows: np.ndarray, keep_report: bool = False) -> None:
        self._batch.given[rows, self._state], self.steps[rows] = self._blank, 0
        self.constants.restart(rows)
        if not keep_report:
            self._reported[rows] = False

    def act(
        self, chosen: np.ndarray, observations: np.ndarray, applied: np.ndarray, asked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The actions, and whether each has a safe plan. Only the `chosen` rows have a meaning.

        `applied` is what each plant was given in place of its last action, or NaN.
        """
        given, results, at = self._batch.given, self._batch.results, self._columns
        # Once for each env, since it takes longer than many steps.
        for row in np.flatnonzero(chosen & ~self._checked & (self.steps == 0)):
            Episode.of(self.setup).started(observations[row].astype(float))
            self._checked[row] = True
        given[:, at.observation], given[:, at.step] = observations, self.steps[:, None]
        given[:, at.applied], given[:, at.request] = applied, asked
        if (table := self.setup.blank[1].constants).size:
            ahead = self.constants.ahead(self.steps, len(table))
            given[:, at.constants] = ahead.reshape(len(given), -1)
        self._batch(chosen)
        self._reported[chosen] = True
        if not self.setup.warned >= FLAGGED:
            for row in np.flatnonzero(chosen & results[:, :2].any(axis=1)):
                self.setup.warn(results[row], stacklevel=4)
        return results[:, self._action].copy(), results[:, self._action.stop] != 0

    def advance(self, chosen: np.ndarray) -> None:
        old, new = self._batch.given[:, self._state], self._batch.results[:, self._state]
        np.copyto(old, new, where=True if chosen.all() else chosen[:, None])
        self.steps += chosen

    def report(self, row: int) -> Report | None:
        if not self._reported[row]:
            return None
        results = self._batch.results[row].copy()
        return Step(self.setup, results[self._state], results[self._action.stop :]).report

    def under(self, setup: Setup) -> "Episodes":
        """The same episodes, for another problem or another fit."""
        if setup is self.setup:
            return self
        new, reference = Episodes(setup, len(self.steps), self._threads), setup.previews[1]
        for row in np.flatnonzero(self.steps).tolist():
            state, step = self._batch.given[row, self._state], int(self.steps[row])
            episode = Episode(self.setup, self.constants[row], reference, step, state).under(setup)
            new._batch.given[row, new._state], new.steps[row] = episode.packed, step
            new.constants.put(row, episode.constants.table[None], episode.constants.start)
        return new
