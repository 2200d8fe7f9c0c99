"""Continuation for an economic cost with kinks, at which no Jacobian gives a way downhill.

Level 0 is the exact problem, from the usual starts. The best plan is then solved with its kinks smoothed,
more narrowly at each level, and the last level is exact again. Only an exact forecast can be acted on.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import finite
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.system import Situation, System


def last(system: System) -> int:
    return system.options.smoothing_levels + 1


def is_exact(system: System, level: Array) -> Array:
    return (level == 0) | (level == last(system))


def posed(system: System, now: Situation, level: Array | None, move: Array) -> Situation:
    """`move` (z,) is a typical one of the best exact plan."""
    if level is None:
        return now
    o, count = system.options, system.horizon + 1
    share = jnp.where(is_exact(system, level), 0.0, o.widest_smoothing / o.narrowing ** (level - 1))
    # A plan that is caught on a kink may not move its inputs at all.
    moves = finite(move[: system.n]), economic.span(system, now.trims[0]) / 2
    widths: Any = tuple(jnp.broadcast_to(share * part, (count, len(part))) for part in moves)
    return now._replace(stages=dataclasses.replace(now.stages, smoothing=widths))


def recentred(system: System, now: Situation, schedule: Schedule) -> Schedule:
    """On where its inputs lead at this level. Its feedback would take the change for a disturbance."""

    def advance(x: Array, stage: Any) -> tuple[Array, Array]:
        return system.model(x, *stage).mean, x

    centres = jax.lax.scan(advance, now.state, (schedule.inputs, now.times))[1]
    return schedule._replace(centres=centres)


def share(system: System, level: Array | None, limit: Array) -> Array:
    """How many of a step's iterations may have been made when this level ends."""
    if level is None:
        return limit
    o = system.options
    exact = jnp.minimum(jnp.maximum(o.exact_share * limit, o.least_exact), limit)
    return jnp.floor(exact + (limit - exact) * level / last(system))
