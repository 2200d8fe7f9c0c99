"""One SQP direction for a plan. A block is one stage of the QP, with each bound at its last step and
at its worst other one. The spread is taken as fixed, and the next forecast corrects it.

Here the inputs are in the terminal set's `directions`. Two motors that turn a body far more easily than
they lift it would otherwise make the Riccati recursion lose the lift in rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, choose, dot, finite, gram, when
from foresee_agent.policies.planned import Schedule
from foresee_agent.problem.rows import far
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.riccati import riccati_step
from foresee_agent.tuning import margins, qp
from foresee_agent.tuning.filtering.forecast import Forecast
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan
from foresee_agent.tuning.filtering.system import FilterSystem, Situation

_ROW_UNIT = 0.1  # of a constrained value's size; it keeps the scaled QP well conditioned


class Direction(NamedTuple):
    step: Array  # (S, z)
    gains: Array  # (S, m, n), the new ones that steer the mean
    feedback: Array
    multipliers: Array  # (S, 4r + 2m), of the bounds at a stage's end, inside it, and on its input
    weights: Array  # (2r,), of the merit's penalty


class _Linear(NamedTuple):
    """Each step's state as a linear function of its stage's z."""

    one_step: Array  # (S, n, z)
    before: Array  # (N, n, z)
    after: Array


class Request(NamedTuple):
    multipliers: Array  # the last ones
    wide: Array  # use secants, and not derivatives
    damping: Array
    retune: Array  # find the feedback anew


def direction(system: FilterSystem, now: Situation, at: Forecast, ask: Request) -> Direction:
    multipliers, wide, damping, retune = ask
    grid, n, m, o = system.grid, system.n, system.m, OPTIONS
    times = now.stages[grid.elapsed(at.plan.phase)]
    linear = _linearised(system, at, times, wide)
    F = linear.after[np.cumsum(grid.lengths) - 1]
    drift = (linear.after[-1] - linear.before[-1]) * system.terminal.drift_scale[:, None]
    hessian, gradient = _cost_model(system, now, at, linear, drift, damping)

    rows, slack, picks = _rows(system, at, linear, times)
    size, priority = (apply(picks, jnp.tile(a, 2)) for a in (at.size, system.priority))
    inputs, (lower, upper) = at.plan.schedule.inputs, system.bounds
    free = system.input_slack(inputs) - at.input_backoff.reshape(-1, 2 * m)
    pick = jnp.broadcast_to(_basis(system)[n:], (grid.stages, m, n + m))
    bounded = jnp.concatenate(
        [slack < far() / 2, jnp.isfinite(free) & jnp.tile(upper > lower, 2)], 1
    )
    slack = jnp.where(bounded, jnp.concatenate([slack, free], axis=1), 1.0)
    rows = jnp.where(bounded[..., None], jnp.concatenate([rows, pick, -pick], axis=1), 0.0)
    spans = jnp.broadcast_to(jnp.tile(system.span, 2), free.shape)
    unit = jnp.where(bounded, jnp.concatenate([_ROW_UNIT * size, spans], 1) + jnp.abs(slack), 1.0)
    count = picks.shape[1]
    weight = o.most_weight * priority * unit[:, :count] / (size + TINY)
    weight = jnp.pad(weight, ((0, 0), (0, 2 * m)), constant_values=qp.MOST_WEIGHT)
    weight = jnp.clip(jnp.where(bounded, weight, 1.0), qp.LEAST_WEIGHT, qp.MOST_WEIGHT)
    start = jnp.concatenate([apply(picks, multipliers[:, : -2 * m]), multipliers[:, -2 * m :]], 1)
    program = qp.Program(F, hessian, gradient, rows / unit[..., None], slack / unit, weight)
    solution = qp.solve(program, finite(start * unit))

    of_rows, of_inputs = jnp.split(solution.multipliers / unit * bounded, [count], axis=1)
    of_rows = apply(picks.mT, of_rows)
    most = jnp.add(*jnp.split(of_rows, 2, axis=1)).max(axis=0)
    weights = margins.MULTIPLIER_FACTOR * most + o.least_weight / at.size
    weights = jnp.minimum(weights, o.most_weight * system.priority / at.size)
    left = jnp.minimum(*jnp.split(slack[:, count:] + apply(rows[:, count:], solution.z), 2, axis=1))
    steering = _steering(system, F, drift, left < o.near * system.span)
    gains = steering, when(retune, lambda _: _feedback(system, linear.one_step), at.plan.feedback)
    return Direction(
        apply(_basis(system), solution.z),
        *gains,
        jnp.concatenate([of_rows, of_inputs], axis=1),
        weights,
    )


def _basis(system: FilterSystem) -> Array:
    """(z, z), from the QP's variables to z."""
    n = system.n
    return jnp.concatenate(
        [np.eye(n, n + system.m), jnp.pad(system.terminal.directions, ((0, 0), (n, 0)))]
    )


