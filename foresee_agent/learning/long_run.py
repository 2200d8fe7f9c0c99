"""Choosing between fits by forecasts far beyond the horizon.

The validation is linearised along the log and ends at the horizon. It cannot see a mode that grows
slowly, nor a forecast that leaves the logged states and never returns. So here the models really run.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.estimation.log_filter import Series
from foresee_agent.estimation.plant import Plant
from foresee_agent.learning.growth import GROWS, is_stable, long_forecasts
from foresee_agent.learning.rollouts import SLIGHT
from foresee_agent.learning.selection import Selected
from foresee_agent.models.learned import LearnedModel
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage

_MOST_FORECASTS = 40
_NOISE = 1.5  # times the sensor's noise, below which a forecast's error leaves nothing to gain
_HARM = np.log(1.1)  # in the log of the error, against the prior's
_WORTH = np.log(
    1.15
)  # that a fit to the free run must save, since it has no memory or varying noise
# The data demand a growing mode if leaving it out costs this much of the log of the error at the horizon.
# A stable prior is itself evidence against one.
_DEMANDED, _DEMANDED_IF_STABLE = 0.1, np.log(2)


class Candidate(NamedTuple):
    selected: Selected
    states: np.ndarray  # (N, n), at each observation, as this fit takes them
    optimism: float = 0.0  # what its errors on the log would gain if they were held out


def _free_runs(tree: Any, starts: Array, u: Array, time: Array, constants: Array) -> Array:
    """(W, L, p), the readings that the model expects from each of the `starts`."""
    problem, model = tree
    plant = Plant(problem, model, 0)

    def forecast(x: Array, u: Array, t: Stage) -> Array:
        def step(s: Array, given: Any) -> tuple[Array, Array]:
            u, t = given
            s = model(s, u, Stage(t.time - problem.dt, t.constants)).mean
            return s, plant.measure(s, u, t)

        return jax.lax.scan(step, plant.started(x, u[0], t[0]), (u, t))[1]

    return jax.vmap(forecast)(starts, u, Stage(time, jnp.asarray(constants) if problem.k else None))


class LongRun:
    def __init__(self, problem: Problem, log: Series, horizon: int) -> None:
        steps = long_forecasts(log.first)
        chosen = np.linspace(0, len(steps) - 1, min(len(steps), _MOST_FORECASTS)).astype(int)
        self._problem, self._log, self._steps, self._horizon = problem, log, steps[chosen], horizon
        self._spread = np.nan_to_num(np.nanstd(log.y, axis=0)) + 1e-150
        self._floor = np.diag(problem.observation_cov) + (SLIGHT * self._spread) ** 2

    def errors(self, candidate: Candidate, prior: bool = False) -> np.ndarray:
        """(2, p): the mean square error of each reading within the horizon, and in the whole forecast."""
        problem, fit, log = self._problem, candidate.selected, self._log.take(self._steps)
        model = LearnedModel(problem.dynamics, fit.fit.posterior, problem.angles, fit.memory)
        if prior:  # in the same form, so that it needs no program of its own
            model = model.without_correction()
        told = np.where(
            np.isnan(log.constants), problem.constants if problem.k else 0, log.constants
        )
        starts = candidate.states[self._steps[:, 0] - 1]
        expected = call(_free_runs, (problem, model), starts, log.u, log.time, told)
        angles = problem.angles if problem.measurement is None else problem.measurement.angles
        limit, seen = 1e3 * self._spread, ~np.isnan(log.y)
        errors = np.fmin(np.abs(wrap(log.y - expected, angles, np)), limit) * seen
        return np.array([
            np.sum(errors[:, :end] ** 2, (0, 1)) / np.maximum(seen[:, :end].sum((0, 1)), 1)
            for end in (self._horizon, None)
        ])  # fmt: skip

    def score(self, candidate: Candidate, prior: bool = False) -> np.ndarray:
        """(2,): the log of those errors, on average over the readings."""
        logs = np.log(np.maximum(self.errors(candidate, prior), self._floor)).mean(axis=1) / 2
        return logs + candidate.optimism * (not prior)

    @property
    def least(self) -> float:
        """The score of errors that are the sensors' alone."""
        return float(np.log(self._floor).mean() / 2)


def _at_horizon(selected: Selected) -> float:
    errors = selected.validation.error
    return float(np.mean(np.log(errors + SLIGHT * selected.validation.prior_error + 1e-150)))


def chosen(
    problem: Problem,
    log: Series,
    horizon: int,
    usual: Candidate,
    simpler: Iterator[Selected],
    by_free_run: Callable[[], Candidate | None],
) -> Selected:
    """The `usual` fit, unless its long forecasts are unsound or those of the fit `by_free_run` are
    better. `simpler` gives fits with ever fewer parts, and ends with the prior's mean."""
    first = usual.selected
    if not is_stable(first.prior_growth):
        if first.growth.max(initial=0) > GROWS > first.prior_growth.max(initial=0):
            calm = next(s for s in simpler if s.growth.max() <= GROWS)
            return calm if _at_horizon(calm) < _at_horizon(first) + _DEMANDED else first
        return first

    runs = LongRun(problem, log, horizon)
    score = runs.score(usual)
    if score[1] < runs.least + np.log(_NOISE):
        return first
    limit = runs.score(usual, prior=True)[1] + _HARM
    best, best_score = first, score
    if score[1] > limit:
        scored = ((s, runs.score(usual._replace(selected=s))) for s in simpler)
        best, best_score = next((s, errors) for s, errors in scored if errors[1] <= limit)
    if (other := by_free_run()) is not None:
        errors = runs.score(other)
        if errors[1] < best_score[1] - _WORTH and errors.mean() < best_score.mean():
            best, best_score = other.selected, errors
    # An unstable plant's free run fails even on its true model, so the validation has to decide.
    unstable = not is_stable(first.growth)
    demanded = unstable and _at_horizon(best) > _at_horizon(first) + _DEMANDED_IF_STABLE
    return first if demanded else best
