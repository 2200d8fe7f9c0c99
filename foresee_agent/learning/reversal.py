"""Inputs whose effect in a log is not in the direction that the prior gives them.

A motor may be wired backwards. But an operator who answers a disturbance that the log lacks makes it look
the same: the input rises, and the state still moves the other way. A real reversal shows at every level
of the input. Where the log shows the prior's effect at some levels, its overall trend is not the cause.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.learning.fitting import spread
from foresee_agent.learning.residuals import Residuals, resolution
from foresee_agent.learning.rollouts import SLIGHT
from foresee_agent.learning.transitions import ages

_LAGS = 4  # earlier inputs whose effects are added, since a delay under feedback looks reversed too
_LEVELS = 4  # parts of the log, by the size of the input
_CANCELLED = 0.1  # of the prior's effect. An operator who is just right leaves none
_PRESENT = 0.3  # of the prior's effect, for a part to show it
_EVIDENT = 4.0  # standard errors
_ROWS_EACH = 3  # for each regressor


class Reversal(NamedTuple):
    reversed: list[int]  # the inputs that act backwards throughout
    confounded: list[int]  # those that seem to act backwards or not at all, but not in every part

    def remarks(self, fits_constants: bool) -> list[str]:
        cause = "as when someone answers a disturbance that the log lacks"
        advice = "Log the disturbance and name it in `constants`, or add noise to the input"
        kept = "the prior's mean" + " and your constants" * fits_constants
        return [
            f"a fit would reverse or cancel the effect of input {i}, but a part of the log shows the "
            f"prior's effect, {cause}. So the model keeps {kept}. {advice}"
            for i in self.confounded
        ] + [
            f"the fit reverses the effect of input {i}. That is right if it is wired backwards. But a "
            f"log can look the same, {cause}, and the controller would then run away. {advice}"
            for i in self.reversed
        ]


def _ratio(rows: Residuals, i: int, part: np.ndarray, lags: int) -> tuple[float, float]:
    """The effect of input i over the prior's in the rows `part`, and the standard error of that."""
    n, index, age = rows.errors.shape[1], np.flatnonzero(part), ages(rows.follows)[part]
    x, u = np.split(rows.z - rows.z[part].mean(axis=0), [n], axis=1)
    earlier = [u[index - np.minimum(lag, age)] - u[index] for lag in range(1, lags + 1)]
    floor, estimates = SLIGHT * rows.usual + resolution(rows) / 2 + 1e-150, []
    for j in range(n):
        B = rows.jacobians[part, j, n:]
        columns = np.hstack([B * u[part], *(B * change for change in earlier), x[part]])
        if not B[:, i].any() or len(index) < _ROWS_EACH * (columns.shape[1] + 1):
            continue
        scale, errors = spread(columns), rows.errors[part, j] - rows.errors[part, j].mean()
        columns = (columns - columns.mean(axis=0)) / scale
        inverse = np.linalg.inv(columns.T @ columns + 1e-9 * np.eye(len(scale)))
        coefficients = inverse @ (errors @ columns)
        variance = np.sum((errors - columns @ coefficients) ** 2) / (len(index) - len(scale) - 1)
        variance = (variance + floor[j] ** 2) * inverse[i, i] / scale[i] ** 2
        estimates.append((1 + coefficients[i] / scale[i], variance))
    if not estimates:
        return 1.0, np.inf
    ratios, variances = np.array(estimates).T
    # The states' errors may have one cause, so together they say no more than the best of them.
    return float(np.average(ratios, weights=1 / variances)), float(variances.min() ** 0.5)


def find_reversal(rows: Residuals) -> Reversal:
    (count, n), result = rows.errors.shape, Reversal([], [])
    lags = _LAGS * bool(rows.follows.mean() > 0.5)
    for i, u in enumerate(rows.z[:, n:].T):
        ratio, sd = _ratio(rows, i, np.ones(count, bool), lags)
        if ratio + _EVIDENT * sd > _CANCELLED:
            continue
        level = np.argsort(np.argsort(u)) * _LEVELS // count
        parts = [_ratio(rows, i, level == k, lags) for k in range(_LEVELS)]
        if any(within - _EVIDENT * error > _PRESENT for within, error in parts):
            result.confounded.append(i)
        elif ratio + _EVIDENT * sd < 0:
            result.reversed.append(i)
    return result
