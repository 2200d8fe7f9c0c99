"""From the prior's errors to a posterior: the trend, the GP and the noise, each checked on
rows that it has not seen."""

import copy
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from foresee_agent.config.settings import INDUCING_POINTS, GPSettings
from foresee_agent.learning import detail, fitting, progress
from foresee_agent.learning.conditioning import condition, condition_both
from foresee_agent.learning.excitation import input_uncertainty, trend_uncertainty
from foresee_agent.learning.noise import beyond, fit_shape
from foresee_agent.learning.residuals import Residuals, resolution, sizes
from foresee_agent.learning.rollouts import SLIGHT, Rollouts, Stretch
from foresee_agent.models.posterior import Posterior
from foresee_agent.problem.problem import Problem

_FLOOR = 1e-4  # no state is trusted beyond this share of its usual change in one step
ROWS_EACH = 10  # for each state and input, below which a log is short
_NOISE_SHARE = 0.2  # of the squared errors, below which they are mostly the model's
_PENALTY = 0.02  # of a larger model, in log likelihood per row


class Fit(NamedTuple):
    posterior: Posterior
    noise: np.ndarray  # (N, n), the variances of the likelihood
    targets: np.ndarray  # what the prior and the trend leave
    misses: np.ndarray  # leave-one-out errors