def _in_directions(system: FilterSystem, jacobians: Array) -> Array:
    states, inputs = jnp.split(jacobians, [system.n], axis=-1)
    return jnp.concatenate([states, dot(inputs, system.terminal.directions)], axis=-1)


def _weighted(system: FilterSystem, weights: Any) -> Array:
    """(..., z, z), the Hessian of a weight on each entry of z."""
    n, none = system.n, ((0, 0),) * (weights.ndim - 1)
    of_inputs = gram(system.terminal.directions, weights[..., None, n:])
    of_states = weights[..., None] * np.diag(np.arange(n + system.m) < n)
    return of_states + jnp.pad(of_inputs, (*none, (n, 0), (n, 0)))


def _linearised(system: FilterSystem, at: Forecast, times: Stage, wide: Array) -> _Linear:
    n, (singles, blocks, length) = system.n, system.grid
    sites = at.mean[:singles], at.plan.schedule.inputs[:singles], times[:singles]
    first = jax.lax.map(lambda site: system.dynamics(site[0], site[1], site[2], wide), sites)
    one_step = jnp.concatenate([first, at.dynamics])
    one_step *= jnp.concatenate([np.ones(n), system.bounds[1] > system.bounds[0]])
    one_step = _in_directions(system, one_step)
    same = np.eye(n, n + system.m)

    def block(given: Any) -> Any:
        F, going = given

        def advance(T: Array, going: Array) -> tuple[Array, Any]:
            following = choose(going, dot(F[:, :n], T) + F * (np.arange(len(F.T)) >= n), T)
            return following, (T, following)

        return jax.lax.scan(advance, jnp.asarray(same), going)[1]

    going = system.grid.by_block(system.grid.live(at.plan.phase))
    before, after = (
        a.reshape(blocks * length, *same.shape)
        for a in jax.lax.map(block, (one_step[singles:], going))
    )
    before = jnp.concatenate([np.broadcast_to(same, first.shape), before])
    return _Linear(one_step, before, jnp.concatenate([one_step[:singles], after]))


def _cost_model(
    system: FilterSystem,
    now: Situation,
    at: Forecast,
    linear: _Linear,
    drift: Array,
    damping: Array,
) -> tuple[Array, Array]:
    """By Gauss-Newton. The motion in a block is taken as that of its last step."""
    grid, n, inputs = system.grid, system.n, at.plan.schedule.inputs
    index, ends = np.arange(grid.stages)[:, None], np.cumsum(grid.lengths)
    lengths = grid.lengths[:, None] - (index == grid.singles) * at.plan.phase
    weight = OPTIONS.plan_weight / grid.steps * lengths
    jacobians = (linear.after[ends - 1] - linear.before[ends - 1]) * system.change_scale[:, None]
    motion = system.error(at.mean[ends], at.mean[ends - 1]) * system.change_scale
    hessian, gradient = weight[..., None] * gram(jacobians), weight * apply(jacobians.mT, motion)

    effort, first = weight / system.span**2, (index == 0) / system.correction_scale**2
    of_inputs = effort * (inputs - system.terminal.steady[n:]) + first * (inputs - now.asked)
    diagonal = (
        jnp.pad(effort + first, ((0, 0), (n, 0))) + damping * weight * system.terminal.weights
    )
    hessian += _weighted(system, diagonal)
    gradient += _in_directions(system, jnp.pad(of_inputs, ((0, 0), (n, 0))))

    # Huber's function lies below this parabola, which touches it at the present drift.
    huber, last = 1 / jnp.maximum(jnp.abs(at.drift), 1.0), index == grid.stages - 1
    hessian += last[..., None] * gram(drift, huber)
    return hessian, gradient + last * apply(drift.T, huber * at.drift)


