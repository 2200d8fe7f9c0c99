"""The forecast and the Gauss-Newton model of a plan whose stages are several steps long.

The mean, its cost and the constraints are computed in every step. The model is linearised once in each
stage, at its middle step. That gives every step's departure from the mean as a linear function of its
stage's z, and so the spread, and one stage of the QP. Each constraint has two rows there: at the stage's
last step, and at its worst other one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, dot, finite, gram, positive_part
from foresee_agent.backends.lanes import across
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import Points
from foresee_agent.problem.costs import final_cost, stage_cost
from foresee_agent.problem.rows import far
from foresee_agent.targets.riccati import riccati_step
from foresee_agent.tuning import margins
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.forecast import Forecast, Scales, Stepwise, costs, soft_cost
from foresee_agent.tuning.planned.strides import Steps
from foresee_agent.tuning.planned.system import Situation, System


class Condensed(NamedTuple):
    """Each stage, as a function of its z."""

    dynamics: Array  # (H, n, z)
    noise: Array  # (H, n, n), that its steps add
    hessian: Array  # (H, z, z), of the cost, with the terminal one
    gradient: Array  # (H, z)
    noise_cost: Array  # (H,), of that noise within the stage
    rows: Array  # (H, longest, r, z), of each step's constrained values
    row_noise: Array  # (H, longest, r)
    sensitivity: Array  # (H, longest, r, z), as in Derivatives


def forecast(system: System, now: Situation, schedule: Schedule, last: Forecast) -> Forecast:
    """As that of a plan without strides. The feedback acts on the spread once in each stage."""
    strides, each = system.stages, system.by_step
    steps = _mean_path(system, now, schedule)
    (inputs, states), sites = steps, _middles(system, now, steps)
    one_step = jax.lax.map(lambda site: system.jacobian(*site), sites)
    noise = across(lambda z, t: system.model(z[: system.n], z[system.n :], t).cov, *sites)
    linear = _condensed(system, now, steps, finite(one_step), noise)

    def spread(cov: Array, stage: Any) -> tuple[Array, Any]:
        gain, F, noise = stage
        closed = jnp.concatenate([np.eye(system.n), gain])
        joint = dot(closed, dot(cov, closed.T))
        return dot(F, dot(joint, F.T)) + noise, (cov, joint)

    first, gains = jnp.asarray(system.problem.observation_cov), now.feedback(schedule.gains)
    end, (cov, joint) = jax.lax.scan(spread, first, (gains, linear.dynamics, linear.noise))
    variance = across(lambda G, Z: jnp.sum(dot(G, Z) * G, axis=-1), linear.rows, joint)
    variance = (variance + linear.row_noise)[strides.stage, strides.place]
    value, sd = margins.along_mean(each, states, inputs, now.stages, variance)
    detail = Stepwise(steps, each.slack(value), sd, one_step, jnp.zeros(()))
    slack, stage_sd, worst = _by_stage(system, detail)

    effort = apply(system.input_root, inputs - now.trims)
    residual = jax.vmap(system.residual)(states[1:], now.later)
    stage_costs, final, rest = costs(system, now, states[1:], effort, residual)
    size = stage_costs.sum() + final + soft_cost(system, slack, stage_sd)
    size += jnp.sum(linear.hessian * joint) / 2 + linear.noise_cost.sum()
    if system.economic:
        before, after = (
            Points(x[:, None], jnp.ones((len(x), 1))) for x in (states[:-1], states[1:])
        )
        economic_cost, variation = economic.expected(system, now, before, inputs[:, None], after)
        size, rest = size + variation, rest + economic_cost - variation
    sound = jnp.isfinite(size + rest + value.sum() + sd.sum() + end.sum())
    plan, cov = sampled(system, steps, schedule.gains), jnp.concatenate([cov, end[None]])
    return Forecast(
        plan, states[strides.starts], cov, None, None, slack, stage_sd, last.scales, stage_costs,
        size, jnp.where(sound, size + rest, jnp.nan), detail._replace(worst=worst),
    )  # fmt: skip


def sampled(system: System, steps: Steps, gains: Array) -> Schedule:
    """The schedule that comes nearest to `steps`."""
    starts = system.stages.starts
    return Schedule(steps.inputs[starts[1:] - 1], gains, steps.states[starts[:-1]])


def by_step(system: System, at: Forecast) -> tuple[System, Forecast]:
    """The system, and the forecast's mean and margins, with a stage for each step."""
    if at.detail is None:
        return system, at
    stage = system.stages.stage
    scales = Scales(*(system.at_ends(part)[stage] for part in at.scales))
    steps, slack, sd, *_ = at.detail
    return system.by_step, at._replace(mean=steps.states, slack=slack, sd=sd, scales=scales)


