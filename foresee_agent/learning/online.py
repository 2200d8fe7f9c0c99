"""Learning in flight: a Kalman filter on the model's coefficients, one rank-one update a step."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import numpy as np

from foresee_agent.learning.gp import GaussianProcess
from foresee_agent.learning.posterior import Posterior
from foresee_agent.learning.residuals import Residuals

T = TypeVar("T")

_GATE = 3.0  # misses within this many standard deviations are noise
_CREEP = 3e-3  # lets a bias too small for the gate be learned too, in about 20 steps
_MEMORY = 0.7  # the share of the widened spread that is left a step later
_NOISE_RATE = 0.1  # at which a model that was never fitted measures its noise
_PRIOR_ERROR = 0.3  # the share of its own effect by which such a model expects the prior to err
_UNFORESEEN = 1e-3  # the share of that variance for a slope that the prior lacks
_DORMANT = 1e-16  # such doubt guides the updates, but is kept out of the predicted spread
MOVING = ("trend", "offset", "weights", "widening")  # the parts of a posterior that change


class Drift(NamedTuple):
    """How far the plant has moved from the fitted model, as a Kalman filter sees it."""

    offset: np.ndarray
    variance: np.ndarray
    widening: np.ndarray


def unfitted(
    at: Residuals, size: np.ndarray, shift: np.ndarray, noise_cov: np.ndarray, basis: int,
    kernel: str, outputs: tuple[int, ...],
) -> GaussianProcess:  # fmt: skip
    """A GP without data, shaped as a fitted one, that adds only the declared noise to the prior.

    `at` is one row near the task, and `size` a large change of each entry of z.
    """
    n, d = at.slopes.shape[1:]
    effects = ((at.slopes[0] - np.eye(n, d)) * size) ** 2
    whole, learned = effects.sum(axis=1) + 1e-18, np.isin(np.arange(n), outputs)
    doubt = _PRIOR_ERROR**2 * (effects + _UNFORESEEN * whole[:, None]) * learned[:, None]
    centre = np.r_[at.z[0, :n], np.zeros(d - n)]  # a wrong gain scales the whole input
    signal = _DORMANT * whole * learned
    blank = Posterior.before_data(centre, np.zeros(d), np.zeros((basis, d)), signal, kernel)
    posterior = dataclasses.replace(
        blank,
        offset=shift,
        noise_cov=noise_cov,
        directions=np.diag(1 / size),
        doubt=_DORMANT * doubt,
    )
    return GaussianProcess(posterior, 1e-6 * whole, np.zeros((0, d)), np.zeros((0, n)))


def coefficient_cov(gp: GaussianProcess) -> np.ndarray:
    """For each state, the covariance of the GP's coefficients followed by the trend's slopes."""
    p = gp.posterior
    doubt = p.doubt if len(gp.inputs) else p.doubt / _DORMANT
    variances = np.c_[np.maximum(p.signal[:, None] - p.explained, 0.0), doubt]
    return variances[:, None] * np.eye(variances.shape[1])


def absorb(
    base: GaussianProcess, gp: GaussianProcess, drift: Drift, cov: np.ndarray,
    z: np.ndarray, step: np.ndarray, error: np.ndarray,
) -> tuple[GaussianProcess, Drift, np.ndarray]:  # fmt: skip
    """Update `gp`, which began as `base`, with the prior's `error` at z = (x, u).

    A plant that changes makes the old data wrong, and outweighing it is slow. So a random-walk
    offset takes up what lies beyond the predicted spread, and the coefficients learn the rest.
    """
    # At these sizes an operation costs more to start than to do, and `dot` starts sooner than `@`.
    p, size, fitted = gp.posterior, len(gp.posterior.basis), len(base.inputs) > 0
    spanned = p.correlations(z)
    own = p.basis.dot(spanned)
    features = np.concatenate((own, p.directions.dot(z - p.centre)))
    target = error - p.trend.dot(np.concatenate((z, step))) - p.offset
    if p.detail is not None:
        target -= p.detail.weights.dot(p.detail.correlations(z))
    miss = target - p.weights.dot(spanned)
    pull = cov.reshape(-1, len(features)).dot(features).reshape(len(miss), -1)
    noise = np.maximum(p.noise_at(z, np).diagonal(), gp.noise)
    expected = pull.dot(features) + p.signal * max(1 - float(own.dot(own)), 0.0) + noise

    learned = np.sign(p.signal)  # 1 for the states that are outputs
    surprise = np.maximum(miss * miss - _GATE**2 * (expected + drift.variance), 0.0)
    surprise *= learned
    creep = _CREEP * (expected if fitted else noise) * learned
    variance = drift.variance + surprise + drift.widening * (1 - _MEMORY) ** 2 + creep
    whole = variance + expected
    gain, widening = variance / whole, np.maximum(_MEMORY * drift.widening, surprise)
    taken = gain * miss
    drift = Drift(drift.offset + taken, gain * expected, widening)

    gains = pull / whole[:, None]
    narrowed, moves = np.einsum("ij,ik->ijk", gains, pull), gains * miss[:, None]
    cov = np.subtract(cov, narrowed, out=narrowed)
    slopes, trend = moves[:, size:].dot(p.directions), p.trend.copy()
    trend[:, : len(z)] += slopes
    widened = base.posterior.widening + drift.variance + widening
    if fitted:
        # The predicted spread stays the fit's: it has no place for the correlations of a flight.
        inputs = np.concatenate((gp.inputs[1:], z[None]))
        targets = np.concatenate((gp.targets[1:], (target - taken)[None]))
        gp = _with(gp, inputs=inputs, targets=targets)
    else:
        measured = np.maximum(noise * miss**2 / whole, base.noise)
        gp = _with(gp, noise=gp.noise + _NOISE_RATE * (measured - gp.noise))
        widened += np.maximum(gp.noise - base.noise - p.noise_cov.diagonal(), 0.0) * learned
    offset = p.offset + taken - slopes.dot(p.centre)
    weights = p.weights + moves[:, :size].dot(p.basis)
    posterior = _with(p, trend=trend, offset=offset, weights=weights, widening=widened)
    return _with(gp, posterior=posterior), drift, cov


def _with(frozen: T, **parts: Any) -> T:
    """`dataclasses.replace`, in a fraction of its time."""
    changed = object.__new__(type(frozen))
    vars(changed).update(vars(frozen), **parts)
    return changed


def change(before: Posterior, after: Posterior, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much the mean at z has moved in flight, and the slope of the trend's part in that."""
    slope, weights = (after.trend - before.trend)[:, : len(z)], after.weights - before.weights
    return slope.dot(z) + weights.dot(after.correlations(z)) + after.offset - before.offset, slope
