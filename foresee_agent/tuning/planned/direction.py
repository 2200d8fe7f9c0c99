"""One SQP direction for a schedule: the backward pass, the scales, and the QP with elastic margins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, diagonal, dot, finite, running
from foresee_agent.backends.precision import tolerance
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning import margins as constraints
from foresee_agent.tuning import qp
from foresee_agent.tuning.planned.backward import Quadratic, backward
from foresee_agent.tuning.planned.forecast import (
    Forecast,
    Scales,
    hard_margins,
    margins,
    soft_cost,
)
from foresee_agent.tuning.planned.merit import backoff, most_weights, penalty
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Duals, Point, WarmStart

_ROUNDING = 1e-6  # of a row's size
_RESOLVED = 1e-11, 1e-4  # of an economic cost, so that rounding passes for convergence
_MOVE_FLOOR = 100  # negligible costs, so that a back-off at the goal covers float32's rounding


class Linearisation(NamedTuple):
    """What following a plan needs of the last direction from its start."""

    dynamics: Array  # as in a Tube
    Quu_inverse: Array  # (m, m), of the first step
    start: Array  # which the search fills in


class Direction(NamedTuple):
    step: Schedule
    duals: Duals
    widths: Array  # as in a Point
    move: Array
    scales: Scales
    unit: Array  # of the cost
    least_unit: Array  # in this control step, so that a poor start inflates no weight
    weights: Array  # (2, H, 2r), of the merit's penalty
    predicted: Array  # the reduction in the merit by the full step; NaN if the QP failed
    infeasible: Array  # whether even the QP could not keep the margins
    linearisation: Linearisation


class Request(NamedTuple):
    wide: Array  # use secants across a large step, and not derivatives at the plan
    retune: Array  # move the gains too
    damping: Array  # a share of the curvature in each input, added to it
    least_unit: Array
    followed: Array  # the iterations so far from this start


def direction(
    system: System, now: Situation, warm: WarmStart, point: Point, ask: Request
) -> Direction:
    at, n, o = point.forecast, system.n, system.options
    floor = negligible = o.negligible_cost * warm.peak_cost
    model = backward(system, now, point, ask.wide, ask.retune, jnp.maximum(at.size, warm.peak_cost))
    if system.economic:
        floor += model.variation.sum() + tolerance(*_RESOLVED) * jnp.abs(at.cost)
    added, z_response, row_response = _responses(system, now, at, model, at.size + floor)

    # The unit of cost includes that of removing any violation, so it is not zero at the goal.
    reach = jnp.tile(apply(jnp.abs(model.rows), jnp.sqrt(z_response.max(axis=0))), 2)
    repair = finite((jnp.maximum(-hard_margins(system, at), 0.0) / reach) ** 2).max(axis=0).sum()
    if not system.economic:
        repair = jnp.where(at.size > 0, jnp.minimum(repair, o.most_repair * at.size), repair)
    unit = at.size + floor + repair + TINY
    least_unit = jnp.minimum(unit, ask.least_unit)
    affordable = finite(jnp.sqrt(z_response.max(axis=0) * (unit + _MOVE_FLOOR * negligible)))
    move = _typical_move(system, at, warm.move, affordable)
    scale = jnp.tile(apply(model.sensitivity, move), 2)
    # The back-off for saturation relieves that saturation, so the two would alternate if not averaged.
    rate = 2 / (ask.followed + 2)
    saturated = (1 - rate) * at.scales.saturated + rate * running(jnp.add, model.saturated)
    at = at._replace(scales=Scales(scale, saturated))

    # The margins under the new gains, less their back-off, and their Jacobians.
    sd = jnp.sqrt(jnp.maximum(at.sd**2 + added, o.least_variance * at.sd**2))
    aim = backoff(system, at._replace(sd=sd))
    slack = margins(system, at._replace(sd=sd)) - aim
    widening = jnp.tile(finite(model.row_noise / (2 * sd[..., None])), (1, 2, 1))
    rows = jnp.concatenate([model.rows, -model.rows], axis=1) - system.beta[..., None] * widening
    sizes = constraints.sizes(at.slack, at.sd, scale)
    most = least_unit * most_weights(system, sizes, at.sd)
    most = jnp.where(system.soft, system.penalties, most)
    response = jnp.concatenate([jnp.tile(row_response, 2), jnp.tile(z_response[:, n:], 2)], axis=1)
    # Found before the QP, so that what they come from takes no memory during it.
    old_aim = backoff(system, at)
    shortfall = jnp.maximum(old_aim - hard_margins(system, at), 0.0)
    elastic = rows, slack, sizes, most
    z, duals, left, change = _solve(system, point, model, ask.damping, unit, response, elastic)

    least = jnp.array([o.backoff_weight, o.violation_weight])[:, None, None] * unit / sizes
    if system.economic:
        least *= o.economic_weight
    weights = jnp.minimum(constraints.MULTIPLIER_FACTOR * duals.rows.max(axis=0) + least, most)
    weights = jnp.where(system.soft, most, weights) * system.bounded
    change -= model.saving.sum()
    # The change in sd is in both `saving` and the margins, so it is taken out once.
    change -= jnp.sum(system.beta * point.duals.rows * jnp.tile(sd - at.sd, 2))
    change -= soft_cost(system, at.slack, at.sd)
    predicted = penalty(weights, shortfall, old_aim) - penalty(weights, left, aim) - change
    step = Schedule(z[:, n:], model.gains - at.schedule.gains, z[:, :n])
    widths = finite(jnp.sqrt(z_response * unit / (system.horizon * system.m)))
    infeasible = jnp.any((left > aim + _ROUNDING * sizes) & ~system.soft)
    merit = unit, least_unit, weights, predicted, infeasible
    kept = Linearisation(model.dynamics[system.stages.starts], model.Quu_inverse[0], -jnp.ones(()))
    return Direction(step, duals, widths, move, at.scales, *merit, kept)


def _responses(system: System, now: Situation, at: Forecast, model: Quadratic, cost: Array) -> Any:
    """The variance (H, r) that the new gains add to each row. Then the variances of z (H, z) and of
    the rows (H, r) under random inputs that each cost one half, which measure how easily they move."""
    n, (lower, upper) = system.n, system.bounds
    most = ((upper - lower) / 2) ** 2 * system.horizon * system.m / (cost + TINY)

    def forth(state: Any, stage: Any) -> tuple[Any, Any]:
        (added, X), (F, rows, old, new, cov, U) = state, stage
        out = jnp.concatenate([F, rows])
        before, after = (out[:, :n] + dot(out[:, n:], K) for K in (old, new))
        bounded = jnp.sqrt(jnp.minimum(most / (diagonal(U) + TINY), 1.0))
        U = U * bounded * bounded[:, None]
        # Each of the two covariances is a sum of products a bᵀ.
        sums = (
            ((dot(after, cov + added), after), (-dot(before, cov), before)),
            ((dot(after, X), after), (dot(out[:, n:], U), out[:, n:])),
        )
        z = jnp.concatenate([diagonal(X), jnp.sum(dot(new, X) * new, axis=1) + diagonal(U)])
        state = tuple(sum(dot(a[:n], b[:n].T) for a, b in pairs) for pairs in sums)
        of_rows = [sum(jnp.sum(a[n:] * b[n:], axis=1) for a, b in pairs) for pairs in sums]
        return state, (of_rows[0], jnp.maximum(z, 0.0), jnp.maximum(of_rows[1], 0.0))

    gains = now.feedback(at.schedule.gains), now.feedback(model.gains)
    stages = model.dynamics, model.rows, *gains, at.cov[:-1], model.Quu_inverse
    return jax.lax.scan(forth, (jnp.zeros((n, n)),) * 2, stages)[1]


def _typical_move(system: System, at: Forecast, last: Array, affordable: Array) -> Array:
    """(z,), half of a plan's range in each state and input, limited by the move `affordable` that would
    double the cost. It stays at `last` if it can, since a growing back-off pushes a system off its bound."""
    o, states, u = system.options, system.error(at.mean, at.mean[0]), at.schedule.inputs
    travel = jnp.concatenate([a.max(axis=0) - a.min(axis=0) for a in (states, u)])
    wanted = jnp.clip(finite(travel) / 2, o.least_move * affordable, o.most_move * affordable)
    return jnp.where(last < wanted / 2, wanted, jnp.minimum(last, o.most_move * affordable))


def _solve(
    system: System,
    point: Point,
    model: Quadratic,
    damping: Array,
    unit: Array,
    response: Array,
    elastic: Any,
) -> tuple[Array, Duals, Array, Array]:
    """The QP's step (H, z) and multipliers, the shortfalls (H, 2r) that it leaves, and its change of
    the cost. The `elastic` rows are followed by the inputs' bounds, and each is scaled by its slack
    plus the move that would cost one `unit`."""
    (rows, slack, sizes, most), (lower, upper) = elastic, system.bounds
    n, m, H, count = system.n, system.m, system.horizon, len(sizes)
    u, pick = point.forecast.schedule.inputs, np.broadcast_to(np.eye(m, n + m, n), (H, m, n + m))
    free = system.input_slack(u) - model.tightening
    live = jnp.concatenate([system.bounded, jnp.isfinite(free[0]) & jnp.tile(upper > lower, 2)])
    slack = jnp.where(live, jnp.concatenate([slack, free], axis=1), 1.0)
    rows = jnp.where(live[:, None], jnp.concatenate([rows, pick, -pick], axis=1), 0.0)
    scale = jnp.sqrt(unit * response * live) + jnp.abs(slack)
    scale += _ROUNDING * jnp.concatenate([sizes, scale[:, count:].max(axis=0)]) + TINY
    weight = jnp.pad(
        most * scale[:, :count] / unit, ((0, 0), (0, 2 * m)), constant_values=qp.MOST_WEIGHT
    )
    least = qp.LEAST_WEIGHT ** np.pad(1 + system.soft, (0, 2 * m), constant_values=1)
    weight = jnp.clip(jnp.where(live, weight, 1.0), least, qp.MOST_WEIGHT)
    damping = damping * finite(1 / diagonal(model.Quu_inverse))
    hessian = model.hessian + jnp.pad(damping, ((0, 0), (n, 0)))[:, None] * np.eye(n + m)
    cost = hessian / unit, model.gradient / unit
    program = qp.Program(model.dynamics, *cost, rows / scale[..., None], slack / scale, weight)
    z, multipliers, _ = qp.solve(program, finite(jnp.concatenate(point.duals, 1) * scale / unit))
    duals = Duals(*jnp.split(multipliers * unit / scale * live, [count], axis=1))
    # From the scaled data, so that only one copy is kept.
    left = jnp.maximum(-program.slack - apply(program.rows, z), 0.0) * scale * live
    change = unit * jnp.sum(z * (program.gradient + apply(program.hessian, z) / 2))
    return z, duals, left[:, :count], change - jnp.sum(damping * z[:, n:] ** 2) / 2