def linearised(
    system: System, now: Situation, at: Forecast, widths: Array, wide: Array
) -> Condensed:
    """With the rows (H, r, ·) of the `system`. If `wide`, by secants across the `widths`."""
    assert at.detail is not None
    steps, left, one_step = at.detail.steps, system.stages.left, at.detail.dynamics
    one_step = jax.lax.map(
        lambda site: system.or_secants(*site, wide),
        (one_step, *_middles(system, now, steps), widths),
    )
    movable = jnp.concatenate([np.ones(system.n), system.bounds[1] > system.bounds[0]])
    linear = _condensed(system, now, steps, one_step * movable, jnp.zeros_like(at.cov[1:]))
    worst = left[..., None] == at.detail.worst[:, None]

    def picked(table: Array) -> Array:
        return jnp.concatenate([table[:, -1], jnp.sum(table * worst[..., None], axis=1)], axis=1)

    return linear._replace(rows=picked(linear.rows), sensitivity=picked(linear.sensitivity))


def started(system: System, now: Situation, guess: Schedule) -> Schedule:
    """From a `guess` for each step, with the gains of the goal's LQR for stages of these lengths."""
    end, H, n = now.end, system.horizon, system.n
    steps = Steps(guess.inputs, jnp.concatenate([guess.centres, guess.centres[-1:]]))
    one_step = jnp.broadcast_to(end.dynamics, (H, *end.dynamics.shape))
    linear = _condensed(system, now, steps, one_step, jnp.zeros((H, n, n)))
    stages = linear.dynamics, linear.hessian
    gains = jax.lax.scan(
        lambda P, s: riccati_step(*s, P)[:2], jnp.zeros((n, n)), stages, reverse=True
    )
    return sampled(system, steps, finite(gains[1]) * system.seen * jnp.any(end.gain != 0))


def _mean_path(system: System, now: Situation, schedule: Schedule) -> Steps:
    strides, angles = system.stages, system.problem.angles

    def advance(carried: Any, step: Any) -> tuple[Any, Any]:
        (x, ends), (stage, begins, share, t) = carried, step
        plan = jax.tree.map(lambda a: jnp.asarray(a)[stage], schedule)
        ends = jnp.where(begins, jnp.stack([ends[1], plan.act(x, system.bounds, angles)]), ends)
        u = ends[1] + (1 - share) * (ends[0] - ends[1])
        following = system.model(x, u, t).mean
        return (following, ends), (u, following)

    given = strides.stage, strides.place == 0, strides.share, now.times
    inputs, states = jax.lax.scan(advance, (now.state, jnp.zeros((2, system.m))), given)[1]
    return Steps(inputs, jnp.concatenate([now.state[None], states]))


def _middles(system: System, now: Situation, steps: Steps) -> tuple[Array, Any]:
    """The z and the Stage of each stage's middle step."""
    middle = system.stages.starts[:-1] + np.array(system.stages) // 2
    return jnp.hstack([steps.states[middle], steps.inputs[middle]]), now.stages[middle]


