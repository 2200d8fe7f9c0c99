"""Whether a small error grows or fades along a log, from a model's Jacobians."""

import numpy as np

from foresee_agent.learning.fitting import FOLDS

_LONGEST = 200  # steps in a long forecast
_SHORTEST = 8  # below which a forecast shows nothing of the long run
_FADES = np.log(0.2)  # of an error over such a forecast, for a stable model
GROWS = np.log(10.0)  # the same, for a growing mode. An integrator's error grows, but its pole is 1


def long_forecasts(first: np.ndarray) -> np.ndarray:
    """(W, L): the steps of forecasts that do not overlap. Each stays within a run, whose `first`
    observations have no step before them. L is as long as the log allows."""
    starts = np.flatnonzero(first | (np.arange(len(first)) == 0))
    steps = np.diff(starts, append=len(first)) - 1
    usual = np.median(np.repeat(steps, steps)) if steps.any() else 0
    length = int(min(usual, steps.sum() // FOLDS, _LONGEST))
    if length < _SHORTEST:
        return np.zeros((0, 0), int)
    begins = [
        s + 1 + length * np.arange(count // length) for s, count in zip(starts, steps, strict=True)
    ]
    return np.concatenate(begins)[:, None] + np.arange(length)


def growth(jacobians: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    """(W,): the log of the largest eigenvalue of the Jacobians' product along each forecast."""
    product, logs = np.eye(jacobians.shape[-1]), np.zeros(len(forecasts))
    if not forecasts.size:
        return logs
    for steps in forecasts.T:
        product = np.nan_to_num(jacobians[steps], posinf=0.0, neginf=0.0) @ product
        size = np.abs(product).max(axis=(1, 2)) + 1e-300
        product, logs = product / size[:, None, None], logs + np.log(size)
    return logs + np.log(np.abs(np.linalg.eigvals(product)).max(axis=1) + 1e-300)


def is_stable(growths: np.ndarray) -> bool:
    """Whether a forecast forgets its start well within the log, so that a free run means something."""
    return bool(len(growths) and np.median(growths) < _FADES and growths.max() < GROWS)
