"""Fitting the trend and the GP to a stable plant's free run.

A state that no sensor reads is estimated so as to explain the next reading. If the equations miss
something, that estimate hides the error from a fit to single steps, and long forecasts stay poor. With no
process noise, the states follow from the inputs alone, and the correction has to explain every reading.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from foresee_agent.config.settings import INDUCING_POINTS, GPSettings
from foresee_agent.estimation.log_filter import LogModel, Pass, Series, run
from foresee_agent.learning import progress
from foresee_agent.learning.fitting import FOLDS, choose_inducing, least_squares, spread
from foresee_agent.learning.rollouts import SLIGHT
from foresee_agent.learning.transitions import ages
from foresee_agent.models.posterior import Posterior
from foresee_agent.problem.problem import Problem

_PARTS = 2 * FOLDS  # held out in turn. With fewer, a rare event is soon missing from the fit
_STEPS = 2000  # that are fitted, since each iteration runs through all of them
_MOST_COEFFICIENTS = 1000  # since the time grows with their cube
_ITERATIONS, _CONVERGED = 25, 2e-3  # the last is a change of the log of the error
_LENGTHS = (1.0, 1.4, 2.0)  # in standard deviations of the data, times the root of the GP's inputs
_PAST, _FORETOLD = 10, 0.02  # steps, and the share of an input's new variance that shows feedback
_OLDER = (0.8, 0.9, 0.95, 0.98, 0.995)  # poles of the filters that stand for the steps before those
_WIDTHS = 10.0 ** np.arange(-3.0, 0.6, 0.5)  # of a coefficient's prior, in a state's usual steps


class Simulated(NamedTuple):
    model: LogModel
    ratio: float  # of the free run's mean square error held out to that as fitted
    signal: np.ndarray  # (n,), the GP's prior variance
    optimism: np.ndarray  # (p,), the free run's mean square error held out, less that as fitted
    white: bool  # whether those errors are, so that the plant has no process noise to speak of

    def posterior(self) -> Posterior:
        model, kernel, theta = self.model, self.model.kernel, self.model.theta
        assert kernel is not None
        slopes, size = theta / model.scale, kernel.trend.shape[1]
        return dataclasses.replace(
            kernel,
            trend=slopes[:, :size],
            offset=theta[:, size] - slopes @ model.centre,
            weights=theta[:, size + 1 :] @ kernel.basis,
            signal=self.signal,
        )


def _errors(filtered: Pass) -> np.ndarray:
    """(p,): each reading's mean square innovation, in its predicted variance."""
    counts = np.count_nonzero(filtered.log_variances, axis=0)
    return np.where(counts > 0, np.sum(filtered.innovation**2, axis=0) / np.maximum(counts, 1), 1.0)


def _levelled(problem: Problem, model: LogModel, filtered: Pass) -> LogModel:
    """With the sensor noise that accounts for the errors of this pass."""
    declared = np.diag(problem.observation_cov)
    variances = (declared + model.sensor) * _errors(filtered).clip(1e-2, 1e2)
    return model._replace(sensor=np.maximum(variances - declared, 1e-3 * variances))


class _Linearised:
    """The least-squares problem in Θ near one pass, in the folds of the log."""

    def __init__(self, model: LogModel, filtered: Pass, free: np.ndarray) -> None:
        J, parts = filtered.sensitivity(model)[..., free], []
        target = filtered.innovation + J @ model.theta.ravel()[free]
        for rows in np.array_split(np.arange(len(J)), _PARTS):
            columns, wanted = J[rows].reshape(-1, J.shape[2]), target[rows].ravel()
            parts.append((columns.T @ columns, wanted @ columns, wanted @ wanted))
        self._grams, self._moments, self._squares = map(np.array, zip(*parts, strict=True))

    def solution(self, widths: np.ndarray, without: int | None = None) -> np.ndarray:
        kept = np.arange(_PARTS) != without
        gram = self._grams[kept].sum(axis=0) * np.outer(widths, widths) + np.eye(len(widths))
        return widths * np.linalg.solve(gram, widths * self._moments[kept].sum(axis=0))

    def held_out(self, widths: np.ndarray) -> float:
        """The sum of the squared errors."""
        folds = enumerate(self.solution(widths, k) for k in range(_PARTS))
        return sum(
            self._squares[k] + x @ (self._grams[k] @ x - 2 * self._moments[k]) for k, x in folds
        )


def _widths(linear: _Linearised, units: np.ndarray, of_gp: np.ndarray, at: list[int]) -> np.ndarray:
    """The prior's, by descent on the held-out error. `at` indexes the trend's and the GP's, and moves."""

    def widths(pair: list[int]) -> np.ndarray:
        return units * np.where(of_gp, _WIDTHS[pair[1]], _WIDTHS[pair[0]])

    best = linear.held_out(widths(at))
    for part, way in itertools.product((1, 0), (-1, 1)):
        tried = at.copy()
        tried[part] += way
        if 0 <= tried[part] < len(_WIDTHS) and (error := linear.held_out(widths(tried))) < best:
            at[:], best = tried, error
    return widths(at)


