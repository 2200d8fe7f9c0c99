"""A plan's margins and cost, and how it ranks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, dot, finite
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import mean_and_variance, safe_sqrt
from foresee_agent.problem.rows import BAND_BACKOFF, EQUALITY_SHARE, far, without_far
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan
from foresee_agent.tuning.filtering.rollout import Path, live, roll_out, step_clocks
from foresee_agent.tuning.filtering.system import FilterSystem, Situation

# How good a plan is: it has its back-off, it has its tightening, it is safe, or it is not.
SETTLED, TIGHT, SAFE, UNSAFE = range(4)


class Forecast(NamedTuple):
    plan: Plan  # centred on the predicted means
    mean: Array  # (N + 1, n), with the rows of a Path
    cov: Array  # (S + 1, n, n)
    dynamics: Array  # (blocks, n, z)
    reserve: Array  # (S, 2, m)
    margins: Array  # (N, 2r), `far` where there is no bound
    sd: Array  # (N, r)
    surplus: Array  # (N, 2r), of the margins over their tightening and back-off
    shortfall: Array  # (2r,), of the settled share of the back-off, summed over the stages
    size: Array  # (2r,), of each row where it is nearest to its bound
    drift: Array  # (n,), at the end; the terminal set has it between -1 and 1
    passes: Array  # whether it leaves nearly the whole back-off
    rank: Array
    cost: Array  # NaN if anything in the forecast is not finite


def gradients(
    system: FilterSystem, mean: Array, inputs: Array, clocks: Array
) -> tuple[Array, Array]:
    """For each step: the rows' Jacobians in its z, (N, r, z), and in the state after it, (N, r, n)."""
    n = system.n

    def of_step(z: Array, following: Array, t: Array, later: Array) -> tuple[Array, Array]:
        own = jax.jacfwd(lambda z: system.stage_rows(z[:n], z[n:], t)[0])(z)
        return finite(own), finite(jax.jacfwd(system.state_rows)(following, later))

    z = jnp.concatenate([mean[:-1], by_step(system, inputs)], axis=1)
    return jax.vmap(of_step)(z, mean[1:], clocks[:-1], clocks[1:])


def by_step(system: FilterSystem, stages: Array) -> Array:
    singles, blocks, length = system.grid
    held = jnp.broadcast_to(stages[singles:, None], (blocks, length, *stages.shape[1:]))
    return jnp.concatenate([stages[:singles], held.reshape(-1, *stages.shape[1:])])


def by_block(system: FilterSystem, steps: Array) -> Array:
    singles, blocks, length = system.grid
    return steps[singles:].reshape(blocks, length, *steps.shape[1:])


def forecast(system: FilterSystem, now: Situation, plan: Plan, wide: Array) -> Forecast:
    grid, o = system.grid, OPTIONS
    path, clocks = roll_out(system, now, plan, wide), step_clocks(system, now, plan.phase)
    mean, inputs, going = path.mean, path.stages.inputs, live(system, plan.phase)
    own, ahead = gradients(system, mean, inputs, clocks)
    value, sd = _rows(system, path, clocks, own, ahead)
    sensitivity = jnp.abs(own) + jnp.pad(jnp.abs(ahead), ((0, 0), (0, 0), (0, system.m)))
    scale, sides = jnp.tile(apply(sensitivity, system.tightening.move), 2), jnp.tile(sd, 2)

    # An equality is widened by its tolerance, and the end keeps the terminal set's slack.
    tolerance, last = EQUALITY_SHARE * scale, np.arange(grid.steps)[:, None] == grid.steps - 1
    reserve = jnp.tile(apply(sensitivity[-1], system.terminal.reserve), 2)
    reserve = jnp.minimum(reserve, system.half_width / 2)
    margins = system.slack(value) + jnp.maximum(tolerance - system.half_width, 0.0)
    margins -= system.beta * sides + last * reserve
    applies = system.bounded & going[:, None] & (margins < far() / 2)
    margins = jnp.where(applies, margins, far())
    tightening, backoff = system.tightening.kept(scale, now.clearance, now.age, grid.steps)
    backoff = jnp.maximum(backoff, o.sd_backoff * sides)
    most = BAND_BACKOFF * jnp.maximum(system.half_width, tolerance)
    backoff = jnp.where(system.half_width < tolerance, most, jnp.minimum(backoff, most))
    tight = margins - jnp.where(system.half_width < tolerance, 0.0, tightening)

    missed = jnp.maximum(o.settled * backoff - tight, 0.0)
    shortfall = missed[: grid.singles].sum(0) + by_block(system, missed).max(axis=1).sum(0)
    nearest = tight <= tight.min(axis=0)
    size = jnp.where(nearest & applies, jnp.abs(tight) + sides + scale, 0.0).max(axis=0) + TINY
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
        plan, mean, path.cov[starts], path.dynamics, path.stages.reserve, margins, sd,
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
    effort = by_step(system, (inputs - system.terminal.steady[system.n :]) / system.span)
    plan = jnp.sum(going[:, None] * effort**2) + jnp.sum((motion * system.change_scale) ** 2)
    return (jnp.sum(correction**2) + OPTIONS.plan_weight / system.grid.steps * plan) / 2


def _rows(
    system: FilterSystem, path: Path, clocks: Array, own: Array, ahead: Array
) -> tuple[Array, Array]:
    """Each row's mean and standard deviation, from the sigma points where there are any."""
    n, singles, mean = system.n, system.grid.singles, path.mean
    inputs, feedback = (by_step(system, a) for a in path.stages[:2])
    value, variance = jax.vmap(system.stage_rows)(mean[:-1], inputs, clocks[:-1])
    value += jax.vmap(system.state_rows)(mean[1:], clocks[1:])
    variance += jnp.sum(dot(ahead, path.cov[1:]) * ahead, axis=-1)
    if not system.on_state.all():
        closed = own[..., :n] + dot(own[..., n:], feedback)
        variance += jnp.sum(dot(closed, path.cov[:-1]) * closed, axis=-1)
    if not system.conic:
        x, weights = path.points
        before, noise = jax.vmap(jax.vmap(system.stage_rows, (0, 0, None)))(
            x[:-1], path.point_inputs, clocks[:singles]
        )
        after = jax.vmap(jax.vmap(system.state_rows, (0, None)))(x[1:], clocks[1 : singles + 1])
        parts = (
            mean_and_variance(weights[:-1], without_far(before)),
            mean_and_variance(weights[1:], without_far(after)),
        )
        centre, spread = map(jnp.add, *parts)
        value = jnp.concatenate([centre, value[singles:]])
        variance = jnp.concatenate(
            [spread + mean_and_variance(weights[:-1], noise)[0], variance[singles:]]
        )
    value, variance = system.with_estimate_error(value, variance, mean[1:], clocks[1:])
    return value, safe_sqrt(variance)
