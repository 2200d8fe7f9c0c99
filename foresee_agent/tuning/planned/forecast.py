"""The closed loop under a schedule, predicted by EC-UT: its moments, expected cost and margins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, dot, when
from foresee_agent.backends.lanes import across
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import (
    Moments,
    Points,
    mean_and_variance,
    mix,
    root,
    safe_sqrt,
)
from foresee_agent.prediction.rules import has_idle_centre, keeps_shape
from foresee_agent.problem.rows import EQUALITY_SHARE, far, without_far
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.system import Situation, System


class Forecast(NamedTuple):
    schedule: Schedule  # centred on the predicted means
    mean: Array  # (H + 1, n)
    cov: Array  # (H + 1, n, n)
    effort: Array  # (H, m), the mean of the input cost's residual
    residual: Array  # (H, ·), and that of the problem's own
    slack: Array  # (H, 2r)
    sd: Array  # (H, r)
    scale: Array  # (H, 2r), the constraint scales of the last linearisation
    saturated: Array  # (H, 2r), from there too: the stages so far without feedback for this margin
    stage_costs: Array  # (H,), of the means
    size: Array  # the expected cost, with only the variation of the parts that may be negative
    cost: Array  # NaN if anything in the forecast is not finite

    @staticmethod
    def blank(system: System, schedule: Schedule) -> "Forecast":
        """One that failed, so that any other is better."""
        H, n, r, zero = system.horizon, system.n, len(system.lower), jnp.zeros(())
        path = jnp.full((H + 1, n), jnp.nan), jnp.full((H + 1, n, n), jnp.nan)
        own = len(system.residual(jnp.zeros(n), zero))
        means = jnp.zeros((H, system.m)), jnp.zeros((H, own))
        sides = jnp.zeros((H, 2 * r))
        rows = sides + jnp.nan, jnp.zeros((H, r)), sides, sides
        return Forecast(schedule, *path, *means, *rows, jnp.zeros(H), zero, zero * jnp.nan)


def margins(system: System, forecast: Forecast) -> Array:
    """(H, 2r), and zero where there is no bound. An equality is widened by its tolerance."""
    widening = jnp.maximum(EQUALITY_SHARE * forecast.scale - system.half_width, 0.0)
    needed = system.beta * jnp.tile(forecast.sd, 2)
    return jnp.where(system.bounded, forecast.slack + widening - needed, 0.0)


def reported(margins: Array) -> Array:
    return jnp.where(margins > far() / 2, jnp.inf, margins)


def feasible(system: System, forecast: Forecast) -> Array:
    return jnp.all(hard_margins(system, forecast) >= 0) & jnp.isfinite(forecast.cost)


def hard_margins(system: System, forecast: Forecast) -> Array:
    found = margins(system, forecast)
    return jnp.where(system.soft, jnp.maximum(found, 0.0), found) if system.soft.any() else found


def soft_cost(system: System, slack: Array, sd: Any) -> Any:
    """Of the soft constraints' misses."""
    if not system.soft.any():
        return 0.0
    missed = jnp.maximum(system.beta * jnp.tile(sd, 2) - slack, 0.0)
    return jnp.sum(jnp.where(system.soft & system.bounded, system.penalties * missed, 0.0))


def _linearised(f: Callable[[Array], Array], mean: Array, cov: Array) -> tuple[Array, Array]:
    """f at the mean, and its derivative along each column of a root of cov."""
    value, derivative = jax.linearize(f, mean)
    return value, jax.vmap(derivative, 1, 1)(root(mean, cov))


class _Path(NamedTuple):
    mean: Array  # (H + 1, n)
    cov: Array
    before: Points  # of each stage
    after: Points
    planned: Array  # (H, m), the input at the mean
    inputs: Array  # (H, points, m)
    check: Array  # not finite if a sigma point is not


