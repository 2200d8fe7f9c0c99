"""What the data leave unknown about the trend, and which inputs they do not excite."""

import numpy as np

from foresee_agent.learning.fitting import spread
from foresee_agent.learning.residuals import Residuals

_EXCITED = 0.01  # the share of an input's variation that must be its own


def trend_doubt(
    rows: Residuals, size: np.ndarray, noise: np.ndarray, inputs: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`Posterior.directions` and `doubt`, by Bayesian linear regression on z.

    Before the data, a slope may be wrong by as much as the prior's whole effect. So where the data
    say nothing, as across a fixed feedback law, that much doubt is left.
    """
    n, d = rows.slopes.shape[1:]
    used = np.isin(np.arange(d), inputs) / size
    moved = (rows.z - rows.z.mean(axis=0)) * used
    vectors = np.linalg.eigh(moved.T @ moved)[1]
    effect = np.mean(((rows.slopes - np.eye(n, d)) * size) ** 2, axis=0).sum(axis=1)
    before = effect + np.mean(rows.errors**2, axis=0) + noise.mean(axis=0)
    told = (1 / noise).T @ (moved @ vectors) ** 2
    return vectors.T * used, 1 / (told + 1 / before[:, None])


def unexcited(z: np.ndarray, n: int, movable: np.ndarray) -> list[str]:
    """A few words on each input whose effect the rows `z` cannot show."""
    columns, found = (z - z.mean(axis=0)) / spread(z), []
    for i in np.flatnonzero(movable):
        own, others = columns[:, n + i], np.delete(columns, n + i, axis=1)
        left = own - others @ np.linalg.lstsq(others, own, rcond=1e-8)[0]
        if own.std() < 0.5:
            found.append(f"input {i} never varies")
        elif left.std() < _EXCITED:
            found.append(f"input {i} only follows the state or the other inputs")
    return found
