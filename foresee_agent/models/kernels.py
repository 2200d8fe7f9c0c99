"""Stationary kernels of unit variance, as functions of the squared scaled distance."""

from typing import Any

import numpy as np


def correlation(kernel: str, squared: Any, xp: Any = np) -> Any:
    """The RBF or Matérn 5/2 kernel, in NumPy or in `xp=jax.numpy`."""
    if kernel == "rbf":
        return xp.exp(-0.5 * squared)
    r = xp.sqrt(5 * xp.maximum(squared, 1e-30))  # the floor keeps the derivative finite at 0
    return (1 + r + 5 / 3 * squared) * xp.exp(-r)


def derivative(kernel: str, squared: np.ndarray) -> np.ndarray:
    """The derivative of `correlation` in the squared distance."""
    if kernel == "rbf":
        return -0.5 * np.exp(-0.5 * squared)
    r = np.sqrt(5 * squared)
    return -5 / 6 * (1 + r) * np.exp(-r)


def distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Squared distances between the rows of `a` and of `b`."""
    return np.maximum((a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T, 0.0)


def whitening(inducing: np.ndarray, kernel: str) -> np.ndarray:
    """W with Wᵀ W the pseudo-inverse of the inducing points' correlation matrix."""
    values, vectors = np.linalg.eigh(correlation(kernel, distances(inducing, inducing)))
    kept = values > 1e-11 * values[-1]
    return (vectors * np.where(kept, 1 / np.sqrt(np.where(kept, values, 1.0)), 0.0)).T
