"""One iteration of the trust-region SQP: a few trial steps on one set of derivatives.

A step is taken only if the true forecast's merit falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import choose
from foresee_agent.tuning.parametric import dense_qp
from foresee_agent.tuning.parametric.objective import Objective, System
from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome


class Descent(NamedTuple):
    at: Outcome  # where the iteration began
    best: Outcome
    objective: Objective
    margins: Array  # those that the next step is to repair
    radius: Array
    trials: Array
    frozen: Array  # whether the gains are held, since the derivatives are an earlier step's
    corrected: Array  # whether the margins are those of a second-order correction
    moved: Array  # whether `best` is another than `at`
    solved: Array
    over: Array
    again: Array  # once it is over: whether fresh derivatives would be worth their time


class Proposal(NamedTuple):
    d: Array  # (p,)
    change: Array  # in the smooth part of the merit, by the quadratic model
    expected: Array  # the penalty that is expected to remain
    predicted: Array  # the reduction in the merit


def begin(
    system: System, at: Outcome, derivatives: Derivatives, radius: Array, frozen: Array
) -> Descent:
    no, objective = jnp.array(False), Objective.near(system, at, derivatives)
    return Descent(
        at, at, objective, at.margins, radius, jnp.zeros(()), frozen, no, no, ~no, no, no
    )


def propose(system: System, s: Descent, derivatives: Derivatives) -> tuple[Descent, Proposal]:
    """The QP's step. The iteration is over if there is none, or if it predicts too little."""
    at, objective = s.at, s.objective
    hessian, gradient = objective.quadratic(system, at, derivatives)
    # Aim a little inside, so that curvature does not carry the step out again.
    need = system.loop.rows.backoff(system.backoff) - s.margins
    need = jnp.where((s.margins >= 0) & (need > 0), 0.0, need)
    reach = jnp.where(s.frozen & system.is_gain, 0.0, s.radius)
    lower, upper = (jnp.clip(side - at.z, -reach, reach) for side in system.box)
    cones = derivatives.cones(at)
    qp = dense_qp.Subproblem(hessian, gradient, derivatives.jacobian, need, lower, upper, cones)
    d, solved, soft = dense_qp.solve(qp, objective.elastic)

    expected = jnp.where(soft, objective.elastic.penalty(s.margins + derivatives.jacobian @ d), 0.0)
    change = d @ (gradient + hessian @ d / 2)
    predicted = objective.elastic.penalty(at.margins) - change - expected
    small = (
        predicted <= system.tolerance * (objective.relative + expected) + system.options.negligible
    )
    idle = solved & small & ((expected > 0) | at.feasible)
    stale = s.corrected | s.frozen | s.moved  # so these derivatives prove nothing
    s = s._replace(
        radius=jnp.where(idle & s.corrected, s.radius / 4, s.radius),
        solved=solved | s.moved,
        over=idle | ~solved,
        again=jnp.where(solved, stale & ~s.best.feasible, s.frozen),
    )
    return s, Proposal(d, change, expected, predicted)


def judge(
    system: System, s: Descent, derivatives: Derivatives, p: Proposal, trial: Outcome, first: Array
) -> Descent:
    """Take in the forecast of a proposal. `first` is whether the episode has only begun."""
    at, objective, length = s.at, s.objective, jnp.abs(p.d).max()
    better = objective.merit(trial) < objective.merit(s.best)
    best, moved = choose(better, trial, s.best), s.moved | better
    reduction = objective.merit(at) - objective.merit(best)
    tolerated = system.options.model_error * objective.relative

    # What follows is one of: a second-order correction (the same derivatives, about where the step really
    # led), taking the best, giving up since little can be won or the derivatives are old, a shorter step.
    correct = trial.finite & ~(trial.feasible | (p.expected > 0) | s.corrected)
    take = ~correct & moved
    minor = at.feasible & (p.predicted <= tolerated + 10 * system.options.negligible) & ~first
    give_up = ~correct & ~moved & (minor | s.frozen)
    shorten = ~(correct | take | give_up)

    error = jnp.abs(objective.smooth(trial) - objective.smooth(at) - p.change)
    at_radius = (length > 0.99 * s.radius) & (p.predicted > tolerated)
    unsettled = (
        first
        | ~best.feasible
        | take & ((error > tolerated + system.options.negligible) | at_radius)
    )
    resized = jnp.where(reduction < p.predicted / 4, length / 2, s.radius)
    resized = jnp.where(
        reduction > p.predicted / 2, jnp.minimum(2 * s.radius, system.trust_radius), resized
    )
    return s._replace(
        best=best,
        margins=jnp.where(correct, trial.margins - derivatives.jacobian @ p.d, at.margins),
        radius=jnp.where(take, resized, jnp.where(shorten, length / 4, s.radius)),
        trials=s.trials + 1,
        corrected=correct,
        moved=moved,
        over=take | give_up | (s.trials + 1 >= system.options.trials),
        again=jnp.where(give_up, ~minor, unsettled),
    )
