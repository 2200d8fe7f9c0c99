"""The terminal cost of the targets, adjusted for one control step."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, dot, finite
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.terminal import Targets, trust
from foresee_agent.tuning.planned.system import Situation, System


def faded(system: System, now: Situation, final: Array) -> Situation:
    """`now`, with its terminal cost faded by how far it can be trusted at the state `final`."""
    end, t = now.end, now.later[-1]

    def one_step(u: Array) -> tuple[Array, Array]:
        return system.model(final, u, t).mean, jnp.sum(system.residual(final, t) ** 2)

    share = system.terminal * trust(system.problem, end, final, one_step, jnp)
    return now._replace(end=end._replace(weight=share * end.weight, gradient=share * end.gradient))


def tightened(system: System, end: Targets, t: Stage, spread: Array, move: Any) -> Targets:
    """`end`, with its terminal cost centred a little further inside than the plan itself may go.

    A centre beyond the plan's reach draws its end outward: a pole on a cart then tilts more at each
    step, until it falls. `spread` (2r,) is the slack that the noise needs at the plan's end, and `move`
    (n,) a typical move of the state.
    """
    J = jax.jacfwd(system.state_rows)(end.centre, t)
    automatic = system.backoff_share * jnp.tile(apply(jnp.abs(J), move), 2)
    least = jnp.maximum(automatic, spread) + jnp.tile(system.backoff, 2)
    least = jnp.minimum(system.options.terminal_backoff * least, system.half_width)
    shortfall = jnp.maximum(least - system.slack(system.state_rows(end.centre, t)), 0.0)
    below, above = jnp.split(jnp.where(system.bounded & ~system.soft, shortfall, 0.0), 2)
    directions = dot(J, end.compliance)
    shift = apply(directions.T, (below - above) / (jnp.sum(directions * J, axis=1) + TINY))
    return end._replace(centre=end.centre + finite(shift))
