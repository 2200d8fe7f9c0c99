"""The search for a better plan: SQP iterations from the warm start, and restarts if that is stuck.

Where feedback cannot hold the outer sigma points of an unstable plant, the forecast diverges: one
Gaussian then spreads their fall over the whole distribution, and its cost says nothing of the plan. So
a start whose cost has jumped is forecast again, linearised. If that costs far less, the step uses it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, choose, finite, when
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.line_search import LineSearch
from foresee_agent.tuning.planned import smoothing
from foresee_agent.tuning.planned.direction import Direction, Linearisation, Request, direction
from foresee_agent.tuning.planned.forecast import Forecast, feasible, forecast, hard_margins
from foresee_agent.tuning.planned.guesses import guess, reach
from foresee_agent.tuning.planned.linear import by_stages
from foresee_agent.tuning.planned.merit import merit, preferred
from foresee_agent.tuning.planned.options import Options
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Point, WarmStart

WARM, PLAIN = 0, 1  # starts; the later ones are waves
_LOCAL, WIDE, _INPUTS_ONLY = range(3)  # how to linearise, after each failed line search
_UNCHECKED, _CHECKING, _SOUND, _DIVERGED = range(4)  # the forecast of a step's first start
_DRAWS_PER_STEP = 7  # so that each control step tries other waves


class Progress(NamedTuple):
    """What the next turn is to do, and the counts so far."""

    line: LineSearch  # a length of 0 asks for a new start, and `failures` says how to linearise
    start: Array  # which start is being followed
    won: Array  # the start that gave the best plan
    check: Array  # what is known of divergence
    credible: Array  # false if a forecast that diverged, and was set aside, broke a margin
    going: Array
    level: Array | None  # as in `smoothing.py`; None without kinks


class Iterate(NamedTuple):
    at: Point
    best: Point
    direction: Direction
    progress: Progress


def opening(system: System, warm: WarmStart) -> Iterate:
    """The search before its first turn."""
    zero, yes, rows = jnp.zeros(()), jnp.array(True), jnp.zeros_like(warm.duals.rows)
    point = Point(Forecast.blank(system, warm.schedule), warm.duals, warm.widths, warm.move)
    weights = jnp.stack([rows, rows])
    of_merit = zero, zero + jnp.inf, weights, zero, ~yes
    kept = Linearisation(jnp.zeros_like(warm.tube.dynamics), jnp.zeros((system.m,) * 2), zero - 1)
    still = Direction(warm.schedule, *point[1:], point.forecast.scales, *of_merit, kept)
    start = jnp.where(warm.begun == 0, PLAIN, WARM).astype(float)
    level = zero if system.kinked else None
    progress = Progress(LineSearch.first(warm.damping), start, start, zero, yes, yes, level)
    return Iterate(point, point, still, progress)


def turn(system: System, now: Situation, warm: WarmStart, s: Iterate) -> Iterate:
    """Forecast one proposal, accept it if its merit is lower, and decide what to propose next."""
    linear = (s.progress.check == _CHECKING) | (s.progress.check == _DIVERGED)
    now = now._replace(probe=jnp.where(linear, system.options.linear_probe, 1.0))
    now = smoothing.posed(system, now, s.progress.level, s.best.move)
    s = when(s.progress.line.length == 1, lambda s: _linearised(system, now, warm, s), s)
    predict = by_stages if system.strides else forecast
    trial = predict(system, now, _proposal(system, now, warm, s), s.at.forecast)
    s, trial = when(s.progress.check == _CHECKING, lambda both: _checked(system, *both), (s, trial))
    before = merit(system, s.at.forecast, s.direction.weights)
    reduction = before - merit(system, trial, s.direction.weights)
    fresh, penalty = s.progress.line.length == 0, before - s.at.forecast.cost
    accepted = fresh | (reduction >= 0)
    s = when(accepted, lambda s: _accept(system, warm, s, trial), s)

    p, options = s.progress, system.options
    risen = (p.check == _UNCHECKED) & (trial.size > options.suspect_rise * warm.last_cost)
    again = p._replace(check=p.check + _CHECKING)
    line, backtrack = p.line.after(
        ~fresh, accepted, options.shortest_step, s.direction.predicted > 0
    )
    converged = _converged(system, s, accepted, reduction, penalty)
    spent = _spent(system, now, warm, s)
    ended = converged | _outdone(system, warm, s) | (line.failures > _INPUTS_ONLY)
    ended = jnp.where(fresh, ~jnp.isfinite(s.at.forecast.cost), ended) | (spent & ~backtrack)
    damping = _damping(options, s, accepted, reduction, converged)
    restart = ended & ~spent & (p.start < _last_start(system, warm, s.best.forecast))
    p = p._replace(
        line=line._replace(length=jnp.where(ended, 0.0, line.length), damping=damping),
        start=p.start + restart,
        check=jnp.maximum(p.check, _SOUND),
        going=~ended | restart,
    )
    if p.level is not None:
        p = _narrowed(system, warm, s, p, ended)
    return s._replace(
        progress=choose(risen & system.unscented & (system.strides is None), again, p)
    )


def _narrowed(system: System, warm: WarmStart, s: Iterate, p: Progress, ended: Array) -> Progress:
    """Once the usual starts have ended, the best plan is solved at each level of smoothing in turn."""
    level, sound = s.progress.level, jnp.isfinite(s.at.forecast.cost)
    assert level is not None
    over = jnp.where(level > 0, ended, ~p.going)
    left = (p.line.iterations < _limit(system, warm)) & (p.line.iterations > 0)
    further = over & jnp.where(level > 0, sound & (level < smoothing.last(system)), left)
    start = jnp.where(level > 0, s.progress.start, p.start)
    going = jnp.where(over, further, p.going)
    return p._replace(start=start, going=going, level=level + further)


def _checked(system: System, s: Iterate, linear: Forecast) -> tuple[Iterate, Forecast]:
    """The search, and the forecast of its first start to go on from."""
    whole = s.at.forecast
    diverged = whole.size > system.options.divergence * linear.size
    p = s.progress._replace(
        check=jnp.where(diverged, _DIVERGED, _SOUND).astype(float),
        credible=~diverged | jnp.all(hard_margins(system, whole) >= 0),
    )
    unset = s.best._replace(forecast=s.best.forecast._replace(cost=jnp.nan * whole.cost))
    return s._replace(best=unset, progress=p), choose(diverged, linear, whole)


def _linearised(system: System, now: Situation, warm: WarmStart, s: Iterate) -> Iterate:
    p, old = s.progress, s.direction
    how = (
        p.line.failures == WIDE,
        p.line.failures < _INPUTS_ONLY,
        p.line.damping,
        old.least_unit,
        p.line.followed,
    )
    d = direction(system, now, warm, s.at, Request(*how))
    solved = jnp.isfinite(d.predicted)
    # A failed direction keeps the old weights, and its step of NaN is never accepted.
    d = choose(solved, d, d._replace(unit=old.unit, least_unit=old.least_unit, weights=old.weights))
    kept = choose(
        solved & (p.start == p.won), d.linearisation._replace(start=p.start), old.linearisation
    )
    d = d._replace(linearisation=kept)
    at = Point(s.at.forecast._replace(scales=d.scales), s.at.duals, d.widths, d.move)
    return Iterate(at, s.best, d, p._replace(line=p.line.with_direction(solved)))


def _proposal(system: System, now: Situation, warm: WarmStart, s: Iterate) -> Schedule:
    start, length, size = s.progress.start, s.progress.line.length, s.best.forecast.size
    stepped = jax.tree.map(lambda a, b: a + length * b, s.at.forecast.schedule, s.direction.step)
    draw, swerve = start + _DRAWS_PER_STEP * now.step, None
    if system.obstacles.any():
        side = _nears_obstacle(system, warm) * (2 * (start % 2) - 1)
        swerve = warm.schedule.inputs[0], side
    first, cold = warm.schedule, start > WARM
    if (level := s.progress.level) is not None:
        last = choose(level == 1, s.best.forecast.schedule, s.at.forecast.schedule)
        renewed = (level > 0) & (length == 0)
        first = when(renewed, lambda _: smoothing.recentred(system, now, last), first)
        cold &= level == 0
    return when(
        (length == 0) & cold,
        lambda _: guess(system, now, start == PLAIN, size, draw, swerve),
        choose(length == 0, first, stepped),
    )


def _accept(system: System, warm: WarmStart, s: Iterate, trial: Forecast) -> Iterate:
    """Move to `trial`, and keep it as the best if it is."""
    p, d, lag = s.progress, s.direction, system.options.multiplier_lag
    # Infeasible margins had large multipliers, so the old ones are capped by the new weights.
    rows = (1 - lag) * d.duals.rows + lag * jnp.minimum(s.at.duals.rows, d.weights[1])
    duals = d.duals._replace(rows=rows)
    widths = jnp.concatenate([jnp.zeros(system.n), finite(reach(system, trial.size))])
    cold = jax.tree.map(jnp.zeros_like, d.duals), jnp.broadcast_to(widths, d.widths.shape)
    initial = choose(p.start == WARM, (warm.duals, warm.widths), cold)
    exact: Any = True
    if p.level is not None:
        before = choose(p.level == 1, (s.best.duals, s.best.widths), (s.at.duals, s.at.widths))
        initial, exact = choose(p.level == 0, initial, before), smoothing.is_exact(system, p.level)
    at = Point(trial, *choose(p.line.length == 0, initial, (duals, d.widths)), d.move)
    lead = jnp.where((p.start == p.won) | _smoothed(p), 0.0, system.tolerance)
    new, old = (_continued(system, warm, p, f) for f in (trial, s.best.forecast))
    return when(
        preferred(system, new, old, d.weights, d.least_unit, lead) & exact,
        lambda s: s._replace(
            best=s.at, progress=p._replace(won=jnp.where(_smoothed(p), p.won, p.start))
        ),
        s._replace(at=at),
    )


def _continued(system: System, warm: WarmStart, p: Progress, at: Forecast) -> Forecast:
    """Stopping before an obstacle and passing it can cost the same within the horizon. So to compare
    two starts, each gets the cost of its last stage for one more horizon."""
    if not system.obstacles.any():
        return at
    steps = system.horizon * (_nears_obstacle(system, warm) & (p.start != p.won))
    return at._replace(cost=at.cost + steps * at.stage_costs[-1])


def _damping(o: Options, s: Iterate, accepted: Array, reduction: Array, converged: Array) -> Array:
    """It falls after a full step that was well predicted, and rises after a poor one."""
    p = s.progress
    ratio = reduction / (s.direction.predicted * p.line.length + TINY)
    lower = jnp.where(
        accepted & (p.line.length == 1), p.line.damping / o.damping_factor, p.line.damping
    )
    higher = jnp.clip(o.damping_factor * p.line.damping, o.least_damping, o.most_damping)
    damping = jnp.where(converged | (ratio > o.poor_ratio), lower, higher)
    return jnp.where(p.line.length == 0, _is_warm(p) * p.line.damping, damping)


def _converged(
    system: System, s: Iterate, accepted: Array, reduction: Array, penalty: Array
) -> Array:
    """The predicted reduction is small, or a full step from the warm start reduced the merit as
    predicted. Also the plan is feasible, unless the QP is not. `penalty` is from before the step."""
    p, d, warm = s.progress, s.direction, _is_warm(s.progress)
    small = system.tolerance * (d.unit + jnp.where(d.infeasible, penalty, 0.0))
    exact = accepted & (p.line.length == 1) & warm & (jnp.abs(reduction - d.predicted) <= small)
    settled = (jnp.abs(d.predicted * p.line.length) <= small) | exact
    return (
        settled & (warm | (p.line.followed > 1)) & (feasible(system, s.at.forecast) | d.infeasible)
    )


def _outdone(system: System, warm: WarmStart, s: Iterate) -> Array:
    """Whether this start is too far behind a feasible plan from another."""
    p = s.progress
    at, best = (_continued(system, warm, p, point.forecast) for point in (s.at, s.best))
    least_cost = at.cost - system.options.catch_up * jnp.abs(s.direction.predicted)
    return (
        (p.start != p.won)
        & ~_smoothed(p)
        & (p.line.followed > 1)
        & (least_cost > best.cost)
        & feasible(system, best)
    )


def _spent(system: System, now: Situation, warm: WarmStart, s: Iterate) -> Array:
    """Whether this control step may make no more iterations."""
    p, first = s.progress, warm.begun == 0
    still_safe = (p.line.length == 0) & _is_warm(p) & feasible(system, s.best.forecast)
    resting = ~first & ~now.predicted & still_safe & (now.step % system.tune_every != 0)
    limit = smoothing.share(system, p.level, _limit(system, warm))
    return resting | (p.line.iterations >= limit)


def _limit(system: System, warm: WarmStart) -> Array:
    return jnp.where(warm.begun == 0, system.first_iterations, system.iterations)


def _is_warm(p: Progress) -> Array:
    return (p.start == WARM) & ~_smoothed(p)


def _smoothed(p: Progress) -> Any:
    """Whether the present plan has come through smoothing."""
    return np.False_ if p.level is None else p.level > 0


def _nears_obstacle(system: System, warm: WarmStart) -> Any:
    """Whether the last plan met an obstacle only in its later half, so that there is still time to
    pass on either side. Derivatives do not show that, since stopping in front is a local minimum."""
    if not system.obstacles.any():
        return False
    duals = warm.duals.rows * system.obstacles
    early, late = (part.max(initial=0.0) for part in jnp.split(duals, [system.horizon // 2]))
    return early < system.options.early_multiplier * late


def _last_start(system: System, warm: WarmStart, best: Forecast) -> Array:
    """A plan is stuck if it is infeasible, or if its mean path still costs much at its end. A first
    plan always has a rival, since smooth convergence does not show that a minimum is the only one."""
    o, stages = system.options, best.stage_costs
    avoidable = stages.sum() > o.stuck_mean * best.size + o.negligible_cost * warm.peak_cost
    stuck = ~feasible(system, best) | (stages[-1] > o.stuck_end * stages.mean()) & avoidable
    stuck |= system.economic  # nothing tells a local minimum of such a cost from the best
    due = ((warm.restart_wait <= 0) | _nears_obstacle(system, warm)) & stuck | ~jnp.isfinite(
        best.cost
    )
    first = jnp.where(stuck, o.first_starts_if_stuck, o.first_starts)
    return jnp.where(warm.begun == 0, first, jnp.where(due, o.later_starts, WARM))


def restart_timing(options: Options, warm: WarmStart, p: Progress) -> tuple[Array, Array]:
    """After a control step: the steps until the next restart, and the interval between restarts."""
    tried, helped = p.start > WARM, (p.won > WARM) & (warm.begun > 0)
    longer = jnp.clip(2 * warm.restart_interval, options.least_interval, options.most_interval)
    interval = jnp.where(tried, jnp.where(helped, 1.0, longer), warm.restart_interval)
    return jnp.where(tried, interval, warm.restart_wait - 1), interval
