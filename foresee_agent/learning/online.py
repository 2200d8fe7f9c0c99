"""Learning in flight: a Kalman filter on the model's coefficients, one rank-one update a step."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.learning.gp import GaussianProcess
from foresee_agent.learning.posterior import Posterior
from foresee_agent.learning.residuals import Residuals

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
    p, size, fitted = gp.posterior, len(gp.posterior.basis), len(base.inputs) > 0
    spanned, moved = p.correlations(z), z - p.centre
    features = np.concatenate((p.basis @ spanned, p.directions @ moved))
    target = error - p.trend @ np.concatenate((z, step)) - p.offset
    if p.detail is not None:
        target -= p.detail.weights @ p.detail.correlations(z)
    miss, pull = target - p.weights @ spanned, cov @ features
    noise = np.maximum(p.noise_at(z, np).diagonal(), gp.noise)
    unspanned = p.signal * max(1 - features[:size] @ features[:size], 0.0)
    expected = pull @ features + unspanned + noise

    learned = p.signal > 0  # the states that are outputs
    surprise = np.maximum(miss**2 - _GATE**2 * (expected + drift.variance), 0.0) * learned
    creep = _CREEP * (expected if fitted else noise) * learned
    variance = drift.variance + surprise + drift.widening * (1 - _MEMORY) ** 2 + creep
    whole = variance + expected
    gain, widening = variance / whole, np.maximum(_MEMORY * drift.widening, surprise)
    drift = Drift(drift.offset + gain * miss, (1 - gain) * variance, widening)

    gains = pull / whole[:, None]
    cov, moves = cov - gains[:, :, None] * pull[:, None], gains * miss[:, None]
    slopes, trend = moves[:, size:] @ p.directions, p.trend.copy()
    trend[:, : len(z)] += slopes
    parts: dict[str, Any] = {
        "trend": trend,
        "offset": p.offset + gain * miss - slopes @ p.centre,
        "weights": p.weights + moves[:, :size] @ p.basis,
        "widening": base.posterior.widening + drift.variance + widening,
    }
    if not fitted:
        measured = np.maximum(noise * miss**2 / whole, base.noise)
        level = gp.noise + _NOISE_RATE * (measured - gp.noise)
        parts["widening"] += np.maximum(level - base.noise - p.noise_cov.diagonal(), 0.0) * learned
        return (
            GaussianProcess(dataclasses.replace(p, **parts), level, gp.inputs, gp.targets),
            drift,
            cov,
        )
    # The predicted spread stays the fit's: it has no place for the correlations that a flight adds.
    inputs = np.concatenate((gp.inputs[1:], z[None]))
    targets = np.concatenate((gp.targets[1:], (target - gain * miss)[None]))
    return GaussianProcess(dataclasses.replace(p, **parts), gp.noise, inputs, targets), drift, cov


def change(before: Posterior, after: Posterior, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much the mean at z has moved in flight, and the slope of the trend's part in that."""
    slope, weights = (after.trend - before.trend)[:, : len(z)], after.weights - before.weights
    return slope @ z + weights @ after.correlations(z) + after.offset - before.offset, slope
