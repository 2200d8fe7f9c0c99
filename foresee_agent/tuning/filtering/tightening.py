"""How far the filter tightens each bound, beyond what the chance constraints need.

An Agent passes by a limit. A filtered policy may press on one at every step, where the smallest
error of the model is a violation. So by default the filter keeps more slack.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.problem.constraints import Linear
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.rows import BACKOFF_SHARE
from foresee_agent.problem.scales import EDGE, largest, step_responses
from foresee_agent.tuning.filtering.operating_point import OperatingPoint
from foresee_agent.tuning.filtering.options import OPTIONS


class Tightening(NamedTuple):
    """The automatic tightening, or the user's `backoff`."""

    fixed: np.ndarray  # (2r,), in each row's own units
    most_scale: np.ndarray  # (2r,)
    inputs: np.ndarray  # (2, m), inside the bounds of every input but the first
    first_input: np.ndarray
    move: np.ndarray  # (z,), a typical move of each state and input
    share: Any  # of the scale
    aim: np.ndarray  # the further share that a correction aims for
    model_error: np.ndarray  # the model's error, as a share of each state's move

    @staticmethod
    def of(
        problem: Problem,
        point: OperatingPoint,
        rows: np.ndarray,
        backoff: float | None,
        tried: np.ndarray | None,
    ) -> "Tightening":
        """For these `rows` of the problem's, and a model that was learned from the inputs `tried`."""
        units = np.concatenate([np.zeros(0), *(c.units() for c in problem.constraints)])
        fixed = _edges(problem) if backoff is None else backoff * np.stack([units] * 2)
        most = np.stack([OPTIONS.band * _widths(problem)] * 2)
        share, error = OPTIONS.tightening, OPTIONS.model_error * (not has_equality(problem, point))
        shares = (share, share / 2, error) if backoff is None else (0.0, BACKOFF_SHARE, 0.0)
        fixed, most = (part[:, rows].ravel() for part in (fixed, most))
        later, first = (backoff is None) * _inputs(problem, point, tried)
        return Tightening(fixed, most, later, first, _typical_move(point), *map(np.array, shares))

    def kept(self, scale: Array, clearance: Array, age: Array, horizon: int) -> tuple[Array, Array]:
        """The tightening and the back-off, each (H, 2r).

        A state that begins beside a bound, with no more slack than `clearance`, is eased off it in
        the course of a horizon. `age` is the number of steps since then.
        """
        scale, ahead = jnp.minimum(scale, self.most_scale), np.arange(horizon)[:, None]
        part, aim = self.share * scale, self.aim * scale
        # It grows along the plan, so that the shifted plan has slack to spare.
        tightening = jnp.maximum(self.fixed, part) + part * np.sqrt(ahead / horizon)
        eased = ((age + ahead) / horizon) ** 2
        return (
            jnp.minimum(tightening, 0.8 * clearance + eased * tightening),
            jnp.minimum(aim, 0.1 * clearance + eased[0] * aim),
        )


def _widths(problem: Problem) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(c.upper - c.lower for c in problem.constraints)])


def has_equality(problem: Problem, point: OperatingPoint) -> bool:
    """Or a band so narrow that it could not hold if the model had an error."""
    stride = np.abs(point.at.row_jacobian[:, : problem.n]) @ point.change_per_step
    return bool((_widths(problem) <= OPTIONS.model_error * stride).any())


def _inputs(problem: Problem, point: OperatingPoint, tried: np.ndarray | None) -> np.ndarray:
    """Without some slack, a policy could go where the inputs only just hold an unstable plant. A plan also
    keeps away from inputs that the data did not have, which leaves them for the model's errors."""
    (lower, upper), steady, span = problem.input_bounds, point.at.z[problem.n :], point.span
    low, high = lower, upper
    if tried is not None:
        low, high = (
            tried.mean(axis=0) + way * OPTIONS.tried * tried.std(axis=0) for way in (-1, 1)
        )
    with np.errstate(invalid="ignore"):
        untried = np.nan_to_num([low - lower, upper - high], posinf=0.0)
    most = np.minimum(OPTIONS.most_untried * span, np.array([steady - lower, upper - steady]) / 2)
    untried = np.clip(untried * (untried > OPTIONS.least_untried * span), 0.0, np.maximum(most, 0))
    return np.array(
        [np.maximum(untried, OPTIONS.tightening * span), OPTIONS.first_untried * untried]
    )


def _typical_move(point: OperatingPoint) -> np.ndarray:
    push, change_per_step = point.span / 2, point.change_per_step
    furthest = largest(step_responses(point.at.dynamics, OPTIONS.push))
    # The linearisation may hide a motion, or let one grow without limit. So it is clipped.
    return np.r_[
        np.minimum(
            np.clip(furthest @ push, change_per_step, change_per_step * OPTIONS.most_changes),
            point.move,
        ),
        push,
    ]


def _edges(problem: Problem) -> np.ndarray:
    """How far each bound reaches into the state bounds' edge. There may be contact there, such as that of
    a tilted body with the ground, and no model is trained there."""
    edges = [np.zeros((2, 0))]
    for c in problem.constraints:
        edges.append(np.zeros((2, len(c.lower))))
        if c.on == "state" and isinstance(c.function, Linear):
            matrix = c.function.matrix
            with np.errstate(invalid="ignore"):
                ends = np.where(matrix != 0, matrix * np.array(problem.state_bounds)[:, None], 0.0)
                low, high = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
                edge = EDGE * (high - low)
                inside = np.stack([c.lower - low, high - c.upper])
                # A constraint that lies beyond the state bounds is not moved inside them.
                near = np.isfinite(edge) & (inside > -edge / 100)
                edges[-1] = np.where(near, (edge - inside).clip(0, (c.upper - c.lower) / 4), 0.0)
    return np.hstack(edges)
