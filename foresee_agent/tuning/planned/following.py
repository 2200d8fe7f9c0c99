"""Following the last plan with its feedback, in place of making a new one.

That feedback is the policy whose chance constraints the plan kept. It is checked from the present state,
on the plan's Jacobians, with one call of the model for each step in place of a forecast's sigma points.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, inverse, later
from foresee_agent.problem.rows import far
from foresee_agent.tuning.planned.forecast import Forecast, hard_margins
from foresee_agent.tuning.planned.linear import along_plan
from foresee_agent.tuning.planned.merit import backoff
from foresee_agent.tuning.planned.search import Iterate
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Tube, WarmStart


def followed(system: System, now: Situation, warm: WarmStart, age: Array) -> tuple[Forecast, Array]:
    """What is expected of a plan that is `age` steps old, and whether it still serves. `warm` has been
    moved on by as much."""
    o, tube, H = system.options, warm.tube, system.horizon
    tables = tube.sd, tube.references, tube.constants, tube.scales, system.stages.stage
    sd, references, constants, scales, stage = later(tables, age)
    last = Forecast.blank(system, warm.schedule)._replace(scales=scales)
    at, steps = along_plan(system, now, last, tube.dynamics, stage)

    # The lifted states that follow the model's own are no part of an observation.
    n, planned = system.modelled, np.arange(H) + age < H
    apart = jnp.abs(system.error(at.schedule.centres, warm.schedule.centres))[:, :n]
    same = jnp.all(apart <= o.followed_sds * sd[:, :n] + o.followed_move * warm.move[:n], axis=1)
    same &= jnp.all(references == now.references, axis=1)
    if constants is not None:
        moved = jnp.abs(constants - now.stages.constants)[:-1]
        same &= jnp.all(moved <= system.constants_change, axis=1)
    end, noise = (jnp.asarray(part)[jnp.maximum(H - 1 - age, 0).astype(int)] for part in steps)
    allowed = o.same_model * (jnp.sqrt(diagonal(noise)) + o.least_noise * warm.move[: system.n])
    same &= jnp.all(jnp.abs(system.error(end, tube.end))[:n] <= allowed[:n])
    clear = jnp.all(hard_margins(system, at) >= o.kept_backoff * backoff(system, at), axis=1)
    # The plan promised nothing beyond its end, but must not hide a constraint that lies just there.
    ahead = jnp.all((at.slack >= -o.followed_move * scales.constraint) | system.soft, axis=1)
    sound = jnp.isfinite(at.mean.sum() + at.slack.sum() + at.sd.sum())
    at = at._replace(
        slack=jnp.where(planned[:, None], at.slack, far()),
        cost=jnp.where(sound, tube.cost, jnp.nan),
    )
    return at, sound & (tube.lasts > 0) & jnp.where(planned, same & clear, ahead).all()


def tube_of(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Tube:
    """Of the plan that the search `s` has found, which replaces the one in `warm`."""
    at, d, p = s.best.forecast, s.direction.linearisation, s.progress
    interval = _interval(system, now, warm, age, s)
    lasts = interval * ((d.start == p.won) & p.line.solved & p.credible)
    sd = jnp.sqrt(jnp.maximum(diagonal(at.cov[:-1]), 0.0))
    end = system.model(at.mean[-2], at.schedule.inputs[-1], now.times[-1]).mean
    given = now.references, now.stages.constants, at.scales, end
    return Tube._make((jnp.ones(()), now.tick, lasts, interval, at.cost, sd, *given, d.dynamics))


def _interval(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Array:
    """The steps until the next plan. It grows while a new plan's action is hardly better than the one
    that the old plan would have given. A plan that was called for before it was due does not shorten it."""
    o, d = system.options, s.direction
    old = system.first_input(warm.schedule, now.state, True, 0.0)
    change = s.best.forecast.schedule.inputs[0] - old
    loss = jnp.sum(change * apply(inverse(d.linearisation.Quu_inverse), change)) / 2
    allowed = o.followed_loss * d.least_unit / system.horizon
    longer = jnp.maximum(warm.tube.interval, jnp.where(4 * loss <= allowed, 2.0, 1.0) * age)
    interval = jnp.where((loss <= allowed) | (age < warm.tube.lasts), longer, jnp.floor(age / 2))
    interval = jnp.where(warm.begun > 0, interval, o.first_interval)
    return jnp.clip(interval, *system.intervals)