def _rows(system: FilterSystem, at: Forecast, linear: _Linear, times: Stage) -> tuple[Array, ...]:
    """The q bounds of each stage that are nearest: their gradients (S, q, z), their surplus (S, q),
    and which of the 4r each one is (S, q, 4r)."""
    grid, r, n = system.grid, len(system.lower), system.n
    ends = np.cumsum(grid.lengths) - 1
    inner = jnp.where(
        np.arange(grid.length)[:, None] < grid.length - 1, system.grid.by_block(at.surplus), far()
    )
    worst = _first_least(inner, 1) + (ends[grid.singles :, None] + 1 - grid.length)
    singles = (grid.singles, 0), (0, 0)
    steps = jnp.concatenate([np.tile(ends[:, None], 2 * r), jnp.pad(worst, singles)], axis=1)
    inner = jnp.pad(inner.min(axis=1), singles, constant_values=far())
    surplus = jnp.concatenate([at.surplus[ends], inner], axis=1)

    in_z, ahead = map(finite, margins.jacobians(system, at.mean, at.plan.schedule.inputs, times))
    count, every = OPTIONS.rows + 2 * system.m, np.arange(4 * r)

    def take(keys: Array, _: None) -> tuple[Array, Array]:
        taken = _first_least(keys, 1)[:, None] == every
        return jnp.where(taken, jnp.inf, keys), 1.0 * taken

    picks: Any = np.broadcast_to(np.eye(4 * r), (grid.stages, 4 * r, 4 * r))
    if 4 * r > count:
        # A single stage's input may change by its whole range, so distant bounds count as nearer.
        change_per_step = finite(1 / system.change_scale)
        reach = jnp.pad(
            apply(jnp.abs(ahead[: grid.singles]), change_per_step), ((0, grid.blocks), (0, 0))
        )
        keys = jnp.minimum(surplus / (jnp.tile(at.size, 2) + jnp.tile(reach, 4)), far())
        picks = jax.lax.scan(take, keys, length=count)[1].swapaxes(0, 1)
    step, row = (apply(picks, a).astype(int) for a in (steps, every % max(r, 1)))
    rows = dot(ahead[step, row][..., None, :], linear.after[step])[..., 0, :]
    if not system.on_state.all():
        in_z = _in_directions(system, in_z[step, row])
        rows += dot(in_z[..., None, :n], linear.before[step])[..., 0, :] + in_z * (
            np.arange(in_z.shape[-1]) >= n
        )
    side = apply(picks, np.tile(np.repeat([1.0, -1.0], r), 2))
    return side[..., None] * rows, apply(picks, surplus), picks


def _first_least(values: Array, axis: int) -> Array:
    size = values.shape[axis]
    index = np.arange(size).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return jnp.where(values <= values.min(axis, keepdims=True), index, size - 1).min(axis)


def _steering(system: FilterSystem, F: Array, drift: Array, saturated: Array) -> Array:
    """An LQR along the stages, which spares the saturated inputs and ends in the terminal set."""
    grid, n, seen = system.grid, system.n, np.r_[system.seen, np.ones(system.m)]
    factor = 1 + jnp.pad(saturated * OPTIONS.saturated, ((0, 0), (n, 0)))
    hessians = _weighted(system, grid.lengths[:, None] * factor * system.terminal.weights)
    hessians += (np.arange(grid.stages) == grid.stages - 1)[:, None, None] * gram(drift * seen)

    def back(P: Array, stage: Any) -> tuple[Array, Array]:
        return riccati_step(stage[0] * seen, stage[1], P)[:2]

    gains = jax.lax.scan(back, jnp.zeros((n, n)), (F, hessians), reverse=True)[1]
    return dot(system.terminal.directions, gains)


def _feedback(system: FilterSystem, one_step: Array) -> Array:
    """An LQR along the steps. Each stage keeps the gain of its first."""
    terminal, seen = system.terminal, np.r_[system.seen, np.ones(system.m)]
    hessian = _weighted(system, terminal.weights)

    def through(P: Any, stage: Any) -> Any:
        def back(_: Any, later: Any) -> Any:
            return riccati_step(stage[0] * seen, hessian, later[0])[:2]

        return jax.lax.fori_loop(0, stage[1], back, (P, terminal.gains[0]))

    stages = one_step, jnp.asarray(system.grid.lengths)
    return dot(
        terminal.directions, jax.lax.scan(through, terminal.cost_to_go, stages, reverse=True)[1]
    )


def stepped(plan: Plan, d: Direction, length: Array) -> Plan:
    """At that share of the step."""
    states, inputs = jnp.split(length * d.step, [len(plan.final)], axis=1)
    schedule = Schedule(plan.schedule.inputs + inputs, d.gains, plan.schedule.centres + states)
    feedback = plan.feedback + length * (d.feedback - plan.feedback)
    return plan._replace(schedule=schedule, feedback=feedback)
