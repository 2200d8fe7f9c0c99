"""A plan's margins and cost, and how it ranks."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, dot, finite
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import safe_sqrt
from foresee_agent.problem.rows import far
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan
from foresee_agent.tuning.filtering.system import FilterSystem, Situation
from foresee_agent.tuning.margins import (
    SD_BACKOFF,
    is_equality,
    jacobians,
    margins_of,
    moments,
    sizes,
    within_band,
)
from foresee_agent.tuning.rollout import Control, Path, feedback, roll_out, through_blocks

# How good a plan is: it has its back-off, it has its tightening, it is safe, or it is not.
SETTLED, TIGHT, SAFE, UNSAFE = range(4)


class Forecast(NamedTuple):
    plan: Plan  # centred on the predicted means
    mean: Array  # (N + 1, n), with the rows of a Path
    cov: Array  # (S + 1, n, n)
    dynamics: Any  # (blocks, n, z)
    input_backoff: Any  # (S, 2, m)
    margins: Array  # (N, 2r), `far` where there is no bound
    sd: Array  # (N, r)
    surplus: Array  # (N, 2r), of the margins over their tightening and back-off
    shortfall: Array  # (2r,), of the settled share of the back-off, summed over the stages
    size: Array  # (2r,), of each row where it is nearest to its bound
    drift: Array  # (n,), at the end; the terminal set has it between -1 and 1
    passes: Array  # whether it leaves nearly the whole back-off
    rank: Array
    cost: Array  # NaN if anything in the forecast is not finite


def _control(system: FilterSystem, relaxed: Any, given: Any, mean: Array, cov: Array) -> Control:
    """The input keeps the slack that its feedback needs. A feedback that needs too much is weakened."""
    (planned, gain, fixed), (lower, upper) = given, system.bounds
    needed = system.feedback_beta * safe_sqrt(jnp.sum(dot(gain, cov) * gain, axis=1))
    most = OPTIONS.most_feedback * (upper - lower)
    backoff = jnp.minimum(
        jnp.hypot(jnp.where(relaxed, 0.0, jnp.minimum(needed, most)), fixed), (upper - lower) / 2
    )
    u = planned.act(mean, (lower + backoff[0], upper - backoff[1]), system.problem.angles)
    return Control(u, gain * jnp.minimum(most / (needed + TINY), 1.0)[:, None], backoff)


def _path(system: FilterSystem, now: Situation, plan: Plan, stages: Stage, wide: Array) -> Path:
    index = np.arange(system.grid.stages)[:, None, None]
    # A correction may go nearer to a bound than the plan does, and as near as the action asked for.
    asked = system.input_slack(now.asked[None]).reshape(2, -1)
    first = jnp.minimum(system.tightening.first_input, asked)
    later = jnp.maximum(system.tightening.inputs, jnp.where(now.relaxed, 0.0, now.unused))
    fixed = jnp.where(index > 0, later, first)
    fixed += (index == index[-1]) * system.terminal.backoff[system.n :]
    given = (
        stages,
        (plan.schedule, feedback(plan.feedback), fixed),
        functools.partial(_control, system, now.relaxed),
    )
    path = roll_out(system, now.state, *given)
    jacobian = functools.partial(system.dynamics, wide=wide)
    return through_blocks(system, path, *given, plan.phase, jacobian)


def forecast(system: FilterSystem, now: Situation, plan: Plan, wide: Array) -> Forecast:
    grid, o = system.grid, OPTIONS
    stages, going = now.stages[grid.elapsed(plan.phase)], grid.live(plan.phase)
    path = _path(system, now, plan, stages, wide)
    mean, inputs = path.mean, path.controls.input
    in_z, in_next = map(finite, jacobians(system, mean, inputs, stages))
    value, sd = moments(system, path, stages, (in_z, in_next))
    sensitivity = jnp.abs(in_z) + jnp.pad(jnp.abs(in_next), ((0, 0), (0, 0), (0, system.m)))
    scale = jnp.tile(apply(sensitivity, system.tightening.move), 2)

    # The end keeps the terminal set's slack.
    last = np.arange(grid.steps)[:, None] == grid.steps - 1
    at_end = jnp.tile(apply(sensitivity[-1], system.terminal.backoff), 2)
    margins = margins_of(system, system.slack(value), sd, scale)
    margins -= last * jnp.minimum(at_end, system.half_width / 2)
    applies = system.bounded & going[:, None] & (margins < far() / 2)
    margins = jnp.where(applies, margins, far())
    tightening, backoff = system.tightening.kept(scale, now.clearance, now.age, grid.steps)
    backoff = within_band(system, jnp.maximum(backoff, SD_BACKOFF * jnp.tile(sd, 2)), scale)
    tight = margins - jnp.where(is_equality(system, scale), 0.0, tightening)

    missed = jnp.maximum(o.settled * backoff - tight, 0.0)
    shortfall = missed[: grid.singles].sum(0) + system.grid.by_block(missed).max(axis=1).sum(0)
    size = sizes(tight, sd, scale, applies)
    motion = system.error(mean[1:], mean[:-1])
    drift = motion[-1] * system.terminal.drift_scale
    cost = _cost(system, now, inputs, motion, going) + drift_cost(drift)
    sound = jnp.isfinite(cost + value.sum() + sd.sum() + mean.sum() + path.cov[-1].sum())

    ends = sound & jnp.all(jnp.abs(drift) <= 1)
    safe = ends & jnp.all((margins >= 0) | ~np.tile(system.promised, 2))
    rank = jnp.where(safe, jnp.where(jnp.all(tight >= 0), TIGHT, SAFE), UNSAFE)
    rank = jnp.where(safe & jnp.all(shortfall <= 0), SETTLED, rank)
    starts = np.r_[0, np.cumsum(grid.lengths)]
    plan = plan._replace(
        schedule=Schedule(inputs, plan.schedule.gains, mean[starts[:-1]]), final=mean[-1]
    )
    return Forecast(
        plan, mean, path.cov[starts], path.dynamics, path.controls.backoff, margins, sd,
        tight - backoff, shortfall, size, drift, safe & jnp.all(tight >= o.passing * backoff),
        1.0 * rank, jnp.where(sound, cost, jnp.nan),
    )  # fmt: skip


def drift_cost(drift: Array) -> Array:
    """Huber's function, so that a plan that cannot stop still puts the constraints first."""
    size = jnp.abs(drift)
    return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 0.5))


def _cost(
    system: FilterSystem, now: Situation, inputs: Array, motion: Array, going: Array
) -> Array:
    """The correction, and a little for a plan that moves much, so that it keeps clear of the
    constraints and still serves at the next step."""
    correction = (inputs[0] - now.asked) / system.correction_scale
    effort = system.grid.by_step((inputs - system.terminal.steady[system.n :]) / system.span)
    plan = jnp.sum(going[:, None] * effort**2) + jnp.sum((motion * system.change_scale) ** 2)
    return (jnp.sum(correction**2) + OPTIONS.plan_weight / system.grid.steps * plan) / 2
