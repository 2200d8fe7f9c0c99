"""Forecasts without sigma points: of a plan with strides, and of a plan that is being followed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, dot, finite, jacobian, variances
from foresee_agent.backends.lanes import across
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import Points
from foresee_agent.tuning import margins
from foresee_agent.tuning.planned.forecast import Forecast, Residuals, priced
from foresee_agent.tuning.planned.system import Situation, System


def by_stages(system: System, now: Situation, schedule: Schedule, last: Forecast) -> Forecast:
    """The mean and its noise are exact in each step. The spread moves by the Jacobian at the middle of
    each stage."""
    assert system.strides is not None
    n, stage, middles = system.n, system.strides.stage, system.strides.middles

    def advance(x: Array, step: Any) -> tuple[Array, Any]:
        u = step[0].act(x, system.bounds, system.problem.angles)
        following = system.model(x, u, step[1]).mean
        return following, (u, following)

    def linearised(site: Any) -> Array:
        return finite(jacobian(lambda z: system.model(z[:n], z[n:], site[1]).mean, site[0]))

    u, states = jax.lax.scan(advance, now.state, (schedule, now.times))[1]
    mean, times = jnp.concatenate([now.state[None], states]), now.stages[middles]
    F = jax.lax.map(linearised, (jnp.hstack([mean[middles], u[middles]]), times))
    noise = across(lambda x, u, t: system.model(x, u, t).cov, mean[:-1], u, now.times)

    def spread(cov: Array, step: Any) -> tuple[Array, Array]:
        return (_spread(cov, F[step[0]], *step[1:]),) * 2

    first, gains = jnp.asarray(system.problem.observation_cov), now.feedback(schedule.gains)
    cov = jnp.concatenate([first[None], jax.lax.scan(spread, first, (stage, gains, noise))[1]])
    at = _with_margins(system, now, last, Schedule(u, schedule.gains, mean[:-1]), mean, cov)

    J = finite(jax.vmap(jax.jacfwd(system.residual))(states, now.later))
    effort = (
        apply(system.input_root, u - now.trims),
        variances(dot(system.input_root, gains), cov[:-1]),
    )
    residual = jax.vmap(system.residual)(states, now.later), variances(J, cov[1:])
    before, after = (Points(x[:, None], jnp.ones((len(x), 1))) for x in (mean[:-1], states))
    return priced(system, now, at, Residuals(*effort, *residual), (before, u[:, None], after))


def along_plan(
    system: System, now: Situation, last: Forecast, dynamics: Array, index: Array
) -> tuple[Forecast, Any]:
    """`last`, with the moments and the margins under its schedule, but no cost. The first step is
    exact. The others are linearised about the plan, step k by the Jacobian `dynamics[index[k]]`. Also
    the mean and the covariance that the model gives at each step of the plan."""
    angles, (inputs, gains, centres) = system.problem.angles, last.schedule
    apart, first = now.state - centres[0], (np.arange(system.horizon) == 0)[:, None]
    centres += apart - system.error(now.state, centres[0])  # the observation's own turns
    action = Schedule(inputs[0], gains[0], centres[0]).act(now.state, system.bounds, angles)
    plan = Schedule(jnp.where(first, action, inputs), gains, jnp.where(first, now.state, centres))
    steps = across(lambda x, u, t: system.model(x, u, t)[:2], plan.centres, plan.inputs, now.times)

    def advance(moments: Any, step: Any) -> tuple[Any, Any]:
        (x, cov), (planned, gain, k, (following, noise)) = moments, step
        u, F = planned.act(x, system.bounds, angles), jnp.asarray(dynamics)[k]
        following += apply(
            F, jnp.concatenate([system.error(x, planned.centres), u - planned.inputs])
        )
        moments = following, _spread(cov, F, gain, noise)
        return moments, (moments, u)

    start = now.state, jnp.asarray(system.problem.observation_cov)
    moments, u = jax.lax.scan(advance, start, (plan, now.feedback(gains), index, steps))[1]
    mean, cov = (jnp.concatenate([a[None], b]) for a, b in zip(start, moments, strict=True))
    return _with_margins(system, now, last, Schedule(u, gains, mean[:-1]), mean, cov), steps


def _spread(cov: Array, F: Array, gain: Array, noise: Array) -> Array:
    closed = F[:, : len(F)] + dot(F[:, len(F) :], gain)
    return dot(closed, dot(cov, closed.T)) + noise


def _with_margins(
    system: System, now: Situation, last: Forecast, schedule: Schedule, mean: Array, cov: Array
) -> Forecast:
    gains = now.feedback(schedule.gains)
    value, sd = margins.linearised(system, mean, cov, (schedule.inputs, gains), now.stages)
    return last._replace(schedule=schedule, mean=mean, cov=cov, slack=system.slack(value), sd=sd)
