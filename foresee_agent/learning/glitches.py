"""Telling a few faulty rows of a log from the tail of its noise."""

import numpy as np

from foresee_agent.learning.fitting import least_squares, spread

_MOST = 0.02  # of the rows; anything more common is the plant's own behaviour
_CHANCE = 1e-3  # that a real tail leaves such a gap
_LEAST_ROWS = 30


def isolated(errors: np.ndarray) -> np.ndarray:
    """Which rows stand beyond a gap that the tail of the others cannot account for.

    `errors` are in standard deviations. In a tail of index α, the k largest exceed r times the next
    with probability r^(-k α). Hill's estimate of α is small for a heavy tail, which therefore stays.
    """
    count, is_isolated = len(errors), np.zeros(len(errors), bool)
    if count < _LEAST_ROWS:
        return is_isolated
    size = np.abs(errors).max(axis=1)
    order = np.argsort(-size)
    logs, tail = np.log(np.maximum(size[order], 1.0)), max(count // 10, 10)
    for k in range(max(int(_MOST * count), 2), 0, -1):
        gap, heaviness = logs[k - 1] - logs[k], np.mean(logs[k : k + tail] - logs[k + tail])
        if gap > np.log(2) and size[order[k - 1]] > 6 and k * gap > -np.log(_CHANCE) * heaviness:
            is_isolated[order[:k]] = True
            break
    return is_isolated


def robust_errors(z: np.ndarray, y: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors (N, n) of a linear fit that wild rows cannot distort, and their standard deviations."""
    moved = z - np.median(z, axis=0)
    usual = np.quantile(np.abs(moved), 0.9, axis=0)
    moved = moved / np.where(usual > 0, usual, spread(z))
    columns = np.c_[moved, np.ones(len(z))]
    reach = 1 / np.maximum(np.abs(moved).max(axis=1) / 3, 1.0) ** 2  # a wild state has leverage
    errors = y - np.median(y, axis=0)
    for j in range(y.shape[1]):
        for _ in range(10):
            sd = 1.48 * np.median(np.abs(errors[:, j])) + floor[j]
            root = reach / np.sqrt(1 + (errors[:, j] / (2.4 * sd)) ** 2)
            fit = least_squares(columns * root[:, None], y[:, j] * root)
            errors[:, j] = y[:, j] - columns @ fit
    return errors, 1.48 * np.median(np.abs(errors), axis=0) + floor
