"""Leaving out a log's faulty rows, and choosing between corrections with and without memory."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from foresee_agent.config.settings import GPSettings
from foresee_agent.errors import ConfigError
from foresee_agent.learning import glitches, progress
from foresee_agent.learning.excitation import extrapolation
from foresee_agent.learning.fitter import ROWS_EACH, Fit, Fitter
from foresee_agent.learning.growth import GROWS, is_stable
from foresee_agent.learning.identification import (
    LEAST_ROWS,
    Identified,
    identify,
    lagged_variances,
    linear_misses,
    past_matters,
)
from foresee_agent.learning.lags import History
from foresee_agent.learning.residuals import Residuals, resolution
from foresee_agent.learning.rollouts import SLIGHT, Rollouts, Stretch, has_history
from foresee_agent.learning.seams import find_seams
from foresee_agent.learning.validation import PARTS, Validation, coverage, widening
from foresee_agent.models.hidden_states import HiddenStates
from foresee_agent.models.posterior import Posterior
from foresee_agent.problem.problem import Problem

_WORTH = 0.1  # the share of the error over the horizon that a memory must save, for its slower step
# A saving of this much in the log of the error needs no majority of the folds. Under feedback a calm
# stretch shows no lag, since its inputs reveal the disturbances even to a model without one.
_DECISIVE = np.log(2)
_HARM = 1.5  # times the prior's error at the horizon, which no state's may reach
_MUCH = 0.75  # of the prior's error at the horizon, which chance alone rarely reaches
_POOR = 0.25  # a fit that leaves this share of the prior's squared error has not explained it
_UNEVEN = 5.0  # the mean square miss over the median one, which is 2.2 for Gaussian noise
_EVIDENCE = 3.0  # standard errors by which coverage must be short to widen a model of white noise


class Faults(NamedTuple):
    """Masks of the rows that a fit leaves out."""

    seams: np.ndarray
    glitches: np.ndarray

    @staticmethod
    def none(rows: Residuals) -> "Faults":
        return Faults(*np.zeros((2, len(rows.z)), bool))

    @property
    def used(self) -> np.ndarray:
        return ~(self.seams | self.glitches)


class Selected(NamedTuple):
    fit: Fit
    inputs: np.ndarray  # (N, d), the rows of z that the GP was fitted to
    memory: HiddenStates | None
    validation: Validation
    faults: Faults
    growth: np.ndarray  # of an error along the log, as in `Rollouts.growth`
    prior_growth: np.ndarray

    @property
    def corrects_much(self) -> bool:
        """Whether the prior clearly misses something in some state."""
        error, before = self.validation.error[-1], self.validation.prior_error[-1]
        slight = SLIGHT * self.inputs[:, : len(error)].std(axis=0)
        return bool((np.hypot(error, slight) < _MUCH * np.hypot(before, slight)).any())

    def remarks(self) -> list[str]:
        if is_stable(self.prior_growth) and np.median(self.growth) > GROWS:
            return ["the log demands a model that is unstable where the prior is stable"]
        return []


def select(
    problem: Problem, rows: Residuals, options: GPSettings, size: int, horizon: int
) -> Selected:
    """The model that predicts best over the `horizon`, with a GP on a basis of at least `size`."""
    faults = _faults(rows) if options.safeguards else Faults.none(rows)
    plain = Fitter(problem, rows.take(faults.used), options, size, horizon)
    if (identified := _memory(plain)) is not None:
        return _with_memory(plain, identified, faults)
    fit, errors = plain.final
    # Curvature in the residual can hide a glitch from the linear fit.
    if options.safeguards and (hidden := glitches.isolated(errors)).any():
        faults.glitches[np.flatnonzero(faults.used)[hidden]] = True
        plain = Fitter(problem, rows.take(faults.used), options, size, horizon)
        fit = plain.final[0]
    return _validated(plain, fit, plain.stretches(fit), None, faults)


def with_prior_mean(
    problem: Problem, rows: Residuals, options: GPSettings, size: int, horizon: int
) -> Selected:
    """With the spread that the log shows."""
    faults, constant = _faults(rows), options.model_copy(update={"noise": "constant"})
    bare = Fitter(problem, rows.take(faults.used), constant, size, horizon).without_correction()
    return _validated(bare, bare.final[0], bare.rollouts.of_prior(), None, faults)


def with_mean(
    problem: Problem, rows: Residuals, options: GPSettings, horizon: int, mean: Posterior,
    factor: float,
) -> Selected:  # fmt: skip
    """For a `mean` that was fitted otherwise, and whose errors are this `factor` larger when held out.

    A fit without a part of the log would define the hidden states differently, so these rows cannot
    test it. What it adds to the errors lasts, so only their mean over the horizon grows.
    """
    from scipy.ndimage import uniform_filter1d  # slow to import

    fitter = Fitter(problem, rows, options, len(mean.inducing), horizon)
    misses = rows.errors - mean.means(rows.z, rows.steps)
    misses += (factor - 1) * uniform_filter1d(misses, horizon, axis=0)
    jacobians = rows.trend_jacobians(mean.trend) + mean.gradients(rows.z)[..., : problem.n]
    stretches = [Stretch(misses[part], jacobians[part]) for part in fitter.rollouts.folds]
    fit = fitter.about(mean, misses)
    return _validated(fitter, fit, stretches, None, Faults.none(rows))


def _faults(rows: Residuals) -> Faults:
    change, n = rows.steps + rows.errors, rows.errors.shape[1]
    floor = SLIGHT * np.median(np.abs(change), axis=0) + resolution(rows) / 2 + 1e-12
    errors, sd = glitches.robust_errors(rows.z, rows.errors, floor)
    seams = find_seams(rows.z[:, :n], change, errors, sd, rows.follows)
    isolated = np.zeros_like(seams)
    isolated[~seams] = glitches.isolated(errors[~seams] / sd)
    return Faults(seams, isolated)


def _memory(plain: Fitter) -> Identified | None:
    """The memory that was asked for, or else one that clearly beats the `plain` model."""
    rows, options, rollouts = plain.rows, plain.options, plain.rollouts
    order, (n, d) = None if options.memory == "auto" else options.memory, rows.jacobians.shape[1:]
    if order == 0 or (order is None and rows.follows.sum() < max(LEAST_ROWS, ROWS_EACH * d)):
        return None
    history = History.of(rows)
    if order is None and not _may_remember(plain, history):
        return None
    allowed = np.r_[np.isin(np.arange(d), plain.inputs) & options.trend, np.ones(n, bool)]
    identified = None
    if rows.follows.sum() >= LEAST_ROWS:
        identified = identify(rows, history, rollouts, plain.slight, allowed, plain.outputs, order)
    if order is not None and identified is None:
        message = (
            f"the log cannot fix {order} hidden states: {rows.follows.sum()} of its rows start "
        )
        message += (
            f"where the one before ended, and at least {LEAST_ROWS} must, with errors that vary"
        )
        raise ConfigError(message, "gp.memory")
    if identified is None or order is not None:
        return identified

    def rivals() -> Iterator[np.ndarray]:
        yield rollouts.errors(plain.first_stretches)
        yield plain.prior_errors
        # Rows with a contact spoil a first fit. One with varying noise discounts them.
        misses = plain.first.misses**2 + plain.slight**2
        if (misses.mean(axis=0) > _UNEVEN * np.median(misses, axis=0)).any():
            yield rollouts.errors(plain.stretches(plain.final[0]))

    for errors in rivals():
        saved = rollouts.score(errors, SLIGHT) - rollouts.score(identified.errors, SLIGHT)
        typical = np.median(rollouts.gains(identified.errors, errors, SLIGHT))
        worth = saved >= _WORTH and (typical >= _WORTH / 2 or saved >= _DECISIVE)
        if not (worth or _first_step_saving(rollouts, identified.errors, errors) >= _DECISIVE):
            return None
    last = (np.sqrt(rollouts.mean(e**2)[-1]) for e in (identified.errors, plain.prior_errors))
    return (
        identified
        if (next(last) < _HARM * next(last) + SLIGHT * rollouts.motion[-1]).all()
        else None
    )


def _first_step_saving(rollouts: Rollouts, errors: np.ndarray, other: np.ndarray) -> float:
    """In the log of the rms error, for the state that gains most less the one that loses most.

    Under feedback, the logged inputs reveal the disturbances to a longer forecast, and on a path that
    repeats a GP can learn them by heart. The first step has no such help.
    """
    floor = (SLIGHT * rollouts.motion[0]) ** 2 + 1e-24
    saved = np.log((rollouts.mean(other**2)[0] + floor) / (rollouts.mean(errors**2)[0] + floor)) / 2
    return float(saved.max() + min(saved.min(), 0.0))


def _may_remember(plain: Fitter, history: History) -> bool:
    """Whether the past bears on what the `plain` model misses.

    On a short log a GP can follow a lag from row to row. So for a state that it predicts poorly on
    whole stretches, over one step or the horizon, or far worse than a fit on the taps,
    the misses of a linear fit are tested too.
    """
    least, sensor = plain.slight**2 + 2 * plain.sensed.mean(axis=0), bool(plain.sensed.any())
    rollouts, stretches = plain.rollouts, plain.first_stretches
    held_out = np.concatenate([stretch.misses for stretch in stretches])
    poor = np.mean(held_out**2, axis=0) > _POOR * np.mean(plain.rows.errors**2, axis=0)
    fitted, prior = (
        rollouts.mean(e**2)[-1] for e in (rollouts.errors(stretches), plain.prior_errors)
    )
    poor |= fitted > _POOR * prior
    poor |= lagged_variances(history) < _POOR * np.mean(held_out**2, axis=0)
    outputs = np.isin(np.arange(len(least)), plain.outputs)
    return any(
        past_matters(history, misses, chosen & (np.mean(misses**2, axis=0) > least), sensor)
        for misses, chosen in (
            (plain.first.misses, outputs),
            (linear_misses(history), outputs & poor),
        )
    )


def _with_memory(plain: Fitter, identified: Identified, faults: Faults) -> Selected:
    """The GP and the noise are fitted to the memory's held-out errors, so the noise is honest."""
    rows, linear = plain.rows, identified.linear
    settled = has_history(rows.follows)
    left = np.concatenate([stretch.misses for stretch in identified.stretches])
    rest = plain.after_memory(left, identified.stretches, settled)
    fit = rest.final[0]
    memory, horizon = linear.memory, len(plain.rollouts.valid)
    if plain.options.safeguards:
        memory = memory._replace(beyond=extrapolation(rest.rows, fit.misses, horizon))
    selected = _validated(rest, fit, rest.stretches(fit), memory, faults)
    p = selected.fit.posterior
    whole = dataclasses.replace(p, trend=p.trend + linear.trend, offset=p.offset + linear.offset)
    return selected._replace(fit=selected.fit._replace(posterior=whole))