def feedback(gains: Array) -> Array:
    """The gains that act on a spread. The first input is known, whatever the true state may be."""
    return gains * (np.arange(len(gains)) > 0)[:, None, None]


def _following(
    system: System, points: Points, inputs: Array, t: Array, probe: Any, whole: tuple[Array, Array]
) -> Moments:
    """The moments of the next state, from points that span the share `probe` of the spread. The
    noise is always that of the `whole` spread's states and inputs, since feedback may be its cause."""
    angles, G = system.problem.angles, system.noise_gain
    # A centre without weight needs no call of the model, unless angles are to be measured from it.
    used = slice(int(has_idle_centre(system.rule, system.n) and not angles), None)
    weights, reduced = points.weights[used], G is not None and not keeps_shape(system.rule)

    def successor(x: Array, u: Array) -> Moments:
        step = system.model(x, u, t)
        return Moments(step.mean, system.noise(step.cov)) if reduced else step

    def whole_noise(_: Array) -> Array:
        return across(lambda x, u: successor(x, u).cov, whole[0][used], whole[1][used])

    parts = across(successor, points.x[used], inputs[used])
    noises = when(probe < 1, whole_noise, parts.cov)
    # Angles are measured from the first before they are widened, perhaps to over half a turn.
    offsets = system.error(parts.mean, parts.mean[0])
    means = parts.mean[0] + offsets + (1 / probe - 1) * (offsets - apply(offsets.T, weights))
    if G is None or not reduced:
        return ecut.advance(parts._replace(mean=means, cov=noises), weights, system.rule)
    mean, cov, *_ = mix(Moments(means, jnp.zeros((len(means), system.n, system.n))), weights)
    return Moments(mean, cov + dot(G, dot(jnp.tensordot(weights, noises, 1), G.T)))


def _saturated(system: System, now: Situation, inputs: Array) -> Array:
    """Inputs (points, m), within their bounds. Where one is cut, the others follow as a new plan's
    would, so that two motors stay in balance."""
    for i in range(system.m if system.m > 1 else 0):
        cut = jnp.clip(inputs[:, i], system.bounds[0][i], system.bounds[1][i]) - inputs[:, i]
        inputs += cut[:, None] * now.coupling[i]
    return jnp.clip(inputs, *system.bounds)


def _roll_out(system: System, now: Situation, schedule: Schedule) -> _Path:
    angles = system.problem.angles

    def advance(moments: Moments, stage: Any) -> tuple[Moments, Any]:
        (planned, gain, t), mean = stage, moments.mean
        u, points = planned.act(mean, system.bounds, angles), system.rule(moments)
        offsets = now.probe * (points.x - mean)
        probed = _saturated(system, now, u + apply(gain, offsets))
        inputs = probed + (1 / now.probe - 1) * (probed - u)
        if system.unscented:
            near, whole = (
                points._replace(x=mean + offsets),
                (points.x, jnp.clip(inputs, *system.bounds)),
            )
            following = _following(system, near, probed, t, now.probe, whole)
        else:
            value, spread = _linearised(
                lambda x: system.model(x, u + apply(gain, x - mean), t).mean, mean, moments.cov
            )
            cov = dot(spread, spread.T) + system.model(mean, u, t).cov
            following = ecut.initial(value, cov, system.rule)
        return following, ((mean, moments.cov, points), u, inputs, points.x.sum())

    start = ecut.initial(now.state, jnp.asarray(system.problem.observation_cov), system.rule)
    stages = schedule, feedback(schedule.gains), now.times
    last, (steps, u, inputs, sums) = jax.lax.scan(advance, start, stages)
    end = last.mean, last.cov, system.rule(last)
    mean, cov, (x, weights) = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), steps, end)
    points = Points(x[:-1], weights[:-1]), Points(x[1:], weights[1:])
    return _Path(mean, cov, *points, u, inputs, sums.sum() + end[2].x.sum())


