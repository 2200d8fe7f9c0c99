"""The merit of a forecast: its cost, plus an exact L1 penalty on its shortfalls."""

import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.tuning.margins import SD_BACKOFF, sizes, within_band
from foresee_agent.tuning.planned.forecast import Forecast, hard_margins
from foresee_agent.tuning.planned.system import System


def repeated_risk(system: System, at: Forecast) -> Array:
    """(H, 2r), the back-off for stages with saturated inputs, in standard deviations.

    There feedback cannot undo a disturbance toward the bound, while each new plan uses the slack from
    one away from it. So each such stage has the whole risk. With N of them ahead, the risk is divided by
    (1 + N)², whose sum over N is bounded. The Gaussian tail falls as exp(-β²/2).
    """
    beta = jnp.maximum(system.beta, 0.0)
    return jnp.sqrt(beta**2 + 4 * jnp.log(1 + at.scales.saturated)) - beta


def backoff(system: System, at: Forecast) -> Array:
    """(H, 2r), the margin to aim for. The slack that the noise needs counts toward it."""
    sd, whole = jnp.tile(at.sd, 2), at.scales.constraint
    # A band's width limits its scale, but not below what the tuner's own error needs.
    scale = jnp.clip(2 * system.half_width, whole / 10, whole)
    automatic = system.backoff_share * scale - jnp.maximum(system.beta, 0) * sd
    least = jnp.maximum(jnp.tile(system.backoff, 2), automatic)
    least = jnp.maximum(least, (SD_BACKOFF + repeated_risk(system, at)) * sd)
    return jnp.where(system.bounded & ~system.soft, within_band(system, least, whole), 0.0)


def penalty(weights: Array, shortfall: Array, backoff: Array) -> Array:
    """`weights` (2, H, 2r) are for a shortfall within the back-off, and for one beyond it."""
    within, beyond = jnp.minimum(shortfall, backoff), jnp.maximum(shortfall - backoff, 0.0)
    return jnp.sum(weights[0] * within + weights[1] * beyond)


def penalty_of(system: System, at: Forecast, weights: Array) -> Array:
    """A soft constraint's is in the cost."""
    aim = backoff(system, at)
    return penalty(weights, jnp.maximum(aim - hard_margins(system, at), 0.0), aim)


def merit(system: System, at: Forecast, weights: Array) -> Array:
    return at.cost + penalty_of(system, at, weights)


def most_weights(system: System, sizes: Array, sd: Array) -> Array:
    """(H, 2r), the largest penalty weights, in units of the cost."""
    o = system.options
    # The weight goes as 1 / sd. In the first stages sd is small and the inputs have little effect, so
    # the largest sd is used. Where sd is zero a violation is certain, and the weight stays high.
    largest = sd.max(axis=0)
    sd = jnp.where(system.on_state & (sd > o.certain * largest), largest, sd)
    return system.priority / jnp.maximum(
        sizes / o.most_weight, jnp.tile(sd, 2) / o.most_weight_per_sd
    )


def preferred(
    system: System, new: Forecast, old: Forecast, weights: Array, unit: Array, lead: Array
) -> Array:
    """Whether `new` is the better plan to act on, by `lead` units of cost: safety first, then cost."""
    unit = jnp.where(jnp.isfinite(unit), unit, jnp.minimum(new.size, old.size))
    old = old._replace(scales=new.scales)
    least = jnp.minimum(*(sizes(at.slack, at.sd, at.scales.constraint) for at in (new, old)))
    most = unit * most_weights(system, least, jnp.minimum(new.sd, old.sd))

    def rank(at: Forecast) -> Array:
        missed = jnp.sum(most * jnp.maximum(-hard_margins(system, at), 0.0))
        infeasible = system.options.infeasible_cost * unit * (missed > 0)
        return merit(system, at, jnp.minimum(weights, most)) + missed + infeasible

    return jnp.isfinite(new.cost) & ~(rank(new) >= rank(old) - lead * unit)
