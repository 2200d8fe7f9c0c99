"""What the data leave unknown about the trend, and which inputs they do not excite."""

import numpy as np

from foresee_agent.learning.fitting import least_squares, spread
from foresee_agent.learning.residuals import Residuals

_EXCITED = 0.01  # the share of an input's variation that must be its own
# In standard deviations of a state in the log: where its noise starts to grow, and by how many of the
# noise's variances for each further squared one. Both were chosen on real flights of a Crazyflie.
_EDGE, _GROWTH = 2.0, 3.0
_RIDGE = 1e-3  # keeps the log's feedback law small along what its states never did


def trend_uncertainty(
    rows: Residuals, size: np.ndarray, noise: np.ndarray, inputs: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`Posterior.directions` and `slope_variances`, by Bayesian linear regression on z.

    Before the data, a slope may be wrong by as much as the prior's whole effect. So where the data
    say nothing, as across a fixed feedback law, that much uncertainty is left.
    """
    n, d = rows.jacobians.shape[1:]
    used = np.isin(np.arange(d), inputs) / size
    moved = (rows.z - rows.z.mean(axis=0)) * used
    vectors = np.linalg.eigh(moved.T @ moved)[1]
    effect = np.mean(((rows.jacobians - np.eye(n, d)) * size) ** 2, axis=0).sum(axis=1)
    before = effect + np.mean(rows.errors**2, axis=0) + noise.mean(axis=0)
    told = (1 / noise).T @ (moved @ vectors) ** 2
    return vectors.T * used, 1 / (told + 1 / before[:, None])


def input_uncertainty(
    rows: Residuals, size: np.ndarray, noise: np.ndarray, inputs: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """As `trend_uncertainty`, but only along the inputs that the log's feedback would not have given.

    It is for a model that has chosen its own shrinkage toward the prior. Along a short path the
    states move together, and uncertainty about each would leave no plan that keeps a constraint.
    """
    n, d = rows.jacobians.shape[1:]
    used = np.isin(np.arange(d), inputs) / size
    x, u = np.split((rows.z - rows.z.mean(axis=0)) * used, [n], axis=1)
    feedback = least_squares(x, u, _RIDGE**0.5).T
    independent = u - x @ feedback
    vectors = np.linalg.eigh(independent.T @ independent)[1]
    directions = np.pad(vectors.T @ np.c_[-feedback.T, np.eye(d - n)] * used, ((n, 0), (0, 0)))
    effect = np.mean((rows.jacobians[..., n:] * size[n:]) ** 2, axis=0).sum(axis=1)
    told = (1 / noise).T @ (independent @ vectors) ** 2
    return directions, np.pad(
        1 / (told + 1 / (effect + noise.mean(axis=0))[:, None]), ((0, 0), (n, 0))
    )


def extrapolation(rows: Residuals, misses: np.ndarray, horizon: int) -> np.ndarray:
    """`HiddenStates.beyond`.

    Hidden states absorb an error that lasts, so a log shows little of how a state's own size affects it,
    as drag does. Beyond the usual states of the log, the `misses` are taken to grow with that size. A
    state on which no step depends, such as a position, is left out.
    """
    n = rows.errors.shape[1]
    matters = np.abs(rows.jacobians[..., :n] - np.eye(n)).max(axis=(0, 1)) > 1e-9
    variances = spread(rows.z[:, :n]) ** 2
    slopes = np.minimum(_GROWTH * np.mean(misses**2, axis=0) / variances, _GROWTH / horizon**2)
    return np.array([_EDGE**2 * variances, slopes * matters])


def unexcited(z: np.ndarray, n: int, movable: np.ndarray) -> list[str]:
    """A few words on each input whose effect the rows `z` cannot show."""
    columns, remarks = (z - z.mean(axis=0)) / spread(z), []
    for i in np.flatnonzero(movable):
        column, others = columns[:, n + i], np.delete(columns, n + i, axis=1)
        left = column - others @ least_squares(others, column)
        if column.std() < 0.5:
            remarks.append(f"input {i} never varies")
        elif left.std() < _EXCITED:
            remarks.append(f"input {i} only follows the state or the other inputs")
    return remarks
