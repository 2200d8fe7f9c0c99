"""Fitting a problem's constants by the likelihood of the Kalman filter.

The process noise and any undeclared sensor noise are fitted with them. This is the prediction-error
method, which holds in closed loop and for an unstable plant (Ljung, 1999). With no process noise the same
likelihood is that of the free run, which is the output-error method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from foresee_agent.errors import ConfigError
from foresee_agent.estimation.log_filter import LogModel, Pass, Series, derivatives, run
from foresee_agent.estimation.smoothing import LEAST_NOISE, outline
from foresee_agent.learning import progress
from foresee_agent.learning.fitted_constants import FittedConstants
from foresee_agent.problem.problem import Problem

_ITERATIONS, _CONVERGED = 60, 0.01  # the last is a change of the log likelihood
_LARGEST_STEP = 2.5  # of a log variance, in one iteration
_LARGEST_CHANGE = 0.5  # of a constant's size, so that a mass does not jump across zero
_FIRST_SENSOR = 1e-2  # the variance of undeclared sensor noise at first, in squared usual steps
_SCREENINGS = 2  # fits without the glitches that the last shows, since a large one hides a small
_BLOCKS = 20  # of the log, each of which is left out in turn to measure the constants' spread
_FIRST_MISFIT = 0.2  # of a reading's variance, which a free run is taken to leave at first


class _Coordinates(NamedTuple):
    """v has the fitted constants' changes in their sizes, and then the logs of the variances."""

    model: LogModel
    changes: np.ndarray  # (k, fitted)
    noise: np.ndarray  # (n,), the variances' units
    sensor: np.ndarray  # (p,)


def _model(at: _Coordinates, v: Any, xp: Any = jnp) -> LogModel:
    f, n = at.changes.shape[1], len(at.noise)
    return at.model._replace(
        constants=at.model.constants + at.changes @ v[:f],
        noise=at.noise * xp.exp(v[f : f + n]),
        sensor=at.sensor * xp.exp(v[f + n :]),
    )


class _Optimum(NamedTuple):
    v: np.ndarray
    loss: float
    filtered: Pass


class _Likelihood:
    def __init__(self, problem: Problem, at: _Coordinates, log: Series) -> None:
        self.problem, self.at, self.log, self.f = problem, at, log, at.changes.shape[1]

    def evaluate(self, v: np.ndarray) -> _Optimum:
        """With a Cauchy prior about the guess, which only holds what the log does not determine."""
        filtered = run(self.problem, _model(self.at, v, np), self.log)
        loss = filtered.loss + np.log1p(v[: self.f] ** 2).sum()
        sound = np.isfinite(loss) and filtered.first.sum() == self.log.first.sum()
        return _Optimum(v, loss if sound else np.inf, filtered)

    def scores(self, now: _Optimum) -> tuple[np.ndarray, np.ndarray]:
        """Each block's gradient of the loss and Fisher information, without the prior."""
        e = now.filtered.innovation[..., None]
        whitened, logs = derivatives(self.problem, _model, self.at, now.v, self.log)
        rows = np.concatenate([whitened + e * logs / 2, logs / 2**0.5], axis=1)
        gradients = (e * whitened + logs / 2).sum(axis=1)
        blocks = np.array_split(np.arange(len(e)), min(_BLOCKS, len(e)))
        flat = [rows[block].reshape(-1, len(now.v)) for block in blocks]
        return np.array([gradients[b].sum(axis=0) for b in blocks]), np.array(
            [r.T @ r for r in flat]
        )

    def prior_curvature(self, v: np.ndarray) -> np.ndarray:
        return np.pad(2 / (1 + v[: self.f] ** 2), (0, len(v) - self.f))

    def minimised(self, v: np.ndarray, free: np.ndarray) -> _Optimum:
        """By Fisher scoring within a box, on the `free` entries."""
        from scipy.optimize import lsq_linear  # slow to import

        now, f, share = self.evaluate(v), self.f, 1.0
        unchanged = self.at.model.constants @ np.linalg.pinv(self.at.changes).T
        for _ in range(_ITERATIONS * bool(np.isfinite(now.loss))):
            progress.note("the constants")
            gradient, information = (part.sum(axis=0) for part in self.scores(now))
            curvature = self.prior_curvature(now.v)
            gradient, H = gradient + curvature * now.v, information + np.diag(curvature + 1e-6)
            unit = np.sqrt(np.diag(H))[free]
            root = np.linalg.cholesky(
                H[free][:, free] / unit / unit[:, None] + 1e-12 * np.eye(len(unit))
            )
            target = -np.linalg.solve(root, gradient[free] / unit)
            upper = np.full(len(v), _LARGEST_STEP)
            upper[:f] = _LARGEST_CHANGE * np.maximum(np.abs(unchanged + now.v[:f]), _LARGEST_CHANGE)
            lower = -upper
            lower[f:] = np.clip(2 * np.log(LEAST_NOISE) - now.v[f:], lower[f:], -1e-9)
            while True:
                box = share * (lower[free] * unit), share * (upper[free] * unit)
                step = np.zeros(len(v))
                step[free] = lsq_linear(root.T, target, box, method="bvls").x / unit
                if -gradient @ step < _CONVERGED:
                    return now
                if (trial := self.evaluate(now.v + step)).loss < now.loss:
                    break
                share = min(share, np.abs(step / upper).max()) / 3
            now, gain, share = trial, now.loss - trial.loss, min(3 * share, 1.0)
            if gain < _CONVERGED:
                break
        return now

    def covariance(self, now: _Optimum) -> np.ndarray:
        """Of the constants: the inverse of the information, or the jackknife's estimate in the
        directions where that is larger, as it is for errors that last."""
        gradients, informations = self.scores(now)
        f, curvature = self.f, self.prior_curvature(now.v)
        H = informations.sum(axis=0) + np.diag(curvature + 1.0 * (curvature == 0))
        unit = np.sqrt(np.diag(H))
        H, informations = (M / unit / unit[:, None] for M in (H, informations))
        H += 1e-12 * np.eye(len(H))
        gradients = (gradients - gradients.mean(axis=0)) / unit
        moves = np.linalg.solve(H - informations, gradients[..., None])[:, :f, 0]
        root = np.linalg.cholesky(np.linalg.inv(H)[:f, :f])
        moves = np.linalg.solve(root, (moves - moves.mean(axis=0)).T)
        values, vectors = np.linalg.eigh(moves @ moves.T * (1 - 1 / len(gradients)))
        root = self.at.changes / unit[:f] @ root @ vectors
        return root * np.maximum(values, 1.0) @ root.T