def _condensed(
    system: System, now: Situation, steps: Steps, one_step: Array, noise: Array
) -> Condensed:
    """From each stage's Jacobian (n, z) and noise (n, n) of `one_step`."""
    strides, each, n, m = system.stages, system.by_step, system.n, system.m
    before, own = np.eye(m, n + m, system.last_input), np.eye(m, n + m, n)

    def stage(F: Array, W: Array, curvature: Any, table: Any) -> Condensed:
        def advance(sums: Any, step: Any) -> tuple[Any, Any]:
            live, (share, z, following, reference, trim, t, later) = step
            T, N, hessian, gradient, noise_cost = sums
            U = share * own + (1 - share) * before
            Z = jnp.concatenate([T, U])
            after, N_after = dot(F, Z), dot(F[:, :n], dot(N, F[:, :n].T)) + W
            J = finite(jax.jacfwd(system.residual)(following, later))
            weight, effort = system.problem.Q + gram(J), dot(system.input_root, U)
            hessian += dot(after.T, dot(weight, after)) + gram(effort)
            pull = apply(system.problem.Q, system.error(following, reference))
            gradient += apply(after.T, pull + apply(J.T, system.residual(following, later)))
            gradient += apply(effort.T, apply(system.input_root, z[n:] - trim))
            if curvature is not None:
                hessian += dot(Z.T, dot(curvature, Z))
                gradient += apply(Z.T, finite(jax.jacfwd(_economic(system))(z, t)))
            new = after, N_after, hessian, gradient, noise_cost + jnp.sum(weight * N_after) / 2

            in_z, in_next = map(finite, margins.step_jacobians(each, z, following, t, later))
            rows, added = dot(in_next, after), jnp.sum(dot(in_next, N_after) * in_next, axis=1)
            if not each.on_state.all():
                rows += dot(in_z, Z)
                added += jnp.sum(dot(in_z[:, :n], N) * in_z[:, :n], axis=1)
            sensitivity = jnp.abs(in_z) + jnp.pad(jnp.abs(in_next), ((0, 0), (0, m)))
            kept = jax.tree.map(lambda a, b: jnp.where(live, a, b), new, sums)
            return kept, (rows, added, sensitivity)

        zeros = map(jnp.zeros, ((n, n), (n + m, n + m), n + m, ()))
        sums, rows = jax.lax.scan(advance, (jnp.eye(n, n + m), *zeros), table)
        return Condensed(*sums, *rows)

    z, curvature = jnp.hstack([steps.states[:-1], steps.inputs]), None
    if system.problem.stage_cost is not None:
        curvature = jax.lax.map(
            lambda s: _convex(_economic(system), *s), _middles(system, now, steps)
        )
    given = strides.share, z, steps.states[1:], now.references, now.trims, now.times, now.later
    table = jnp.asarray(strides.left >= 0), strides.by_stage(given)
    linear = across(stage, one_step, noise, curvature, table)
    ends = np.array(strides) - 1  # beyond them the rows are of no step
    rows = [_held(part, ends) for part in linear[5:]]
    return _with_terminal(system, now, steps.states[-1], Condensed(*linear[:5], *rows))


def _held(table: Array, ends: np.ndarray) -> Array:
    return table[
        np.arange(len(ends))[:, None], np.minimum(np.arange(table.shape[1]), ends[:, None])
    ]


def _with_terminal(system: System, now: Situation, x: Array, linear: Condensed) -> Condensed:
    weight, T, t = now.end.weight, linear.dynamics[-1], now.later[-1]
    pull = now.end.gradient + apply(weight, system.error(x, now.end.centre))
    if system.problem.final_cost is not None:

        def final(x: Array, t: Any) -> Array:
            return final_cost(system.problem, x, t)

        weight, pull = weight + _convex(final, x, t), pull + finite(jax.jacfwd(final)(x, t))
    last = np.arange(system.horizon) == system.horizon - 1
    return linear._replace(
        hessian=linear.hessian + last[:, None, None] * dot(T.T, dot(weight, T)),
        gradient=linear.gradient + last[:, None] * apply(T.T, pull),
        noise_cost=linear.noise_cost + last * jnp.sum(weight * linear.noise[-1]) / 2,
    )


def _economic(system: System) -> Any:
    return lambda z, t: stage_cost(system.problem, z[: system.n], z[system.n :], t)


def _convex(function: Any, point: Array, t: Any) -> Array:
    return positive_part(finite(jax.jacfwd(jax.jacfwd(function))(point, t)))


def _by_stage(system: System, detail: Stepwise) -> tuple[Array, Array, Array]:
    """The slack and the standard deviations of the `system`'s rows, and `worst` as in a Stepwise."""
    strides, each = system.stages, system.by_step
    left, ends = strides.left[..., None], strides.starts[1:] - 1
    clear = jnp.where(each.bounded, detail.slack - each.beta * jnp.tile(detail.sd, 2), far())
    clear = jnp.where(left > 0, strides.by_stage(clear), far())
    nearest = jnp.minimum(*jnp.split(clear, 2, axis=2))
    worst = jnp.where(nearest <= nearest.min(axis=1, keepdims=True), left, 0).max(axis=1)
    sd = jnp.sum(strides.by_stage(detail.sd) * (left == worst[:, None]), axis=1)
    inner = jnp.where(each.bounded, clear.min(axis=1) + each.beta * jnp.tile(sd, 2), 0.0)
    sides = (part.reshape(len(ends), 2, -1) for part in (detail.slack[ends], inner))
    slack = jnp.concatenate(list(sides), axis=2).reshape(len(ends), -1)
    return slack, jnp.hstack([detail.sd[ends], sd]), 1.0 * worst
