"""What a controller works out once about its reference: the trim, and the cost beyond the horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.learning.steady import Hold, Local, Surveyor
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem

_DOUBLINGS = 14


class Course(NamedTuple):
    """One row for each of the reference's. From x = centre + δ the cost to go is
    ½ δᵀ weight δ + slope δ, at the input `input` + gain δ, if x⁺ = following + dynamics (δ, gain δ).
    """

    trim: Any  # the input reference
    centre: Any
    input: Any
    following: Any
    dynamics: Any
    gain: Any
    weight: Any
    slope: Any


def unweighted(problem: Problem) -> np.ndarray:
    """The entries of a goal that mean nothing."""
    return np.diag(problem.Q) == 0


def trust(
    problem: Problem, end: Course, final: Any, probe: Callable[[Any], tuple[Any, Any]], xp: Any
) -> Any:
    """From 1 to 0, as the linearisation behind the row `end` fails at the state `final`.

    The measure is the error that one step of it makes in the cost to go, against that step's cost.
    `probe(u)` gives the model's next mean from `final`, and twice the cost's residual term there.
    """
    away = wrap(final - end.centre, problem.angles, xp)
    effort = xp.clip(end.input + end.gain @ away, *problem.input_bounds) - end.input
    actual, extra = probe(end.input + effort)
    expected = end.following + end.dynamics @ xp.concatenate([away, effort])
    miss, whole = wrap(actual - expected, problem.angles, xp), end.weight + problem.Q
    stage = away @ problem.Q @ away + effort @ problem.R @ effort + extra + 1e-140
    doubt = miss @ whole @ miss / stage * (away @ whole @ away / stage)
    return xp.where(doubt >= 0, 1 / (1 + doubt), 0.0)


def chart(surveyor: Surveyor, state: np.ndarray) -> Course:
    """The course of the problem's reference. `state` stands in for the goal's unweighted entries.

    The last row has the LQR about its steady state, and earlier rows follow by the Riccati
    recursion. A set-point that cannot be held or stabilised has no cost to go.
    """
    problem = surveyor.problem
    n, reference, free = problem.n, problem.reference, unweighted(problem)
    stated = problem.input_reference
    guess = np.r_[state, surveyor.first_input()]
    moves = np.diff(reference[:, ~free], axis=0, append=reference[-1:, ~free]).any(axis=1)
    rows: list[_Row] = []
    with np.errstate(all="ignore"):
        for j in reversed(range(len(reference))):
            goal, time = np.where(free, guess[:n], reference[j]), j * problem.dt
            if not rows or moves[j]:
                hold, settled = surveyor.hold(goal, np.r_[goal, guess[n:]], time), None
                guess = hold.at.z if hold.held else guess
            trim = hold.at.z[n:] if stated is None else stated
            if moves[j] and (j == 0 or moves[j - 1]):
                passing = np.r_[np.where(free, guess[:n], goal), trim]
                row = _passing(
                    surveyor, surveyor.allowed(surveyor.local(passing, time), time), trim
                )
            else:
                row = settled = settled or _settled(surveyor, hold, trim)
            rows.append(_before(surveyor, row, rows[-1]) if rows and row.sound else row)
    columns = zip(*(row.course for row in reversed(rows)), strict=True)
    return Course(*(np.nan_to_num(np.array(column), posinf=0, neginf=0) for column in columns))


class _Row(NamedTuple):
    """A row of the course, with the curvature and slope of its own stage's cost in (x, u)."""

    course: Course
    state_weight: np.ndarray
    input_weight: np.ndarray
    state_slope: np.ndarray
    input_slope: np.ndarray
    sound: bool


def _passing(surveyor: Surveyor, at: Local, trim: np.ndarray) -> _Row:
    """A point on a moving reference, with no cost to go yet."""
    problem, n = surveyor.problem, surveyor.problem.n
    x, u, m = at.z[:n], at.z[n:], problem.m
    none = np.zeros((m, n)), np.zeros((n, n)), np.zeros(n)
    course = Course(trim, x, u, x + at.drift, at.dynamics, *none)
    if not all(np.isfinite(part).all() for part in at):
        return _Row(course, none[1], problem.R, none[2], np.zeros(m), False)
    R = problem.R + np.diag(1e-8 * surveyor.worth(at)[n:] ** 2)  # so that a free input has a gain
    slope = at.residual @ at.residual_slope[:, :n]
    return _Row(course, surveyor.state_weight(at), R, slope, np.zeros(m), True)


def _settled(surveyor: Surveyor, hold: Hold, trim: np.ndarray) -> _Row:
    """A steady state. Its stage's slopes take in the constraints that it leans on."""
    row, n = _passing(surveyor, hold.at, trim), surveyor.problem.n
    A, B = hold.at.dynamics[:, :n], hold.at.dynamics[:, n:]
    whole = _riccati(A, B, row.state_weight, row.input_weight) if hold.held and row.sound else None
    if whole is None:
        return row._replace(sound=False)
    gain = -_inverse(row.input_weight + B.T @ whole @ B) @ B.T @ whole @ A
    slope = hold.costate @ A
    course = row.course._replace(gain=gain, weight=whole - row.state_weight, slope=slope)
    return row._replace(
        course=course, state_slope=hold.costate - slope, input_slope=-hold.costate @ B
    )


def _before(surveyor: Surveyor, row: _Row, later: _Row) -> _Row:
    """`row`, with the cost to go through the row after it."""
    problem, n, here = surveyor.problem, surveyor.problem.n, row.course
    weight = later.state_weight + later.course.weight
    miss = wrap(here.following - later.course.centre, problem.angles, np)
    W = here.dynamics.T @ weight @ here.dynamics
    w = (later.state_slope + later.course.slope + weight @ miss) @ here.dynamics
    W[n:, n:] += row.input_weight
    w[n:] += row.input_slope + problem.R @ (here.trim - later.course.trim)
    ease = _inverse(W[n:, n:])
    gain, offset = -ease @ W[n:, :n], -ease @ w[n:]
    P = W[:n, :n] + W[:n, n:] @ gain
    course = here._replace(
        input=here.input + offset,
        following=here.following + here.dynamics[:, n:] @ offset,
        gain=gain,
        weight=(P + P.T) / 2,
        slope=w[:n] + w[n:] @ gain,
    )
    return row._replace(course=course) if np.isfinite(P.sum() + w.sum()) else row


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of a positive semidefinite matrix, whatever the units of its axes."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    return np.linalg.pinv(np.nan_to_num(matrix / scale), hermitian=True) / scale


def _riccati(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray | None:
    """The Riccati equation's solution, by doubling the horizon, or None if that has no end.

    Unlike an algebraic solver, this allows for an unstable mode that the cost never sees.
    """
    P, reach = Q, B @ _inverse(R) @ B.T
    for _ in range(_DOUBLINGS):
        try:
            solve = np.linalg.inv(np.eye(len(A)) + reach @ P)
        except np.linalg.LinAlgError:
            return None
        added = A.T @ P @ solve @ A
        P, reach, A = P + added, reach + A @ solve @ reach @ A.T, A @ solve @ A
        if (np.abs(np.diag(added)) <= 1e-7 * np.diag(P)).all() and np.isfinite(P).all():
            return (P + P.T) / 2
    return None
