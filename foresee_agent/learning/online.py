"""Setting up online learning, with or without a fit."""

import dataclasses
from typing import Any

import numpy as np

from foresee_agent.estimation.online import MOVING, OnlineLearning, Update
from foresee_agent.learning.gp import GaussianProcess
from foresee_agent.learning.residuals import Residuals
from foresee_agent.models.posterior import Posterior

_PRIOR_ERROR = 0.3  # the share of its own effect by which such a model expects the prior to err
_UNFORESEEN = 1e-3  # the share of that variance for a slope that the prior lacks
_UNFITTED_VARIANCE_SHARE = 1e-16  # keeps those variances out of the predicted spread


def online_learning(gp: GaussianProcess) -> OnlineLearning:
    p, fitted = gp.posterior, len(gp.inputs) > 0
    left = np.maximum(p.signal[:, None] - p.explained, 0.0)
    variances = np.c_[
        left, p.slope_variances if fitted else p.slope_variances / _UNFITTED_VARIANCE_SHARE
    ]
    return OnlineLearning(variances, gp.noise, fitted)


def unfitted(
    at: Residuals, size: np.ndarray, basis: int, kernel: str, outputs: tuple[int, ...]
) -> GaussianProcess:
    """A GP without data, shaped as a fitted one, that adds nothing to the prior.

    `at` is one row near the task, and `size` a large change of each entry of z.
    """
    n, d = at.jacobians.shape[1:]
    effects = ((at.jacobians[0] - np.eye(n, d)) * size) ** 2
    whole, learned = effects.sum(axis=1) + 1e-18, np.isin(np.arange(n), outputs)
    slope_variances = _PRIOR_ERROR**2 * (effects + _UNFORESEEN * whole[:, None]) * learned[:, None]
    centre = np.r_[at.z[0, :n], np.zeros(d - n)]  # a wrong gain scales the whole input
    signal = _UNFITTED_VARIANCE_SHARE * whole * learned
    blank = Posterior.before_data(centre, np.zeros(d), np.zeros((basis, d)), signal, kernel)
    posterior = dataclasses.replace(
        blank,
        directions=np.diag(1 / size),
        slope_variances=_UNFITTED_VARIANCE_SHARE * slope_variances,
    )
    return GaussianProcess(posterior, 1e-6 * whole, np.zeros((0, d)), np.zeros((0, n)))


def difference(fit: GaussianProcess, later: GaussianProcess, cov: Any) -> Update:
    """The update that leads from `fit` to `later`, whose coefficients have the covariance `cov`."""
    learning = online_learning(fit)
    before = learning.variances[:, None] * np.eye(learning.variances.shape[1])
    parts = (getattr(later.posterior, name) - getattr(fit.posterior, name) for name in MOVING)
    explained = 0 * before if cov is None else before - cov
    return Update._make([*parts, explained, np.ones(()), 0 * learning.variances])
