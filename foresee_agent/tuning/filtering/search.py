"""The search for the nearest safe action: SQP iterations from the last plan, or from guesses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, when
from foresee_agent.backends.packed import example_of
from foresee_agent.tuning.filtering.direction import Direction, Request, direction, stepped
from foresee_agent.tuning.filtering.forecast import SETTLED, UNSAFE, Forecast, forecast
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan, guess
from foresee_agent.tuning.filtering.system import FilterSystem, Situation
from foresee_agent.tuning.line_search import LineSearch

# What a turn proposes: the action asked for before the last plan, that plan moved on, a guess, a
# second guess to compare it with, a step, or the action asked for before the best plan.
_ASKED, _SHIFTED, _GUESS, _OTHER_GUESS, _STEP, _CONFIRM, _DONE = range(7)


class Progress(NamedTuple):
    proposal: Array
    line: LineSearch
    rounds: Array  # pairs of guesses so far
    relaxed: Array  # 1 from when it is, as in a Situation


class _Verdict(NamedTuple):
    """On a proposal."""

    accepted: Array  # the search goes on from it
    kept: Array  # it is the best so far
    passed: Array  # it begins with the action asked for, and is good enough to act on
    converged: Array
    poor: Array  # it is a full step, and its linearisation was misleading
    good: Array


class Iterate(NamedTuple):
    at: Forecast
    best: Forecast
    direction: Direction
    progress: Progress


class Start(NamedTuple):
    """From the last control step."""

    plan: Plan
    shifted: Plan
    multipliers: Array
    damping: Array
    passed: Array  # then one forecast first tries whether this action is safe as it is too


def opening(system: FilterSystem, now: Situation, last: Start) -> Iterate:
    zero, gains = jnp.zeros(()), jnp.zeros_like(last.plan.feedback)
    blank = jax.tree.map(
        jnp.asarray, example_of(lambda: forecast(system, now, last.plan, zero > 0))
    )
    blank = blank._replace(cost=zero * jnp.nan, rank=zero + UNSAFE)
    step = jnp.zeros((len(gains), system.n + system.m))
    still = Direction(step, gains, gains, last.multipliers, jnp.zeros_like(blank.size))
    first = jnp.where(now.age == 0, _GUESS, jnp.where(last.passed, _ASKED, _SHIFTED))
    progress = Progress(1.0 * first, LineSearch.first(last.damping), zero, zero)
    return Iterate(blank, blank, still, progress)


def going(s: Iterate) -> Array:
    return s.progress.proposal < _DONE


def owed(s: Iterate) -> Array:
    """No deadline may leave the action asked for in place while the last safe plan is untried."""
    return (s.progress.proposal == _SHIFTED) | (s.progress.proposal == _OTHER_GUESS)


def turn(system: FilterSystem, now: Situation, last: Start, s: Iterate) -> Iterate:
    stepping, relaxed = s.progress.proposal == _STEP, s.progress.relaxed > 0
    if now.adapted is not False:
        # The last plan's braking then goes on, and is not put off for the action asked for.
        braking = system.first_input(last.shifted.schedule, now.state, True, now.asked)
        now = now._replace(asked=jnp.where(relaxed, braking, now.asked), relaxed=relaxed)
    wide = (s.progress.line.failures > 0) | (system.dead_band > 0)
    s = when(
        stepping & (s.progress.line.length == 1), lambda s: _linearised(system, now, s, wide), s
    )
    trial = forecast(system, now, _proposal(system, now, last, s), wide)
    verdict = _judged(system, now, s, trial)
    s = when(verdict.accepted, lambda s: s._replace(at=trial), s)
    s = when(verdict.kept, lambda s: s._replace(best=trial), s)
    return s._replace(progress=_following(system, now, s, verdict))


def _judged(system: FilterSystem, now: Situation, s: Iterate, trial: Forecast) -> _Verdict:
    p, at, o = s.progress, s.at, OPTIONS
    stepping, confirming = p.proposal == _STEP, p.proposal == _CONFIRM
    full, settled = stepping & (p.line.length == 1), trial.rank == SETTLED
    before, after = (f.cost + jnp.sum(s.direction.weights * f.shortfall) for f in (at, trial))
    missed, first = jnp.sum(trial.shortfall / trial.size), trial.plan.schedule.inputs[0]
    change = jnp.sum(((first - at.plan.schedule.inputs[0]) / system.span) ** 2)

    # A full step's error of second order often raises the merit, and the next step removes it (the
    # Maratos effect). So while the best plan is safe, a few are accepted even so.
    free = (s.best.rank < UNSAFE) & (p.line.followed <= o.free_steps) & (missed < o.free_shortfall)
    descends = (after < before) | full & jnp.isfinite(trial.cost) & (settled | free)
    fresh = (p.proposal != _OTHER_GUESS) | _better(system, trial, at)
    accepted = jnp.where(stepping, descends, fresh & ~confirming)
    passed = jnp.all(first == now.asked) & jnp.where(stepping | confirming, settled, trial.passes)

    # The back-off far along a plan can wait for later steps, once the action no longer changes.
    again, slight = p.line.followed > 1, missed < o.slight_shortfall
    steady = (
        full & accepted & again & slight & (change <= system.tolerance**2) & (trial.rank < UNSAFE)
    )
    stalled = stepping & again & (jnp.abs(before - after) <= system.tolerance * before)
    converged = jnp.where(settled, full & (change <= system.tolerance), stalled) | steady
    kept = passed | steady | accepted & (stepping & settled | _better(system, trial, s.best))
    poor = ~accepted | again & ~slight & (after > before)
    return _Verdict(accepted, kept, passed, converged, full & poor, full & settled)


def _damping(p: Progress, verdict: _Verdict) -> Array:
    """Lower after a good step, much higher after a poor one, and least once an action passes."""
    o = OPTIONS
    damping = p.line.damping * o.damping_factor ** (verdict.poor - 0.5 * verdict.good)
    return jnp.clip(damping * ~verdict.passed, o.least_damping, o.most_damping)


def _linearised(system: FilterSystem, now: Situation, s: Iterate, wide: Array) -> Iterate:
    p, old = s.progress, s.direction
    d = direction(
        system, now, s.at, Request(old.multipliers, wide, p.line.damping, p.line.followed == 0)
    )
    solved = jnp.isfinite(d.step.sum())  # else the step is never accepted
    d = choose(solved, d, old._replace(step=d.step))
    return s._replace(direction=d, progress=p._replace(line=p.line.with_direction(solved)))


def _proposal(system: FilterSystem, now: Situation, last: Start, s: Iterate) -> Plan:
    p = s.progress
    # A later control step has time for few guesses, so each step begins with another pair.
    pair = jnp.where(now.age == 0, p.rounds, (p.rounds + now.step) % (system.m + 1))
    return jax.lax.switch(
        jnp.array([0, 1, 2, 2, 3, 4])[p.proposal.astype(int)],
        [
            lambda: last.plan.with_first(now.state, now.asked),  # its braking is put off by a step
            lambda: last.shifted,
            lambda: guess(system, now, 2 * pair + (p.proposal == _OTHER_GUESS)),
            lambda: stepped(s.at.plan, s.direction, p.line.length),
            lambda: s.best.plan.with_first(now.state, now.asked),
        ],
    )


def _better(system: FilterSystem, new: Forecast, old: Forecast) -> Array:
    """Safety first, then the merit with its largest weights."""
    weights = OPTIONS.most_weight * system.priority / jnp.maximum(new.size, old.size)
    merits = [f.cost + jnp.sum(weights * f.shortfall) for f in (new, old)]
    cheaper = (new.rank == old.rank) & ~(merits[0] >= merits[1])
    return jnp.isfinite(new.cost) & ((new.rank < old.rank) | cheaper)


def _following(system: FilterSystem, now: Situation, s: Iterate, verdict: _Verdict) -> Progress:
    """The line search, and when to leave a start for another."""
    p, o, first, accepted = s.progress, OPTIONS, now.age == 0, verdict.accepted
    line, backtrack = p.line.after(p.proposal == _STEP, accepted, o.shortest_step)

    most = jnp.where(first, system.first_iterations, system.iterations)
    spent = p.line.iterations >= most
    unsafe = s.best.rank == UNSAFE
    long = unsafe & (p.line.followed >= most / o.starts)
    ended = (
        verdict.converged
        | (line.failures > 1)
        | ~jnp.isfinite(s.at.cost)
        | (spent | long) & ~backtrack
    )
    rounds = p.rounds + (p.proposal == _OTHER_GUESS)
    restart = unsafe & ~spent & (rounds <= system.m)
    correction = jnp.abs(s.best.plan.schedule.inputs[0] - now.asked)
    near = (s.best.rank < UNSAFE) & jnp.all(correction <= o.near * system.span)
    proposal = jnp.where(ended, jnp.where(restart, _GUESS, jnp.where(near, _CONFIRM, _DONE)), _STEP)
    # A plan that is safe, and only lacks its back-off, is a nearer start than the last one.
    proposal = jnp.where((p.proposal == _ASKED) & (s.at.rank == UNSAFE), _SHIFTED, proposal)
    proposal = jnp.where(p.proposal == _GUESS, _OTHER_GUESS, proposal)
    # What the estimator finds can leave no slack in the middle of a manoeuvre that needs the whole input.
    relaxes = (proposal == _GUESS) | (proposal == _DONE) & unsafe
    relaxes &= now.adapted & ~first & (p.relaxed == 0)
    proposal = jnp.where(relaxes, _SHIFTED, proposal)
    proposal = jnp.where(verdict.passed | (p.proposal == _CONFIRM), _DONE, proposal)
    line = line._replace(damping=_damping(p, verdict))
    return Progress(1.0 * proposal, line, rounds, p.relaxed + relaxes)
