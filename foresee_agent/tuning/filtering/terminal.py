"""The terminal set: states so near to some steady state that its LQR keeps every constraint for good.

Let a plan end with the input u and the drift d, at x. Under u + K (x' - x) the state then settles at
another steady state, and its distance from x is linear in d. So a bound on d bounds how far the states
and the inputs go, and a plan that ends with that much slack needs no more. The plan chooses x and u.
"""

from typing import NamedTuple

import numpy as np

from foresee_agent.targets.riccati import cost_to_go, riccati_step
from foresee_agent.tuning.filtering.operating_point import OperatingPoint, inverse_squares
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.grid import Grid

_PLANS = 4  # the LQR is followed for the length of so many plans


class Terminal(NamedTuple):
    drift_scale: np.ndarray  # (n,), 1 / the largest drift, or 0 where there is no such bound
    backoff: np.ndarray  # (z,), how far the LQR may then move each state and input
    weights: np.ndarray  # (z,), of the LQR
    cost_to_go: np.ndarray  # (n, n)
    gains: np.ndarray  # (2, m, n), for a single step and for a block
    directions: np.ndarray  # (m, m), of the inputs, along which a block has unit curvature
    steady: np.ndarray  # (z,), the steady state of the operating point


def terminal(point: OperatingPoint, grid: Grid, movable: np.ndarray, noise: np.ndarray) -> Terminal:
    """`noise` is the standard deviation of the model's step at the steady state."""
    o, n = OPTIONS, len(point.held)
    F = point.at.dynamics * np.r_[np.ones(n), movable]
    weights = inverse_squares(np.r_[point.move, point.span / 2])
    block = np.linalg.matrix_power(np.r_[F, np.eye(len(weights))[n:]], grid.length)[:n]
    P, K = _lqr(F, weights, grid.steps)
    block_P, block_K = _lqr(block, weights, grid.blocks)
    Quu = np.diag(weights[n:]) + block[:, n:].T @ block_P @ block[:, n:]
    gains = np.stack([K, block_K]), np.linalg.inv(np.linalg.cholesky(Quu)).T

    # Each column is the largest response to a unit of one state's drift.
    closed, offset = F[:, :n] + F[:, n:] @ K, np.zeros((n, n))
    response = np.zeros((len(weights), n))
    for _ in range(_PLANS * grid.steps):
        offset = closed @ offset + np.eye(n)
        response = np.fmax(response, np.abs(np.r_[offset, K @ offset]))
    allowed = np.r_[o.state_backoff * point.move, o.input_backoff * point.span]
    shares = np.nan_to_num(response * point.held * np.sqrt(inverse_squares(allowed))[:, None])
    drift = o.still * point.change_per_step
    drift = drift / np.maximum((shares * drift).max(axis=0), 1.0)
    drift /= max((shares @ drift).max(), 1.0)
    drift = np.maximum(drift, np.maximum(o.hidden_drift * noise, 2 * np.abs(point.at.drift)))
    drift = np.where(point.held & point.stops, drift, 0.0)
    backoff = np.fmin(shares @ drift, o.most_backoff) * allowed
    return Terminal(np.sqrt(inverse_squares(drift)), backoff, weights, P, *gains, point.at.z)


def _lqr(F: np.ndarray, weights: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """P and K over some plans' length, so that they also exist where F is not stabilisable."""
    n = len(F)
    scale = np.sqrt(np.where(weights > 0, weights, 1.0))  # for the conditioning of the inverses
    F, unit = F * scale[:n, None] / scale, np.diag(1.0 * (weights > 0))
    A, B = np.split(F, [n], axis=1)
    P = cost_to_go(A, B @ B.T, unit[:n, :n], int(np.log2(_PLANS * steps)), most=1e12)[0]
    K = riccati_step(F, unit, P, np.linalg.inv)[1]
    return P * scale[:n] * scale[:n, None], K * scale[:n] / scale[n:, None]
