"""Learning in flight: the GP takes in each new transition and keeps its size."""

import dataclasses
from typing import NamedTuple

import numpy as np

from foresee_agent.learning.gp import GaussianProcess, condition

_GATE = 3.0  # misses within this many standard deviations are noise
_CREEP = 3e-3  # lets a bias too small for the gate be learned too, in about 20 steps
_MEMORY = 0.7  # the share of the widened spread that is left a step later


class Drift(NamedTuple):
    """How far the plant has moved from the fitted model, as a Kalman filter sees it."""

    offset: np.ndarray
    variance: np.ndarray
    widening: np.ndarray


def absorb(
    base: GaussianProcess,
    gp: GaussianProcess,
    drift: Drift,
    z: np.ndarray,
    step: np.ndarray,
    error: np.ndarray,
) -> tuple[GaussianProcess, Drift]:
    """Update `gp`, which began as `base`, with the prior's `error` at z = (x, u).

    A plant that changes makes the old data wrong, and waiting for it to leave the window is slow.
    So a random-walk offset takes up what lies beyond the predicted spread, and the window holds
    targets with that offset removed, which keeps old and new rows consistent.
    """
    posterior, noise_cov = gp.posterior, base.posterior.noise_cov
    mean, own = posterior(z, step, np)
    miss, expected = error - mean, own + np.maximum(np.diag(noise_cov), gp.noise)
    surprise = np.maximum(miss**2 - _GATE**2 * (expected + drift.variance), 0.0)
    learned = base.posterior.signal > 0  # the states that are outputs
    surprise *= learned
    variance = (
        drift.variance
        + surprise
        + drift.widening * (1 - _MEMORY) ** 2
        + _CREEP * expected * learned
    )
    gain = variance / (variance + expected)
    widening = np.maximum(_MEMORY * drift.widening, surprise)
    drift = Drift(drift.offset + gain * miss, (1 - gain) * variance, widening)

    offset = base.posterior.offset + drift.offset
    target = error - posterior.trend @ np.concatenate((z, step)) - offset
    inputs, targets = np.vstack((gp.inputs[1:], z)), np.vstack((gp.targets[1:], target))
    posterior = dataclasses.replace(
        condition(posterior, gp.noise, inputs, targets)[0],
        offset=offset,
        noise_cov=noise_cov + np.diag(drift.variance + widening),
    )
    return GaussianProcess(posterior, gp.noise, inputs, targets), drift
