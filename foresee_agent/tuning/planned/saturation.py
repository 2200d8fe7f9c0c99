"""What the inputs' bounds do to the feedback, one side at a time.

A margin relies on feedback in one direction only: to brake before a wall, and not to accelerate. So
an input needs much slack on that side, and little on the other, where clipping only raises the cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, diagonal, dot, finite, inverse, running
from foresee_agent.problem.rows import far
from foresee_agent.tuning.planned.forecast import margins
from foresee_agent.tuning.planned.merit import repeated_risk
from foresee_agent.tuning.planned.system import System
from foresee_agent.tuning.planned.warm_start import Point


class Limits(NamedTuple):
    """Of one stage, or of each."""

    slack: Array  # (2m,), to the inputs' lower and then upper bounds
    stiffness: Array  # (2m,), of those bounds: multiplier over slack
    activity: Array  # (2r,), 1 for an active margin, and 0 for a wide one
    quantile: Array  # (2r,), of the active margins from here on, in standard deviations


class Restrained(NamedTuple):
    gain: Array  # (m, n)
    Quu_inverse: Array  # (m, m)
    clearance: Array  # (2m,), that each input needs from its bounds, in standard deviations
    saturated: Array  # (2r,), the share of a margin's feedback that the bounds prevent


def limits(system: System, point: Point) -> Limits:
    at = point.forecast
    slack = system.input_slack(at.schedule.inputs)
    sd, more = jnp.tile(at.sd, 2) + TINY, repeated_risk(system, at)
    beyond = margins(system, at) / sd - more
    activity = system.bounded * jnp.clip(system.options.wide_margin - beyond, 0.0, 1.0)
    quantiles = activity * (jnp.maximum(system.beta, 0.0) + more)
    quantile = running(jnp.maximum, quantiles, reverse=True)
    return Limits(slack, finite(point.duals.inputs / (slack + TINY)), activity, quantile)


def spread(gain: Array, cov: Array) -> Array:
    """The standard deviation of each row of `gain` times the state."""
    return jnp.sqrt(jnp.maximum(jnp.sum(dot(gain, cov) * gain, axis=1), 0.0))


def tightening(system: System, needed: Array, slack: Array) -> Array:
    """(2m,), how far to move the inputs' bounds in, for feedback that has `needed` this slack."""
    moved = jnp.minimum(needed, system.options.slack_growth * slack).reshape(2, -1)
    width = system.bounds[1] - system.bounds[0]
    return (moved * jnp.minimum(width / (moved.sum(axis=0) + TINY), 1.0)).ravel()


def _sides(values: Array) -> Array:
    """(·, 2m), the negative and then the positive parts."""
    return jnp.maximum(jnp.concatenate([-values, values], axis=1), 0.0)


def restrained(system: System, Q: Array, cov: Array, at: Limits, effects: Array) -> Restrained:
    """The gain that fits within the bounds, for the cost to go's Hessian Q (z, z). `effects` (2r, m)
    is the gradient in the inputs of each bound's active margins, from this stage on."""
    n, o = system.n, system.options
    Quu_inverse, Qux = inverse(Q[n:, n:]), Q[n:, :n] * system.seen
    free = dot(Quu_inverse, Qux)
    curvature = 1 / (diagonal(Quu_inverse) + TINY)  # each input's curvature, with the others free

    # Feedback that a margin counts on must still be there at that margin's quantile. `share` is the
    # correlation of each input with the cheapest change that widens the margin.
    moves = dot(effects, Quu_inverse)
    share = finite(
        moves * jnp.sqrt(curvature / (jnp.sum(moves * effects, 1, keepdims=True) + TINY))
    )
    clearance = jnp.max(_sides(share * at.quantile[:, None]), axis=0, initial=0.0)
    # If two inputs must stay in balance, one at its bound limits the feedback of both.
    balance = o.least_clearance * jnp.clip(1 - curvature / (diagonal(Q)[n:] + TINY), 0.0, 1.0)
    clearance = jnp.maximum(clearance, jnp.tile(balance, 2))

    least = jnp.maximum(clearance, o.least_clearance)
    # The bounds' multipliers give the restraint at a minimum. The gain may need a little more slack
    # than the input has, or the slack could shrink but never grow.
    wanted = least * jnp.tile(spread(free, cov), 2) / (o.slack_growth * at.slack + TINY)
    fitting = curvature * (wanted.reshape(2, -1).max(axis=0) - 1)
    restraint = jnp.maximum(fitting, (at.stiffness * least**2).reshape(2, -1).sum(axis=0))
    restraint = jnp.clip(restraint, 0.0, o.most_restraint * curvature)
    gain = -dot(inverse(Q[n:, n:] + restraint * np.eye(system.m)), Qux)

    authority = apply(_sides(effects), jnp.minimum(at.slack, far()))
    lacking = 1 - (authority + TINY) / (spread(dot(effects, free), cov) + TINY)
    saturated = jnp.minimum(at.quantile, 1.0) * jnp.clip(lacking, 0.0, 1.0)
    return Restrained(gain, Quu_inverse, clearance, saturated)
