"""Following the last plan with its feedback, in place of making a new one.

That feedback is the policy whose chance constraints the plan kept. It is checked from the present state,
on the plan's Jacobians, with one call of the model for each step in place of a forecast's sigma points.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, inverse
from foresee_agent.tuning.planned.forecast import Forecast, hard_margins
from foresee_agent.tuning.planned.linear import along_plan
from foresee_agent.tuning.planned.merit import backoff
from foresee_agent.tuning.planned.search import Iterate
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Tube, WarmStart, later


def followed(system: System, now: Situation, warm: WarmStart, age: Array) -> tuple[Forecast, Array]:
    """What is expected of a plan that is `age` steps old, and whether it still serves. `warm` has been
    moved on by as much."""
    o, tube, H = system.options, warm.tube, system.horizon
    tables = tube.sd, tube.references, tube.constants, tube.scales, system.stages.stage
    sd, references, constants, scales, stage = later(tables, age)
    last = Forecast.blank(system, warm.schedule)._replace(scales=scales)
    at = along_plan(system, now, last, tube.dynamics, stage)

    allowed = o.followed_sds * sd + o.followed_move * warm.move[: system.n]
    apart = jnp.abs(system.error(at.schedule.centres, warm.schedule.centres))
    same = jnp.all((apart <= allowed) & (references == now.references), axis=1)
    if constants is not None:
        same &= jnp.all(
            jnp.abs(constants - now.stages.constants) <= system.constants_change, axis=1
        )[:-1]
    same |= np.arange(H) + age >= H  # the plan said nothing of these steps
    clear = jnp.all(hard_margins(system, at) >= o.kept_backoff * backoff(system, at))
    sound = jnp.isfinite(at.mean.sum() + at.slack.sum() + at.sd.sum())
    return at._replace(cost=jnp.where(sound, tube.cost, jnp.nan)), same.all() & clear & sound


def tube_of(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Tube:
    """Of the plan that the search `s` has found, which replaces the one in `warm`."""
    at, d, p = s.best.forecast, s.direction, s.progress
    interval = _interval(system, now, warm, age, s)
    # The last direction's Jacobians are those of the last start.
    usable = (p.won == p.start) & (p.line.followed > 0) & p.line.solved & p.credible
    lasts = usable * interval
    sd = jnp.sqrt(jnp.maximum(diagonal(at.cov[:-1]), 0.0))
    given = now.references, now.stages.constants
    return Tube(jnp.ones(()), now.tick, lasts, interval, at.cost, sd, *given, at.scales, d.dynamics)


def _interval(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Array:
    """The steps until the next plan. It grows while a new plan's action is hardly better than the one
    that the old plan would have given."""
    o, d = system.options, s.direction
    old = system.first_input(warm.schedule, now.state, True, 0.0)
    change = s.best.forecast.schedule.inputs[0] - old
    loss = jnp.sum(change * apply(inverse(d.Quu_inverse), change)) / 2
    allowed = o.followed_loss * d.least_unit / system.horizon
    longer = jnp.maximum(warm.tube.interval, jnp.where(4 * loss <= allowed, 2.0, 1.0) * age)
    interval = jnp.where(loss <= allowed, longer, jnp.floor(age / 2))
    interval = jnp.where(warm.begun > 0, interval, o.first_interval)
    return jnp.clip(interval, *system.intervals)
