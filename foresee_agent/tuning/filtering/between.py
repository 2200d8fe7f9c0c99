"""Rows that keep a constraint between two steps, as well as at them.

A position under a held force follows a parabola, which lies below both of its ends and the point
that its first tangent reaches in half a step. Without that third point the nearest action lets a
state bounce along its limit, overshooting unseen, with a large correction at every other step.
"""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.constraints import Constraint
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Staged
from foresee_agent.tuning.filtering.operating_point import OperatingPoint


class _Coasted(Staged):
    """Some values of a constraint, with the positions half a step further on."""

    constraint: Constraint
    rates: np.ndarray  # (positions, n)
    rest: np.ndarray
    positions: tuple[int, ...] = eqx.field(static=True)
    picked: tuple[int, ...] = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, t: Any) -> Array:
        moves = self.rates @ wrap(x - self.rest, self.angles) / 2
        ahead = x + np.eye(len(x))[:, self.positions] @ moves
        return self.constraint.values(ahead, t)[np.array(self.picked)]


def between(problem: Problem, point: OperatingPoint) -> tuple[list[Constraint], np.ndarray]:
    """The further constraints, and for each of their rows, which of the problem's it follows."""
    all_rates = _rates(point)
    positions = tuple(np.flatnonzero(all_rates.any(axis=1)).tolist())
    touched = np.asarray(point.sparsity[:, positions].any(axis=1))
    added, parents, first = [], [], 0
    for c in problem.constraints:
        picked = np.flatnonzero(touched[first : first + len(c.lower)]).tolist()
        if c.on == "state" and picked and not c.at_end:
            rest, rates = point.at.z[: problem.n], all_rates[list(positions)]
            function = _Coasted(c, rates, rest, positions, tuple(picked), problem.angles)
            added.append(Constraint(function, c.lower[picked], c.upper[picked], risk=c.risk))
            parents += [first + row for row in picked]
        first += len(c.lower)
    return added, np.array(parents, int)


def _rates(point: OperatingPoint) -> np.ndarray:
    """(n, n), from the state to each position's drift, else zero. A position is a state that moves by
    the mean of a linear rate before and after the step."""
    n, held = len(point.held), point.held
    jacobians = np.nan_to_num([at.dynamics for at in point.nearby], posinf=0.0, neginf=0.0)
    unit, eye = np.where(held, point.change_per_step, 1.0), np.eye(n)
    A = np.where(held & held[:, None], jacobians[..., :n] * unit / unit[:, None], eye)
    B = jacobians[0, :, n:] * point.span / unit[:, None] * held[:, None]
    rates = 2 * (A - eye) @ np.linalg.pinv(A + eye)
    size = functools.partial(np.linalg.norm, axis=-1)
    trapezoid = size(B - rates[0] @ B / 2) < size(B) / 4
    linear = np.median(size(rates - rates[0]), axis=0) < size(rates[0]) / 20
    return (trapezoid & linear)[:, None] * rates[0] * unit[:, None] / unit
