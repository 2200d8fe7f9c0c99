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
from foresee_agent.learning.fitted_constants import FittedConstants
from foresee_agent.learning.growth import GROWS, is_stable, long_forecasts
from foresee_agent.learning.rollouts import SLIGHT
from foresee_agent.learning.selection import Selected
from foresee_agent.models.learned import LearnedModel, hidden_states
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.prediction.rules import Unscented
from foresee_agent.problem.problem import Problem, or_nominal, output_angles
from foresee_agent.problem.stage import Stage

_MOST_FORECASTS = 40
_NOISE = 1.5  # times the sensor's noise, below which a forecast's error leaves nothing to gain
_HARM = np.log(1.1)  # in the log of the error, against the prior's
_WEAK = np.log(3.0) / 2  # the prior's error then has at most twice the variance that the fit leaves
_UNEXPLAINED = 0.2  # of the readings' variance, beyond which a free run says too little
_WORTH = np.log(1.15)  # that a fit to the free run must save, as it has no memory or varying noise
# The data demand a growing mode if leaving it out costs this much of the log of the error at the horizon.
# A stable prior is itself evidence against one.
_DEMANDED, _DEMANDED_IF_STABLE = 0.1, np.log(2)


class Candidate(NamedTuple):
    selected: Selected
    states: np.ndarray  # (N, n), at each observation, as this fit takes them
    constants: FittedConstants | None = None
    optimism: Any = 0.0  # (p,), what its mean square errors would gain if they were held out


def _free_runs(tree: Any, starts: Array, u: Array, time: Array, constants: Array) -> Array:
    """(W, L, p), the readings at the mean of a forecast from each of the `starts`. The spread counts,
    since one that is too wide reaches states where the model is unsound, and takes the mean along."""
    problem, model = tree
    plant, rule = Plant(problem, model, problem.n + hidden_states(model)), Unscented()

    def step(now: Moments, given: Any) -> tuple[Moments, Array]:
        (u, t), points = given, rule(now)
        before = Stage(t.time - problem.dt, t.constants)
        parts = ecut.successors(lambda s: model(s, u, before), points.x)
        following = ecut.advance(parts, points.weights, rule, problem.angles)
        return following, plant.measure(following.mean, u, t)

    def forecast(x: Array, u: Array, t: Stage) -> Array:
        s = plant.started(x, u[0], t[0])
        return jax.lax.scan(step, Moments(s, jnp.zeros(2 * s.shape)), (u, t))[1]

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
        told, fitted = log.constants, candidate.constants
        told = or_nominal(
            problem, told if fitted is None else np.where(fitted.fitted, fitted.values, told)
        )
        starts = candidate.states[self._steps[:, 0] - 1]
        expected = call(_free_runs, (problem, model), starts, log.u, log.time, told)
        angles = output_angles(problem)
        limit, seen = 1e3 * self._spread, ~np.isnan(log.y)
        errors = np.fmin(np.abs(wrap(log.y - expected, angles, np)), limit) * seen
        return np.array([
            np.sum(errors[:, :end] ** 2, (0, 1)) / np.maximum(seen[:, :end].sum((0, 1)), 1)
            for end in (self._horizon, None)
        ])  # fmt: skip

    def score(self, candidate: Candidate, prior: bool = False) -> np.ndarray:
        """(2,): the log of those errors, on average over the readings."""
        errors = self.errors(candidate, prior) + candidate.optimism
        return np.log(np.maximum(errors, self._floor)).mean(axis=1) / 2

    def level(self, share: float) -> float:
        """The score of the sensors' own errors, with this `share` of the readings' variance."""
        return float(np.log(self._floor + share * self._spread**2).mean() / 2)


def _at_horizon(selected: Selected) -> float:
    errors = selected.validation.error
    return float(np.mean(np.log(errors + SLIGHT * selected.validation.prior_error + 1e-150)))


def chosen(
    problem: Problem,
    log: Series,
    horizon: int,
    usual: Candidate,
    simpler: Iterator[Selected],
    by_free_run: Callable[[bool], Candidate | None],
) -> Candidate:
    """The `usual` fit, unless its long forecasts are unsound or those of the fit `by_free_run` are
    better; its argument says whether that fit must have white errors. `simpler` gives
    fits with ever fewer parts, and ends with the prior's mean."""
    first, others = usual.selected, (usual._replace(selected=s) for s in simpler)

    def unless_demanded(other: Candidate, gain: float) -> Candidate:
        return usual if _at_horizon(other.selected) > _at_horizon(first) + gain else other

    if not is_stable(first.prior_growth):
        if first.growth.max(initial=0) > GROWS > first.prior_growth.max(initial=0):
            calm = next((c for c in others if c.selected.growth.max(initial=0) <= GROWS), usual)
            return unless_demanded(calm, _DEMANDED)
        return usual

    runs = LongRun(problem, log, horizon)
    best, score = usual, runs.score(usual)
    before = runs.score(usual, prior=True)[1]
    # A prior whose error is about as large as the sensors' noise leaves the usual fit little to go by, and
    # its unshrunken trend then extrapolates badly.
    weak = problem.observation_cov.any() and before < score[1] + _WEAK
    if weak and not first.validation.keeps_prior and (other := by_free_run(True)) is not None:
        return other
    if score[1] < runs.level(0.0) + np.log(_NOISE):
        return usual
    if score[1] > (limit := before + _HARM):
        scored = ((c, runs.score(c)) for c in others)
        best, score = next(((c, s) for c, s in scored if s[1] <= limit), (best, score))
    if (other := by_free_run(False)) is not None:
        errors, wanted = runs.score(other), min(score[1] - _WORTH, runs.level(_UNEXPLAINED))
        # A hidden state was estimated from later readings too, which flatters a short forecast.
        balanced = problem.measurement is not None or errors.mean() < score.mean()
        best = other if errors[1] < wanted and balanced else best
    # An unstable plant's free run fails even on its true model, so the validation has to decide.
    return best if is_stable(first.growth) else unless_demanded(best, _DEMANDED_IF_STABLE)