def _fitted(
    problem: Problem, model: LogModel, log: Series, steps: np.ndarray, free: np.ndarray
) -> tuple[float, Simulated]:
    """By Gauss-Newton on the `free` entries of Θ. Also the log of the held-out error."""
    shape, at = model.theta.shape, [len(_WIDTHS) // 2] * 2
    linear_terms = 2 * problem.n + problem.m + 1
    units = np.broadcast_to(steps[:, None], shape)[free]
    of_gp, flat = np.broadcast_to(np.arange(shape[1]) >= linear_terms, shape)[free], free.ravel()

    def moved(coefficients: np.ndarray) -> np.ndarray:
        theta = np.zeros(shape)
        theta[free] = coefficients
        return theta

    def loss(model: LogModel, filtered: Pass) -> float:
        sound = filtered.first.sum() == log.first.sum()
        return filtered.loss + np.sum((model.theta[free] / widths) ** 2) / 2 if sound else np.inf

    filtered, readings, done = run(problem, model, log), np.count_nonzero(~np.isnan(log.y)), False
    for iteration in range(_ITERATIONS + 1):
        progress.note("the free run")
        model = _levelled(problem, model, filtered)
        linear = _Linearised(model, filtered := run(problem, model, log), flat)
        widths = _widths(linear, units, of_gp, at)
        if done or iteration == _ITERATIONS:
            break
        before, step = loss(model, filtered), moved(linear.solution(widths)) - model.theta
        gain = 0.0
        for share in 0.5 ** np.arange(6):
            trial = model._replace(theta=model.theta + share * step)
            if (after := loss(trial, passed := run(problem, trial, log))) < before:
                model, filtered, gain = trial, passed, before - after
                break
        done = bool(gain < _CONVERGED * readings)
    ratio = max(linear.held_out(widths) / np.sum(filtered.innovation**2), 1.0)
    optimism = (ratio - 1) * (np.diag(problem.observation_cov) + model.sensor)
    signal = (steps * _WIDTHS[at[1]]) ** 2 * free[:, linear_terms:].any(axis=1)
    return filtered.loss / readings + np.log(ratio) / 2, Simulated(
        model, ratio, signal, optimism, filtered.is_white
    )


def has_feedback(log: Series) -> bool:
    """Whether the readings foretell an input better than its own past does (Granger, 1969).

    Such inputs reveal the disturbances, and a fit to the free run would learn the controller.
    """
    from scipy.signal import lfilter  # slow to import

    rows = np.flatnonzero(ages(~log.first) > _PAST)
    y = np.nan_to_num(log.y - np.nanmean(log.y, axis=0))
    own = np.hstack([np.ones((len(rows), 1)), *(log.u[rows - k] for k in range(1, _PAST + 1))])
    # The readings sum up the inputs' older past, which must not count for them.
    moved = log.u - log.u.mean(axis=0)
    own = np.hstack([own, *(lfilter([1 - a], [1, -a], moved, axis=0)[rows - 1] for a in _OLDER)])
    both = np.hstack([own, *(y[rows - k] for k in range(1, _PAST // 2 + 1))])
    if len(rows) < 3 * both.shape[1]:
        return True
    u, floor = log.u[rows], (SLIGHT * spread(log.u)) ** 2
    without, given = (
        np.sum((u - X @ least_squares(X, u).T) ** 2, axis=0) / (len(X) - X.shape[1]) + floor
        for X in (own, both)
    )
    chance = 4 * np.sqrt(2 * (both.shape[1] - own.shape[1])) / len(rows)
    return bool((given < (1 - _FORETOLD - chance) * without).any())


def fit_free_run(problem: Problem, log: Series, options: GPSettings) -> Simulated | None:
    """None if it would have too many coefficients."""
    (n, m), log = (problem.n, problem.m), log.take(slice(_STEPS))
    variance = np.nan_to_num(np.nanvar(log.y, axis=0)) + 1e-30
    model = LogModel.of(problem).without_process_noise()._replace(sensor=variance)
    filtered = run(problem, model, log)
    features = filtered.features[~filtered.first]
    z, centre = features[:, : n + m], np.append(features[:, :-1].mean(axis=0), 0.0)
    steps = np.sqrt(np.mean(features[:, n + m : -1] ** 2, axis=0))
    inputs, outputs = options.indices(n, m)
    size = INDUCING_POINTS[len(z) >= 4 * FOLDS * INDUCING_POINTS[1]]
    size = min(options.inducing_points or size, size)
    if n * (len(centre) + size) > _MOST_COEFFICIENTS:
        return None
    used = np.isin(np.arange(n + m), inputs)
    free = np.r_[used & options.trend, [options.trend] * n, True, [options.kernel != "none"] * size]
    free = np.outer(np.isin(np.arange(n), outputs), free)

    fits = []
    for length in _LENGTHS[: 1 if options.kernel == "none" else None]:
        inverse = used / (length * len(inputs) ** 0.5 * spread(z))
        inducing = choose_inducing((z - centre[: n + m]) * inverse, size, options.correlation)
        kernel = Posterior.before_data(
            centre[: n + m], inverse, inducing, np.zeros(n), options.correlation
        )
        start = model._replace(
            theta=np.zeros(free.shape),
            centre=np.pad(centre, (0, size)),
            scale=np.r_[spread(features), np.ones(size)],
            kernel=kernel,
        )
        fits.append(_fitted(problem, start, log, steps, free))
        if len(fits) > 1 and fits[-1][0] > fits[-2][0]:
            break
    return min(fits, key=lambda fit: fit[0])[1]