def _validated(
    fitter: Fitter, fit: Fit, stretches: list[Stretch], memory: HiddenStates | None, faults: Faults
) -> Selected:
    """The fit, widened where its intervals cover too little, and how it compares with the prior."""
    progress.note("validating")
    problem, rollouts, p = fitter.problem, fitter.rollouts, fit.posterior
    rows, eye = rollouts.rows, np.eye(problem.n)
    moved, sensor = rows.z - p.centre, problem.observation_cov * (memory is None)
    factors = np.ones_like(rows.errors) if p.shape is None else p.shape(moved)
    model_variances = p.variances(rows.z) + (moved @ p.directions.T) ** 2 @ p.slope_variances.T
    noise = (
        rows.cov
        + factors[:, :, None] * p.noise_cov * factors[:, None]
        + model_variances[..., None] * eye
    )
    errors, added = rollouts.errors(stretches), 0 * eye
    if fitter.options.safeguards:
        evidence = _EVIDENCE * (memory is None)
        added = widening(rollouts, stretches, errors, noise, factors, sensor, evidence)
    wider = noise + factors[:, :, None] * added * factors[:, None]

    B, prior = rows.jacobians[..., problem.n :], rollouts.of_prior()
    declared = rows.cov + problem.process_cov
    if problem.input_cov is not None:
        declared = declared + B @ problem.input_cov @ B.transpose(0, 2, 1)
    before = fitter.prior_errors
    has_trend, has_gp = p.trend.any() or p.offset.any(), p.weights.any() and fitter.has_kernel
    kept = has_trend or memory is not None, has_gp, p.shape is not None, memory is not None
    validation = Validation(
        np.sqrt(rollouts.mean(errors**2)),
        coverage(rollouts, errors, rollouts.variances(stretches, wider, sensor)),
        np.sqrt(rollouts.mean(before**2)),
        coverage(rollouts, before, rollouts.variances(prior, declared, problem.observation_cov)),
        np.sqrt(np.diag(wider.mean(axis=0)) / np.diag(noise.mean(axis=0) + 1e-300)).clip(1.0),
        tuple(part for part, used in zip(PARTS, kept, strict=True) if used),
        0 if memory is None else memory.size,
    )
    fit = fit._replace(posterior=dataclasses.replace(p, noise_cov=p.noise_cov + added))
    growths = rollouts.growth(stretches), rollouts.growth(prior)
    return Selected(fit, fitter.rows.z, memory, validation, faults, *growths)
