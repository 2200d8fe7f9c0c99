"""Typical sizes of a problem's inputs and states, from its bounds and a linearisation."""

from typing import Any

import numpy as np

from foresee_agent.problem.problem import Problem

EDGE = 0.04  # the share of the state bounds' width, at each side, where there may be contact
_UNBOUNDED_WIDTH = 4.0  # stands in for the width of a state without bounds
_LEAST_STEPS = 10  # over which an input's effect is measured


def input_span(bounds: tuple[Any, Any], otherwise: Any, xp: Any = np) -> Any:
    """Each input's range, or `otherwise` where that is infinite or zero."""
    width = bounds[1] - bounds[0]
    return xp.where(xp.isfinite(width) & (width > 0), width, otherwise)


def state_widths(problem: Problem) -> np.ndarray:
    width = problem.state_bounds[1] - problem.state_bounds[0]
    return np.where(np.isfinite(width), width, _UNBOUNDED_WIDTH)


def step_responses(F: np.ndarray, steps: int) -> np.ndarray:
    """(steps, n, m), of x⁺ = F (x, u) to a unit step of each input."""
    A, B = np.split(F, [len(F)], axis=1)
    responses = [B]
    for _ in range(steps - 1):
        responses.append(A @ responses[-1] + B)
    return np.array(responses)


def largest(responses: np.ndarray) -> np.ndarray:
    """In size, along the first axis. NaN counts as zero."""
    return np.fmax.reduce(np.abs(responses), initial=0.0)


def large_changes(problem: Problem, F: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """A large change of each input, and of each state.

    An input's is its range, or without one, what moves some state by 1 within the horizon. A state's
    is 1, or less if the inputs cannot move it so far.
    """
    (lower, upper), F = problem.input_bounds, np.broadcast_to(F, (problem.n, problem.n + problem.m))
    reach = np.fmin(largest(step_responses(F, max(horizon, _LEAST_STEPS))), 1e100)
    most = reach.max(axis=0)
    unbounded = np.divide(1.0, most, out=np.ones_like(most), where=(most > 0) & (most < 1))
    span = input_span(problem.input_bounds, unbounded)
    moved = reach @ (span * (upper > lower))
    return span, np.where(moved > 1e-9 * moved.max(), np.minimum(moved, 1.0), 1.0)