def _state_rows(system: System, now: Situation, path: _Path) -> tuple[Array, Array]:
    """Their means and variances. Linear ones need no sigma points, which then need not be kept."""
    if (matrix := system.state_matrix) is not None:
        return dot(path.mean[1:], matrix.T), jnp.sum(dot(matrix, path.cov[1:]) * matrix, axis=-1)
    values = jax.vmap(jax.vmap(system.state_rows, (0, None)))(path.after.x, now.later)
    return mean_and_variance(path.after.weights, without_far(values))


def _rows(system: System, now: Situation, path: _Path, gains: Array) -> tuple[Array, Array]:
    """Each row's mean and standard deviation."""
    before = path.before
    own, noise = jax.vmap(jax.vmap(system.stage_rows, (0, 0, None)))(
        before.x, path.inputs, now.times
    )

    def linearised(x: Array, cov: Array, u: Array, gain: Array, t: Array, *following: Array) -> Any:
        a = _linearised(lambda v: system.stage_rows(v, u + apply(gain, v - x), t)[0], x, cov)
        b = _linearised(lambda v: system.state_rows(v, following[2]), *following[:2])
        return a[0] + b[0], jnp.sum(a[1] ** 2 + b[1] ** 2, axis=1)

    if system.conic or not system.unscented:
        stages = path.mean[:-1], path.cov[:-1], path.planned, feedback(gains), now.times
        value, variance = jax.vmap(linearised)(*stages, path.mean[1:], path.cov[1:], now.later)
    else:
        of_state = _state_rows(system, now, path)
        value, variance = map(
            jnp.add, mean_and_variance(before.weights, without_far(own)), of_state
        )
    value, variance = system.with_estimate_error(value, variance, path.mean[1:], now.later)
    return value, safe_sqrt(variance + mean_and_variance(before.weights, noise)[0])


def forecast(system: System, now: Situation, schedule: Schedule, last: Forecast) -> Forecast:
    """The schedule's feedback steers the mean too, and the result is centred on where that leads."""
    problem, path = system.problem, _roll_out(system, now, schedule)
    mean, cov, before, after, u, inputs, _ = path
    value, sd = _rows(system, now, path, schedule.gains)
    efforts = apply(system.input_root, inputs - now.trims[:, None])
    effort, effort_variance = mean_and_variance(before.weights, efforts)
    residual, residual_variance = mean_and_variance(
        after.weights, jax.vmap(jax.vmap(system.residual, (0, None)))(after.x, now.later)
    )
    stage_costs, final, linear = costs(system, now, mean[1:], effort, residual)
    noise = jnp.sum(cov[1:] * problem.Q) + jnp.sum(cov[-1] * now.end.weight)
    size = stage_costs.sum() + final + (noise + effort_variance.sum() + residual_variance.sum()) / 2
    slack = system.slack(value)
    size += soft_cost(system, slack, sd)
    if system.economic:
        own, variation = economic.expected(system, now, before, inputs, after)
        size, linear = size + variation, linear + own - variation
    sound = jnp.isfinite(size + linear + value.sum() + sd.sum() + path.check)
    return Forecast(
        Schedule(u, schedule.gains, mean[:-1]), mean, cov, effort, residual, slack, sd,
        last.scale, last.saturated, stage_costs, size, jnp.where(sound, size + linear, jnp.nan),
    )  # fmt: skip


def costs(
    system: System, now: Situation, states: Array, effort: Array, residual: Array
) -> tuple[Array, Array, Array]:
    """Of one path: each stage's cost, and the quadratic and linear parts of the terminal cost."""
    errors, away = system.error(states, now.references), system.error(states[-1], now.end.centre)
    squares = errors * apply(system.problem.Q, errors), effort**2, residual**2
    final = jnp.sum(away * apply(now.end.weight, away))
    stages = jnp.concatenate(squares, axis=1).sum(axis=1) / 2
    return stages, final / 2, jnp.sum(now.end.gradient * away)
