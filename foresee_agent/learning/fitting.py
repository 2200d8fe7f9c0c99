"""The statistics behind the GP: a sparse linear trend, hyperparameters and inducing points."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.models.kernels import correlation, derivative, distances

_HYPER_POINTS = 300  # more points cost their cube and hardly move a few length scales
FOLDS = 5
_TIE = 1e-4  # in the BIC: above its rounding, and far below any evidence
_RIDGE = 1e-8  # only against rounding


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant column."""
    sd = values.std(axis=0)
    return np.where(sd > 1e-12 * np.abs(values).max(axis=0), sd, 1.0)


def fit_trend(
    regressors: np.ndarray, y: np.ndarray, floor: float, weights: np.ndarray, preferred: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on as few regressors as the data call for, chosen stepwise.

    Returns the coefficients, with the intercept last, and each row's leverage. Errors below
    `floor` earn nothing. The rows' `weights` average 1. Where the data cannot tell two regressors
    apart, one of the last `preferred` is taken.
    """
    count, size = regressors.shape
    centre, scale = weights @ regressors / count, spread(regressors)
    level, root = weights @ y / count, np.sqrt(weights)
    columns, target = (regressors - centre) / scale * root[:, None], (y - level) * root
    gram, moment = columns.T @ columns + 1e-10 * count * np.eye(size), columns.T @ target
    penalty = np.log(count) + 2 * np.log(max(size, 1))  # the extended BIC

    def solve(chosen: list[int]) -> np.ndarray:
        return np.linalg.solve(gram[np.ix_(chosen, chosen)], moment[chosen])

    def score(chosen: list[int]) -> float:
        error = max(target @ target - moment[chosen] @ solve(chosen), 0.0) / count
        return count * np.log(error + floor**2) + penalty * len(chosen)

    # Backward from all regressors: T2 - T1 shows only when both motors are in.
    chosen = list(range(size)) if count >= 3 * size else []
    while True:
        moves = [[i for i in chosen if i != j] for j in chosen]
        if 3 * (len(chosen) + 1) <= count:
            moves += [[*chosen, j] for j in range(size) if j not in chosen]
        best = min(moves, key=score, default=chosen)
        if score(best) >= score(chosen) - 1e-9:
            break
        chosen = best
    for i, j in itertools.product(range(size - preferred), range(size - preferred, size)):
        swapped = [j if k == i else k for k in chosen]
        if i in chosen and j not in chosen and abs(score(swapped) - score(chosen)) <= _TIE:
            chosen = swapped
    coefficients = np.zeros(size)
    coefficients[chosen] = solve(chosen) / scale[chosen]
    used = columns[:, chosen]
    leverage = np.sum(used * np.linalg.solve(gram[np.ix_(chosen, chosen)], used.T).T, axis=1)
    return np.append(coefficients, level - coefficients @ centre), leverage + weights / count


class Hyperparameters(NamedTuple):
    lengths: np.ndarray  # one per input, shared by the outputs
    signal: np.ndarray  # variance, per output
    noise: np.ndarray  # variance, per output


def evidence(
    logs: np.ndarray, z: np.ndarray, y: np.ndarray, kernel: str, weights: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """Minus the log marginal likelihood per point, less a constant, and its gradient.

    `logs` holds the logarithms of the hyperparameters. The outputs share length scales, so one
    eigendecomposition serves them all. A row's noise is divided by its weight.
    """
    lengths, signal, noise = np.split(np.exp(logs), [z.shape[1], z.shape[1] + y.shape[1]])
    scaled = z / lengths
    squared = distances(scaled, scaled)
    root = np.ones((len(z), 1)) if weights is None else np.sqrt(weights)[:, None]
    values, vectors = np.linalg.eigh(root * correlation(kernel, squared) * root.T)
    vectors = root * vectors
    values = np.maximum(values, 0.0)[:, None]
    variance, rotated = values * signal + noise, vectors.T @ y
    loss = 0.5 * np.sum(rotated**2 / variance + np.log(variance))

    by_variance = 0.5 * (1 / variance - (rotated / variance) ** 2)
    alpha = vectors @ (rotated / variance)
    by_kernel = 0.5 * (
        (vectors * (signal / variance).sum(1)) @ vectors.T - (alpha * signal) @ alpha.T
    )
    by_squared = by_kernel * derivative(kernel, squared)
    by_length = -4 * (
        by_squared.sum(1) @ scaled**2 - np.sum(scaled * (by_squared @ scaled), axis=0)
    )
    gradient = [by_length, signal * (by_variance * values).sum(0), noise * by_variance.sum(0)]
    return loss / len(z), np.concatenate(gradient) / len(z)


def fit_hyperparameters(
    z: np.ndarray, y: np.ndarray, kernel: str, floor: np.ndarray, weights: np.ndarray
) -> Hyperparameters:
    """Maximise the marginal likelihood, with each output's noise at least its `floor`."""
    from scipy.optimize import minimize  # slow to import, and a loaded agent never needs it

    rows = np.unique(np.linspace(0, len(z) - 1, _HYPER_POINTS).astype(int))
    z_scale, y_scale = spread(z), np.maximum(y.std(axis=0), floor)
    inputs, outputs = z.shape[1], y.shape[1]
    least = np.maximum((floor / y_scale) ** 2, 1e-6)
    lower = np.log(np.r_[np.full(inputs, 0.5), np.full(outputs, 1e-4), least])
    upper = np.log(np.r_[np.full(inputs, 1e3), np.full(outputs, 1e3), np.full(outputs, 2.0)])
    start = np.log(np.r_[np.full(inputs, inputs**0.5), np.ones(outputs), np.full(outputs, 0.3)])
    data = ((z[rows] - z.mean(axis=0)) / z_scale, y[rows] / y_scale, kernel, weights[rows])
    result = minimize(
        evidence, np.clip(start, lower, upper), data, method="L-BFGS-B", jac=True,
        bounds=list(zip(lower, upper, strict=True)), options={"maxiter": 40, "ftol": 1e-4},
    )  # fmt: skip
    lengths, signal, noise = np.split(np.exp(result.x), [inputs, inputs + outputs])
    return Hyperparameters(lengths * z_scale, signal * y_scale**2, noise * y_scale**2)


def choose_inducing(scaled: np.ndarray, count: int, kernel: str) -> np.ndarray:
    """Rows that leave the least prior variance unexplained: a pivoted Cholesky factorisation.

    If there are too few rows, they repeat.
    """
    wanted, count = count, min(count, len(scaled))
    left, factor = np.ones(len(scaled)), np.zeros((count, len(scaled)))
    chosen, norms = np.zeros(count, dtype=int), (scaled**2).sum(1)
    for i in range(count):
        chosen[i] = pivot = np.argmax(left) if i else np.argmin(norms)
        column = correlation(
            kernel, np.maximum(norms[pivot] + norms - scaled @ (2 * scaled[pivot]), 0.0)
        )
        factor[i] = (column - factor[:i, pivot] @ factor[:i]) / np.sqrt(max(left[pivot], 1e-10))
        left = left - factor[i] ** 2
        left[pivot] = -np.inf
    return scaled[np.resize(chosen, wanted)]


def held_out(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The errors of a unit ridge regression, on each stretch of rows from a fit to the others."""
    errors, gram, moment = y.copy(), columns.T @ columns, columns.T @ y
    ridge = np.diag(1 + 1e-12 * np.diag(gram))
    for out in np.array_split(np.arange(len(y)), FOLDS):
        fold = columns[out]
        errors[out] -= fold @ np.linalg.solve(gram - fold.T @ fold + ridge, moment - y[out] @ fold)
    return errors


def clearly(gains: np.ndarray) -> bool:
    """Whether the mean of the rows' gains is above zero by two standard errors."""
    return bool(gains.mean() > 2 * gains.std() / np.sqrt(len(gains)))


def least_squares(given: np.ndarray, wanted: np.ndarray, blur: Any = 0.0) -> np.ndarray:
    """The coefficients (outputs, ·), as if each column of `given` had white noise of the size `blur`."""
    scale = np.hypot(spread(given), blur)
    given, ridge = given / scale, len(given) * np.diag(_RIDGE + (blur / scale) ** 2)
    return np.linalg.solve(given.T @ given + ridge, given.T @ wanted).T / scale
