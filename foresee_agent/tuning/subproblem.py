"""One SQP step: a quadratic program with a box trust region and elastic rows, solved by DAQP."""

import math
from typing import NamedTuple

import daqp
import numpy as np

from foresee_agent.tuning.programs import Cones

_FAR = 1e30  # DAQP's infinity
_CUTS = 30


class Elastic(NamedTuple):
    """Rows may fall short by their group's slack s, at a price of price * (s + s² / 2)."""

    group: np.ndarray  # of each row
    price: np.ndarray  # of each group

    def penalty(self, margins: np.ndarray) -> float:
        short = margins < 0
        if not short.any():
            return 0.0
        slack = np.zeros(len(self.price))
        np.maximum.at(slack, self.group[short], -margins[short])
        return float(self.price @ (slack + slack**2 / 2))


class Subproblem(NamedTuple):
    """Minimise ½ dᵀ hessian d + gradient d, with jacobian d >= need, in a finite box."""

    hessian: np.ndarray
    gradient: np.ndarray
    jacobian: np.ndarray
    need: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def solve(qp: Subproblem, elastic: Elastic | None = None) -> np.ndarray | None:
    """The step, or None if there is none (which `elastic` rules out) or the solver fails."""
    # Most rows cannot be reached from inside the trust region.
    near = np.abs(qp.jacobian) @ np.maximum(-qp.lower, qp.upper) > -qp.need
    hessian, gradient, lower, upper = qp.hessian, qp.gradient, qp.lower, qp.upper
    rows, size = qp.jacobian[near], len(gradient)
    if elastic is not None:
        groups, member = np.unique(elastic.group[near], return_inverse=True)
        price = elastic.price[groups]
        # Slacks in units that make their curvature 1, for the solver's conditioning.
        rows = np.hstack([rows, np.eye(len(groups))[member] / np.sqrt(price)])
        hessian = np.eye(size + len(groups))
        hessian[:size, :size] = qp.hessian
        gradient = np.concatenate((gradient, np.sqrt(price)))
        lower = np.concatenate((lower, np.zeros(len(groups))))
        upper = np.concatenate((upper, np.full(len(groups), _FAR)))
    upper = np.concatenate((upper, np.full(len(rows), _FAR)))
    lower = np.concatenate((lower, qp.need[near]))
    d, _, flag, _ = daqp.solve(hessian, gradient, rows, upper, lower, primal_tol=1e-9)
    if flag <= 0 or not math.isfinite(d.sum()):
        return None
    return np.minimum(np.maximum(d[:size], qp.lower), qp.upper)


def solve_conic(qp: Subproblem, cones: Cones, elastic: Elastic | None = None) -> np.ndarray | None:
    """As `solve`, where each row is the tangent at d = 0 of a cone that must hold instead.

    Tangents at the trial step are added until it lies in every cone.
    """
    floor = qp.need + cones.centre - np.linalg.norm(cones.spread, axis=1)
    source = np.arange(len(floor))  # the cone that each row is a tangent of
    d = None
    for _ in range(_CUTS):
        d = solve(qp, elastic and Elastic(elastic.group[source], elastic.price))
        if d is None:
            break
        spread = cones.spread + cones.spread_slope @ d
        length = np.linalg.norm(spread, axis=1)
        actual = cones.centre + cones.centre_slope @ d - length - floor
        assumed = np.zeros(len(floor))
        np.minimum.at(assumed, source, qp.jacobian @ d - qp.need)
        cut = np.flatnonzero((actual < assumed - 1e-7) & (length > 0))
        if not len(cut):
            break
        normal = spread[cut] / length[cut, None]
        rows = cones.centre_slope[cut] - np.einsum("rn,rnp->rp", normal, cones.spread_slope[cut])
        need = floor[cut] - cones.centre[cut] + np.sum(normal * cones.spread[cut], axis=1)
        qp = qp._replace(jacobian=np.vstack([qp.jacobian, rows]), need=np.r_[qp.need, need])
        source = np.r_[source, cut]
    return d
