"""What the MPCs take from the LQR at the trim point. None of it depends on the user's units."""

import numpy as np

from foresee_agent.internal import Regulator

_LEAST_RESTRAINT = 1e-6  # of an input's effect on the cost, so that R may be singular
# Of an input's range, for one standard deviation of its feedback. Of 0.05, 0.1, 0.2 and 0.4, this was
# the cheapest under noisy thrust; the other studies do not reach it.
_FEEDBACK_SHARE = 0.1
_RESTRAINTS = np.logspace(-4, 4, 33)


def _least_restraint(regulator: Regulator) -> np.ndarray:
    """For each input, in the form that `Regulator.gain` takes."""
    problem, response = regulator.problem, regulator.at.B
    effect = np.diag(problem.R).copy()
    for _ in range(problem.n):  # enough for any relative degree
        effect += np.sum(response * (problem.Q @ response), axis=0)
        response = regulator.at.A @ response
    effect *= regulator.span**2
    return _LEAST_RESTRAINT * np.where(effect > 0, effect, effect.max() or 1.0)


def curvatures(regulator: Regulator) -> np.ndarray:
    """(n + m,), the cost to go's curvature in each state and input alone."""
    problem = regulator.problem
    P = regulator.curvature(_least_restraint(regulator))[0]
    inputs = np.diag(problem.R + regulator.at.B.T @ P @ regulator.at.B)
    return np.maximum(np.concatenate((np.diag(P), inputs)), 0.0)


def ancillary_gain(regulator: Regulator, noise: np.ndarray) -> np.ndarray:
    """The LQR's gain, restrained until its answer to `noise` in each step leaves the plan some range."""
    problem, A, B = regulator.problem, regulator.at.A, regulator.at.B
    lower, upper = problem.input_bounds
    least, bounded = _least_restraint(regulator), np.isfinite(upper - lower) & (upper > lower)
    unit = bounded * np.max(bounded * curvatures(regulator)[problem.n :] * regulator.span**2)
    gains, shares = [], []
    for restraint in (0.0, *_RESTRAINTS):
        K, cov = regulator.gain(least + restraint * unit), problem.observation_cov
        for _ in range(regulator.horizon):
            cov = (A - B @ K) @ cov @ (A - B @ K).T + noise
        variances = np.maximum(np.sum((K @ cov) * K, axis=1), 0.0)
        gains.append(K)
        shares.append(np.max(bounded * np.sqrt(variances) / regulator.span))
        if shares[-1] <= _FEEDBACK_SHARE:
            return K
    # An unstable plant needs some feedback, whatever it costs.
    return gains[int(np.argmax(np.array(shares) <= 2 * np.nanmin(shares)))]
