"""The closed loop under a schedule, predicted by EC-UT: its moments, expected cost and margins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import apply
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import mean_and_variance
from foresee_agent.tuning.margins import margins_of, moments
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.rollout import Control, roll_out


class Scales(NamedTuple):
    """From the last linearisation. Each is (H, 2r)."""

    constraint: Array
    saturated: Array  # the stages so far without feedback for this margin


class Forecast(NamedTuple):
    schedule: Schedule  # centred on the predicted means
    mean: Array  # (H + 1, n)
    cov: Array  # (H + 1, n, n)
    effort: Array  # (H, m), the mean of the input cost's residual
    residual: Array  # (H, ·), and that of the problem's own
    slack: Array  # (H, 2r)
    sd: Array  # (H, r)
    scales: Scales
    stage_costs: Array  # (H,), of the means
    size: Array  # the expected cost, with only the variation of the parts that may be negative
    cost: Array  # NaN if anything in the forecast is not finite

    @staticmethod
    def blank(system: System, schedule: Schedule) -> "Forecast":
        """One that failed, so that any other is better."""
        H, n, r, zero = system.horizon, system.n, len(system.lower), jnp.zeros(())
        path = jnp.full((H + 1, n), jnp.nan), jnp.full((H + 1, n, n), jnp.nan)
        residuals = len(system.problem.residuals(jnp.zeros(n), 0.0))
        means = jnp.zeros((H, system.m)), jnp.zeros((H, residuals))
        sides = jnp.zeros((H, 2 * r))
        rows: Any = sides + jnp.nan, jnp.zeros((H, r)), Scales(sides, sides)
        return Forecast._make([schedule, *path, *means, *rows, jnp.zeros(H), zero, zero * jnp.nan])


class Residuals(NamedTuple):
    """The means and the variances (H, ·) of the input cost's residual, and of the problem's own."""

    effort: Array
    effort_variance: Array
    residual: Array
    residual_variance: Array


def margins(system: System, forecast: Forecast) -> Array:
    """(H, 2r), and zero where there is no bound."""
    given = forecast.slack, forecast.sd, forecast.scales.constraint
    return jnp.where(system.bounded, margins_of(system, *given), 0.0)


def feasible(system: System, forecast: Forecast) -> Array:
    return jnp.all(hard_margins(system, forecast) >= 0) & jnp.isfinite(forecast.cost)


def hard_margins(system: System, forecast: Forecast) -> Array:
    values = margins(system, forecast)
    return jnp.where(system.soft, jnp.maximum(values, 0.0), values) if system.soft.any() else values


def soft_cost(system: System, slack: Array, sd: Any) -> Any:
    """Of the soft constraints' misses."""
    if not system.soft.any():
        return 0.0
    missed = jnp.maximum(system.beta * jnp.tile(sd, 2) - slack, 0.0)
    return jnp.sum(jnp.where(system.soft & system.bounded, system.penalties * missed, 0.0))


def forecast(system: System, now: Situation, schedule: Schedule, last: Forecast) -> Forecast:
    """The schedule's feedback steers the mean too, and the result is centred on where that leads."""
    problem = system.problem

    def law(stage: Any, mean: Array, cov: Array) -> Control:
        return Control(stage[0].act(mean, system.bounds, problem.angles), stage[1])

    plan = schedule, now.feedback(schedule.gains)
    path = roll_out(system, now.state, now.stages, plan, law, now.probe, now.coupling)
    mean, cov, (u, *_), before, after, inputs, *_ = path
    value, sd = moments(system, path, now.stages)
    efforts = apply(system.input_root, inputs - now.trims[:, None])
    residuals = jax.vmap(jax.vmap(system.residual, (0, None)))(after.x, now.later)
    both = *mean_and_variance(before.weights, efforts), *mean_and_variance(after.weights, residuals)
    at = last._replace(schedule=Schedule(u, schedule.gains, mean[:-1]), mean=mean, cov=cov)
    at = at._replace(slack=system.slack(value), sd=sd)
    return priced(system, now, at, Residuals(*both), (before, inputs, after), path.check)


def priced(
    system: System, now: Situation, at: Forecast, parts: Residuals, points: Any, check: Any = 0.0
) -> Forecast:
    """`at`, with its expected cost. `points` are as `economic.expected` takes them. The cost is NaN
    unless `check` is finite."""
    stage_costs, final, linear = costs(system, now, at.mean[1:], parts.effort, parts.residual)
    noise = jnp.sum(at.cov[1:] * system.problem.Q) + jnp.sum(at.cov[-1] * now.end.weight)
    noise += parts.effort_variance.sum() + parts.residual_variance.sum()
    size = stage_costs.sum() + final + noise / 2 + soft_cost(system, at.slack, at.sd)
    if system.economic:
        economic_cost, variation = economic.expected(system, now, *points)
        size, linear = size + variation, linear + economic_cost - variation
    sound = jnp.isfinite(size + linear + at.slack.sum() + at.sd.sum() + check)
    at = at._replace(effort=parts.effort, residual=parts.residual, stage_costs=stage_costs)
    return at._replace(size=size, cost=jnp.where(sound, size + linear, jnp.nan))


def costs(
    system: System, now: Situation, states: Array, effort: Array, residual: Array
) -> tuple[Array, Array, Array]:
    """Of one path: each stage's cost, and the quadratic and linear parts of the terminal cost."""
    errors, away = system.error(states, now.references), system.error(states[-1], now.end.centre)
    squares = errors * apply(system.problem.Q, errors), effort**2, residual**2
    final = jnp.sum(away * apply(now.end.weight, away))
    stages = jnp.concatenate(squares, axis=1).sum(axis=1) / 2
    return stages, final / 2, jnp.sum(now.end.gradient * away)