class Fitter:
    """The steps of one fit, to fixed rows."""

    _corrects = True  # the prior's mean

    def __init__(
        self, problem: Problem, rows: Residuals, options: GPSettings, size: int, horizon: int
    ) -> None:
        self.problem, self.options, self.size = problem, options, size
        self.inputs, self.outputs = (list(i) for i in options.indices(problem.n, problem.m))
        self.floor, self.slight = _FLOOR * rows.usual + 1e-12, SLIGHT * rows.usual + 1e-12
        self.has_kernel, self._has_trend = options.kernel != "none", options.trend
        self.rollouts = Rollouts(rows, horizon)
        # The model that this fit corrects, and which of its rows this fit has.
        self._before, self._kept = self.rollouts.of_prior(), np.ones(len(rows.z), bool)
        self._take(rows, problem.observation_cov * options.safeguards)

    def without_correction(self) -> "Fitter":
        """One that fits the noise alone."""
        bare = copy.copy(self)
        bare._corrects, bare._has_trend = False, False
        bare.has_kernel, bare.options = False, self.options.model_copy(update={"kernel": "none"})
        return bare

    def about(self, mean: Posterior, misses: np.ndarray) -> Fit:
        """For a `mean` that was fitted otherwise, and its held-out `misses`."""
        noise = np.mean(misses**2, axis=0) + self.floor**2 + 0 * misses
        regressors = np.hstack([self.rows.z, self.rows.steps])
        targets = self.rows.errors - regressors @ mean.trend.T - mean.offset
        noise_cov = beyond(misses, self.known, np.ones_like(misses), self.floor)
        conditioned = condition(mean, noise, self.rows.z, targets)[0]
        posterior = dataclasses.replace(conditioned, weights=mean.weights, noise_cov=noise_cov)
        return self._with_uncertainty(Fit(posterior, noise, targets, misses), shrunk=True)

    def after_memory(
        self, left: np.ndarray, before: list[Stretch], kept_rows: np.ndarray
    ) -> "Fitter":
        """For what a memory has `left` (N, n), in the rows of the mask `kept_rows`.

        The memory has its own trend, and it predicts observations, with their sensor's noise.
        """
        rest = copy.copy(self)
        rest._before, rest._kept, rest._has_trend = before, kept_rows, False
        rest._take(
            self.rows._replace(errors=left).take(kept_rows), 0 * self.problem.observation_cov
        )
        return rest

    def _take(self, rows: Residuals, sensor: np.ndarray) -> None:
        self.rows, self.moved = rows, rows.z - rows.z.mean(axis=0)
        A = rows.jacobians[..., : len(sensor)]
        # A sensor's error enters a transition at both of its ends.
        sensed = sensor + A @ sensor @ A.transpose(0, 2, 1)
        self.known, self.sensed = rows.cov + sensed, np.einsum("ijj->ij", sensed)
        self.variances = np.einsum("ijj->ij", self.known)
        for cached in ("first", "first_stretches", "final"):
            vars(self).pop(cached, None)

    @functools.cached_property
    def prior_errors(self) -> np.ndarray:
        return self.rollouts.errors(self.rollouts.of_prior())

    @functools.cached_property
    def first(self) -> Fit:
        """The mean, under constant noise.

        A short log cannot show how the noise varies, and its few most violent rows would set the trend
        and the length scales. So there the correction's error is taken to grow with its size.
        """
        rows = self.rows
        fit = self._mean(np.ones_like(rows.errors))
        if not self._is_short:
            return fit
        squares, left = rows.errors**2, rows.errors - fit.posterior.means(rows.z, rows.steps)
        # Weights that followed mere noise would bias the fit toward the prior.
        smooth = np.mean(left**2, axis=0) < _NOISE_SHARE * squares.mean(axis=0)
        sizes = squares + np.median(squares, axis=0) + self.slight**2
        return self._mean(np.where(smooth, sizes, 1.0)) if smooth.any() else fit

    @property
    def _is_short(self) -> bool:
        count, d = self.rows.z.shape
        return self.options.safeguards and self.has_kernel and count < ROWS_EACH * d

    @functools.cached_property
    def first_stretches(self) -> list[Stretch]:
        return self.stretches(self.first)

    @functools.cached_property
    def final(self) -> tuple[Fit, np.ndarray]:
        """The fit, and each row's held-out error in its own standard deviations."""
        fit, shape = self.first, None
        # The noise is read from the mean's errors, and then tells the mean which rows to trust.
        for again in (True, False) if self.options.noise == "learned" else ():
            known = (
                self.variances + self.slight**2 + fit.posterior.variances(self.rows.z) * (not again)
            )
            clustered = self._before[0].memory is not None
            shape = fit_shape(self.moved, fit.misses, known, self.inputs, self.outputs, clustered)
            if shape is None:
                break
            if again and not self._is_short:
                factors = shape(self.moved)
                level = np.diag(beyond(fit.misses, self.known, factors, self.floor))
                varying = shape.members.any(axis=0)
                fit = self._mean(np.where(varying, known + level * factors**2, 1.0))
        factors = np.ones_like(fit.misses) if shape is None else shape(self.moved)
        known = self.known
        if self.options.safeguards:
            fit = self._with_uncertainty(self._pruned(fit))
        if shape is not None:  # else the GP's own error would count twice where it is calm
            known = known + fit.posterior.variances(self.rows.z)[..., None] * np.eye(self.problem.n)
        noise_cov = beyond(fit.misses, known, factors, self.floor)
        variance = np.einsum("ijj->ij", known) + np.diag(noise_cov) * factors**2 + self.slight**2
        posterior = dataclasses.replace(fit.posterior, noise_cov=noise_cov, shape=shape)
        variance += (resolution(self.rows) / 2) ** 2
        return fit._replace(posterior=posterior), fit.misses / np.sqrt(variance)

    def _mean(self, noise: np.ndarray) -> Fit:
        """The trend and the GP, for noise in these proportions between the rows."""
        rows, options, inputs, outputs = self.rows, self.options, self.inputs, self.outputs
        n, d = rows.jacobians.shape[1:]
        progress.note("the trend and the GP")
        noise = noise * (1 / noise).mean(axis=0)
        # A wrong mass or gain scales the prior's own step, so that step is a regressor too. It is
        # preferred to an input that fits as well, since a wrong mass scales a constant load alike.
        columns = [*inputs, *range(d, d + n)] if self._has_trend else []
        regressors, preferred = np.hstack([rows.z, rows.steps]), n * self._has_trend
        trend, offset, leverage = np.zeros((n, d + n)), np.zeros(n), np.zeros_like(noise)
        for j in outputs:
            fitted, leverage[:, j] = fitting.fit_trend(
                regressors[:, columns], rows.errors[:, j], self.floor[j], 1 / noise[:, j], preferred
            )
            trend[j, columns], offset[j] = fitted[:-1], fitted[-1]
        targets = rows.errors - regressors @ trend.T - offset

        def on(prior: Posterior, level: np.ndarray, second: Posterior | None = None) -> Fit:
            given = level * noise, rows.z, targets
            posterior, misses, influence = (
                condition(prior, *given)
                if second is None
                else condition_both(prior, second, *given)
            )
            # Leave-one-out errors hold the noise, with its correlations and all that the fit missed.
            misses = misses / np.maximum((1 - influence) * (1 - leverage), 0.1)
            posterior = dataclasses.replace(posterior, trend=trend, offset=offset)
            return Fit(posterior, level * noise, targets, misses)

        def loss(fit: Fit) -> np.ndarray:
            squares = (fit.misses**2 + self.slight**2 + fit.posterior.variances(rows.z) / 2) / noise
            return (np.log(squares.mean(axis=0)) + squares / squares.mean(axis=0)) / 2

        def better(fit: Fit) -> bool:
            gain = loss(best) - loss(fit)
            return gain.sum() > 0 and any(fitting.clearly(column - _PENALTY) for column in gain.T)

        prior, level = self._prior(targets, noise)
        best = on(prior, level)
        if not self._corrects:
            return self._with_prior(self._without_gp(best), np.ones(n, bool))
        if options.inducing_points is not None or options.kernel == "none":
            return best
        seen = noise * np.mean(best.misses**2 / noise, axis=0) + self.slight**2
        second, candidates = None, detail.Candidates(rows.z, seen, outputs)
        # Either GP may be the one to take the local effect, so both orders are tried.
        for left in (best.misses, targets):
            proposed = detail.propose(candidates, left, inputs)
            if proposed is None:
                continue
            alone = left - condition(proposed, seen, rows.z, left)[1]
            refitted = self._prior(targets - alone, noise)
            if better(both := on(*refitted, proposed)):
                best, (prior, level), second = both, refitted, proposed
        for size in INDUCING_POINTS[1:]:
            if 4 * size > len(noise):
                break
            larger = on(
                self._placed(prior.inverse_lengths, prior.signal, size),
                level,
                second,
            )
            if not better(larger):
                break
            best = larger
        return best

    def _prior(self, targets: np.ndarray, noise: np.ndarray) -> tuple[Posterior, np.ndarray]:
        """The GP before it is conditioned, and the level of the noise."""
        z, inputs, outputs, kernel = self.rows.z, self.inputs, self.outputs, self.options.kernel
        inverse_lengths, signal, level = np.zeros(z.shape[1]), 0 * self.floor, self.floor**2
        if kernel == "none":
            signal[outputs] = _FLOOR * level[outputs]
            level = level + np.mean(targets**2 / noise, axis=0)
        else:
            weights = 1 / noise[:, outputs].mean(axis=1)
            hyper = fitting.fit_hyperparameters(
                z[:, inputs], targets[:, outputs], kernel, self.floor[outputs], weights
            )
            inverse_lengths[inputs] = 1 / hyper.lengths
            signal[outputs], level[outputs] = hyper.signal, hyper.noise
        return self._placed(inverse_lengths, signal, self.size), level

    def _placed(self, inverse_lengths: np.ndarray, signal: np.ndarray, size: int) -> Posterior:
        centre, kernel = self.rows.z.mean(axis=0), self.options.correlation
        inducing = fitting.choose_inducing(self.moved * inverse_lengths, size, kernel)
        return Posterior.before_data(centre, inverse_lengths, inducing, signal, kernel)

    def stretches(self, fit: Fit) -> list[Stretch]:
        """The fit on each fold of the whole log, with its coefficients taken from the others."""
        whole, p, n = self.rollouts.rows, fit.posterior, self.problem.n
        misses = np.concatenate([stretch.misses for stretch in self._before])
        misses[self._kept] = self._held_out(fit)
        jacobians = whole.trend_jacobians(p.trend) + p.gradients(whole.z)[..., :n]
        return [
            Stretch(misses[part], before.jacobians + jacobians[part], before.memory)
            for part, before in zip(self.rollouts.folds, self._before, strict=True)
        ]

    def _held_out(self, fit: Fit) -> np.ndarray:
        """(N, n). Whole stretches of the log are held out, since neighbouring samples are correlated."""
        p, rows, errors = fit.posterior, self.rows, self.rows.errors.copy()
        if len(errors) < 2 * fitting.FOLDS:
            return fit.misses
        regressors = np.hstack([rows.z, rows.steps])
        parts = [(gp.features(rows.z), gp) for gp in (p, p.detail) if gp is not None]
        regressors = (regressors - regressors.mean(axis=0)) / fitting.spread(regressors)
        for j in np.flatnonzero(p.offset):
            root, loose = fit.noise[:, j] ** -0.5, 1e2 * np.abs(rows.errors[:, j]).max()
            linear = loose * np.c_[regressors[:, p.trend[j] != 0], np.ones(len(errors))]
            spanned = [basis * np.sqrt(gp.signal[j]) for basis, gp in parts if gp.weights[j].any()]
            columns = np.hstack([linear, *spanned]) * root[:, None]
            errors[:, j] = fitting.held_out(columns, rows.errors[:, j] * root) / root
        return errors

    def _pruned(self, fit: Fit) -> Fit:
        """`fit`, less each part that does not improve held-out predictions."""
        rows, rollouts = self.rows, self.rollouts
        if len(fit.misses) < 2 * fitting.FOLDS:
            return fit

        def score(stretches: list[Stretch]) -> float:
            return rollouts.score(rollouts.errors(stretches), _FLOOR)

        # One stretch unlike the rest is an extrapolation, so it alone does not decide.
        harm = (self._held_out(fit) ** 2 - rows.errors**2) / fit.noise
        stretches = [part.sum(axis=0) for part in np.array_split(harm, fitting.FOLDS)]
        fit = self._with_prior(fit, (harm.sum(axis=0) > 0) & (np.median(stretches, axis=0) > 0))
        if self.has_kernel and self.options.inducing_points is None:
            linear = self._without_gp(fit)
            squares = [np.mean(f.misses**2 / fit.noise, axis=0) + 1e-300 for f in (linear, fit)]
            # Where the noise varies, the noisiest samples dominate the rms error.
            one_step = np.log(squares[0] / squares[1]).max() / 2 > _PENALTY
            ahead = score(self.stretches(linear)) - score(self.stretches(fit))
            if ahead < _PENALTY and not (one_step and self._before[0].memory is None):
                fit = linear
        after, before = (rollouts.errors(s) for s in (self.stretches(fit), self._before))
        gain = rollouts.score(before, _FLOOR) - rollouts.score(after, _FLOOR)
        if min(gain, np.median(rollouts.gains(after, before, _FLOOR))) <= 0:
            fit = self._with_prior(self._without_gp(fit), np.ones(self.problem.n, bool))
        return fit

    def _without_gp(self, fit: Fit) -> Fit:
        p = fit.posterior
        signal, none = _FLOOR * self.floor**2 * (p.signal > 0), 0 * p.weights
        posterior = dataclasses.replace(p, weights=none, explained=none, signal=signal, detail=None)
        terms = np.count_nonzero(p.trend, axis=1) + (p.offset != 0)
        return fit._replace(posterior=posterior, misses=fit.targets / (1 - terms / len(fit.misses)))

    def _with_prior(self, fit: Fit, states: np.ndarray) -> Fit:
        """`fit`, with no correction to the mean of the `states` of a mask."""
        p, kept = fit.posterior, ~states[:, None]
        second = p.detail and dataclasses.replace(p.detail, weights=p.detail.weights * kept)
        posterior = dataclasses.replace(
            p,
            trend=p.trend * kept,
            offset=p.offset * ~states,
            weights=p.weights * kept,
            detail=second,
        )
        targets, misses = (np.where(states, self.rows.errors, part) for part in fit[2:])
        return Fit(posterior, fit.noise, targets, misses)

    def _with_uncertainty(self, fit: Fit, shrunk: bool = False) -> Fit:
        size = sizes(self.problem, self.rows.z)
        shrunk |= not self._has_trend or bool(
            self.rows.follows.any() and not fit.posterior.offset.any()
        )
        directions, slope_variances = (input_uncertainty if shrunk else trend_uncertainty)(
            self.rows, size, fit.noise, self.inputs
        )
        slope_variances = slope_variances * (fit.posterior.signal > 0)[:, None] * self.options.trend
        return fit._replace(
            posterior=dataclasses.replace(
                fit.posterior, directions=directions, slope_variances=slope_variances
            )
        )