def _sizes(problem: Problem) -> np.ndarray:
    """Of each constant: its guess, or its declared error if that is larger, or else 1."""
    assert problem.constants is not None
    declared = 0.0 if problem.constants_cov is None else np.sqrt(np.diag(problem.constants_cov))
    sizes = np.maximum(np.abs(problem.constants), declared)
    return np.where(sizes > 0, sizes, 1.0)


class ConstantsFit:
    """The constants with the indices `chosen`, from the problem's as guesses."""

    def __init__(self, problem: Problem, log: Series, chosen: tuple[int, ...]) -> None:
        self._problem, self._mask = problem, np.isin(np.arange(problem.k), chosen)
        with np.errstate(all="ignore"):
            model, usual, _, C = outline(problem, log)
            sensor = C**2 @ usual + np.diag(problem.observation_cov) + 1e-30
            at = _Coordinates(model, np.diag(_sizes(problem))[:, self._mask], usual, sensor)
            v = np.log(np.r_[np.ones(len(chosen)), model.noise / usual, [_FIRST_SENSOR] * len(C)])
            self._best = best = self._minimised(at, log, run(problem, model, log).first, v)
            for _ in range(_SCREENINGS):
                jump = best.filtered.jump(relative=True)
                starts = run(problem, _model(at, best.v, np), self._likelihood.log, jump).first
                if starts.sum() == self._likelihood.log.first.sum():
                    break
                # A glitch may have led the last fit astray, and a kink may stop one from the guesses.
                self._best = best = self._minimised(at, log, starts, v, best.v)
        if not np.isfinite(best.loss) or np.count_nonzero(best.filtered.innovation) < len(v):
            raise ConfigError("the log has too few readings in a row for these constants", "fit")

    def _minimised(
        self, at: _Coordinates, log: Series, starts: np.ndarray, *guesses: np.ndarray
    ) -> _Optimum:
        """The filter `starts` afresh at a glitch or a seam, and leaves that reading out."""
        y = np.where((starts & ~log.first)[:, None], np.nan, log.y)
        self._likelihood = _Likelihood(self._problem, at, log._replace(y=y, first=starts))
        found = (self._likelihood.minimised(v, np.ones(len(v), bool)) for v in guesses)
        return min(found, key=lambda optimum: optimum.loss)

    def by_prediction_error(self) -> FittedConstants:
        return self._result(self._likelihood, self._best)

    def by_output_error(self, log: Series) -> FittedConstants:
        """From the other result and from the guesses, since a free run has local minima."""
        at, f = self._likelihood.at, self._likelihood.f
        at = at._replace(model=at.model.without_process_noise(), noise=0 * at.noise)
        likelihood, variance = _Likelihood(self._problem, at, log), np.nanvar(log.y, axis=0)
        misfit = np.log(_FIRST_MISFIT * np.nan_to_num(variance) / at.sensor + _FIRST_SENSOR)
        free = np.r_[np.ones(f), 0 * at.noise, np.ones(len(misfit))] > 0
        starts = (np.r_[share * self._best.v[:f], 0 * at.noise, misfit] for share in (1, 0))
        with np.errstate(all="ignore"):
            best = min((likelihood.minimised(v, free) for v in starts), key=lambda o: o.loss)
        return self._result(likelihood, best)

    def _result(self, likelihood: _Likelihood, best: _Optimum) -> FittedConstants:
        values = _model(likelihood.at, best.v, np).constants
        sizes, complete = np.maximum(_sizes(self._problem), np.abs(values)), best.filtered.is_white
        return FittedConstants(values, likelihood.covariance(best), self._mask, sizes, complete)
