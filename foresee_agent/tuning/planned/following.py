"""Following the last plan with its feedback, in place of making a new one.

That feedback is the policy whose chance constraints the plan kept. It is checked from the present state,
on the plan's Jacobians, with one call of the model for each stage in place of a forecast's sigma points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, dot, inverse
from foresee_agent.backends.lanes import across
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning import margins
from foresee_agent.tuning.planned import strided
from foresee_agent.tuning.planned.forecast import Forecast, hard_margins
from foresee_agent.tuning.planned.merit import backoff
from foresee_agent.tuning.planned.search import Iterate
from foresee_agent.tuning.planned.strides import later
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Tube, WarmStart


def followed(system: System, now: Situation, warm: WarmStart, age: Array) -> tuple[Forecast, Array]:
    """What is expected of a plan that is `age` steps old, and whether it still serves."""
    o, tube, moved = system.options, warm.tube, warm.moved_on(system, age)
    last = Forecast.blank(system, moved.schedule)
    if tube.dynamics is None:
        at = strided.forecast(system, now, moved.schedule, last._replace(scales=tube.scales))
    else:
        last = last._replace(scales=later(tube.scales, age))
        at = _linear_forecast(system, now, last, later(tube.dynamics, age))
    mean = at.mean if at.detail is None else at.detail.steps.states
    sd, references, constants = later((tube.sd, tube.references, tube.constants), age)
    allowed = o.followed_sds * sd + o.followed_move * warm.move[: system.n]
    same = jnp.abs(system.error(mean, warm.steps.moved_on(age, system.problem.angles).states))
    same = jnp.all(same <= allowed, axis=1)
    same &= jnp.append(True, jnp.all(references == now.references, axis=1))
    if constants is not None:
        same &= jnp.all(
            jnp.abs(constants - now.stages.constants) <= system.constants_change, axis=1
        )
    same |= np.arange(len(same)) + age >= len(same)  # the plan said nothing of these steps
    clear = jnp.all(hard_margins(system, at) >= o.kept_backoff * backoff(system, at))
    sound = jnp.isfinite(mean.sum() + at.sd.sum())
    return at._replace(cost=jnp.where(sound, tube.cost, jnp.nan)), same.all() & clear & sound


def _linear_forecast(system: System, now: Situation, last: Forecast, dynamics: Array) -> Forecast:
    """`last`, with the moments and the margins under its schedule. The first step is exact."""
    n, angles, (inputs, gains, centres) = system.n, system.problem.angles, last.schedule
    apart, first = now.state - centres[0], (np.arange(system.horizon) == 0)[:, None]
    centres += apart - system.error(now.state, centres[0])  # the observation's own turns
    action = Schedule(inputs[0], gains[0], centres[0]).act(now.state, system.bounds, angles)
    plan = Schedule(jnp.where(first, action, inputs), gains, jnp.where(first, now.state, centres))
    steps = across(lambda x, u, t: system.model(x, u, t)[:2], plan.centres, plan.inputs, now.times)

    def advance(moments: Any, stage: Any) -> tuple[Any, Any]:
        (x, cov), (planned, gain, F, (following, noise)) = moments, stage
        u, closed = planned.act(x, system.bounds, angles), F[:, :n] + dot(F[:, n:], gain)
        following += apply(
            F, jnp.concatenate([system.error(x, planned.centres), u - planned.inputs])
        )
        moments = following, dot(closed, dot(cov, closed.T)) + noise
        return moments, (moments, u)

    start, gains = (now.state, jnp.asarray(system.problem.observation_cov)), now.feedback(gains)
    moments, u = jax.lax.scan(advance, start, (plan, gains, dynamics, steps))[1]
    mean, cov = (jnp.concatenate([a[None], b]) for a, b in zip(start, moments, strict=True))
    variance = margins.variances(
        system, cov, gains, *margins.jacobians(system, mean, u, now.stages)
    )
    value, sd = margins.along_mean(system, mean, u, now.stages, variance)
    schedule = Schedule(u, plan.gains, mean[:-1])
    return last._replace(schedule=schedule, mean=mean, cov=cov, slack=system.slack(value), sd=sd)


def tube_of(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Tube:
    """Of the plan that the search `s` has found, which replaces the one in `warm`."""
    at, d, p = s.best.forecast, s.direction, s.progress
    interval = _interval(system, now, warm, age, s)
    # The last direction's Jacobians are those of the last start.
    usable = (p.won == p.start) & (p.line.followed > 0) & p.line.solved & p.credible
    lasts = usable * jnp.maximum(system.follows * interval, now.predicted)
    sd = jnp.sqrt(jnp.maximum(diagonal(at.cov), 0.0))
    sd = sd if system.strides is None else system.strides.between(sd)
    given = now.references, now.stages.constants
    return Tube(jnp.ones(()), now.tick, lasts, interval, at.cost, sd, *given, at.scales, d.dynamics)


def _interval(system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate) -> Array:
    """The steps until the next plan. It grows while a new plan's action is hardly better than the one
    that the old plan would have given."""
    o, d = system.options, s.direction
    old = system.first_input(warm.schedule, now.state, True, 0.0)
    change = s.best.forecast.schedule.inputs[0] - old
    loss = jnp.sum(change * apply(inverse(d.Quu_inverse), change)) / 2
    allowed = o.followed_loss * d.least_unit / len(now.trims)
    longer = jnp.maximum(warm.tube.interval, jnp.where(4 * loss <= allowed, 2.0, 1.0) * age)
    interval = jnp.where(loss <= allowed, longer, jnp.floor(age / 2))
    interval = jnp.where(warm.begun > 0, interval, o.first_interval)
    return jnp.clip(interval, 1.0, max(int(o.followed_share * system.horizon), 1))
