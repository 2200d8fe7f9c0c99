"""The backward pass: the gains, and each stage's Gauss-Newton model of the expected cost.

Its P is what a unit of covariance costs, through the cost itself and through the margins that it
widens. So the noise costs ½ tr(P Σ(x, u)), whose gradient and curvature join the model (iLQG: Todorov
and Li, 2005), and an active row weighs λβ/sd in the gains (Messerer and Diehl, 2021). The input
bounds restrain the gain, so P is that of the gain in use, and not the Riccati step's minimum.

An economic cost may have no curvature but that of the dynamics, so there the pass also carries the
costate, and adds the positive part of the Lagrangian's Hessian.

A stage is differentiated as the pass reaches it, so that only one stage's points are in memory.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, diagonal, dot, finite, gram, inverse, when
from foresee_agent.tuning.planned import economic, strided
from foresee_agent.tuning.planned.derivatives import Derivatives, Sample, Site, derivatives
from foresee_agent.tuning.planned.saturation import Limits, limits, restrained, spread, tightening
from foresee_agent.tuning.planned.system import Situation, System
from foresee_agent.tuning.planned.warm_start import Point


class Quadratic(NamedTuple):
    dynamics: Array  # (H, n, z)
    rows: Array  # (H, r, z)
    sensitivity: Array  # (H, r, z), as in Derivatives
    gains: Array  # (H, m, n)
    hessian: Array  # (H, z, z)
    gradient: Array  # (H, z)
    row_noise: Array  # (H, r, z), the gradient of the variance that a stage adds to a row
    Quu_inverse: Array  # (H, m, m)
    tightening: Array  # (H, 2m), the slack that the feedback needs inside the input bounds
    saturated: Array  # (H, 2r), as in a Restrained
    saving: Array  # (H,), what the new gains save in the expected cost, to first order
    variation: Array  # (H,), of an economic cost with the inputs


class _Step(NamedTuple):
    """A stage of one step, before it is differentiated."""

    site: Site
    gradient: Array  # (n,), of the cost in the next state
    effort: Array
    residual: Array


class _Stage(NamedTuple):
    given: Any  # a _Step, or with strides its part of a Condensed
    k: Array
    input: Array
    cov: Array
    sd: Array  # (r,)
    backoff: Array  # (r,), the fixed part
    duals: Array  # (2r,)
    gain: Array  # (m, n)
    limits: Limits


def backward(
    system: System, now: Situation, point: Point, wide: Array, retune: Array, size: Any = 0.0
) -> Quadratic:
    """The gains stay as they are unless `retune`. `size` is a usual one of the cost."""
    n, aware, at = system.n, float(system.noise_aware), point.forecast

    def back(later: Any, stage: _Stage) -> tuple[Any, Quadratic]:
        # The costates are those of the cost alone and of the Lagrangian. The effects (2r, n) are
        # the gradients of each bound's active margins.
        (P, costates, effects), u, cov = later, stage.input, stage.cov
        if system.strides:
            d = stage.given
            hessian, gradient, row_noise = d.hessian, d.gradient, jnp.zeros_like(d.rows)
        else:
            d, hessian, gradient = _differentiated(system, now, stage, P, wide)
            row_noise = aware * d.added
        F, (below, above) = d.dynamics, jnp.split(stage.duals, 2)

        # λβ/sd, which fades where the spread is below the back-off.
        least = system.backoff_share * apply(d.sensitivity, point.move) + stage.backoff
        row_weights = jnp.add(*jnp.split(stage.duals * jnp.maximum(system.beta, 0.0), 2)) * stage.sd
        row_weights /= stage.sd**2 + least**2 + TINY
        Q = hessian + dot(F.T, dot(P, F)) + gram(d.rows, row_weights)
        variation = jnp.zeros(())
        if system.economic:
            whole = (
                gradient + dot(costates, F) + np.array([[0], [1]]) * apply(d.rows.T, above - below)
            )
            added = economic.proximal(system, u, whole[0, n:], size)
            hessian, Q = hessian + added, Q + added
        if not system.strides:
            costate = costates[1] + stage.given.gradient if system.economic else None
            curvature = _curvature(system, d, above - below, row_weights, Q, costate)
            hessian, Q = hessian + curvature, Q + curvature
        bounds = stage.limits
        effects = dot(effects, F) + bounds.activity[:, None] * jnp.concatenate([d.rows, -d.rows])
        K, Quu_inverse, clearance, saturated = restrained(system, Q, cov, bounds, effects[:, n:])
        if system.tuned_gains:
            K = jnp.where(retune, K, stage.gain)
        else:
            K = now.end.gain * (bounds.slack.reshape(2, -1).min(axis=0) > 0)[:, None]

        def closed(K: Array) -> Array:
            half = Q[:, :n] + dot(Q[:, n:], K)
            return half[:n] + dot(K.T, half[n:])

        P, acts = closed(K), (stage.k > 0) | now.predicted  # as in `Situation.feedback`
        inward = acts * tightening(system, clearance * jnp.tile(spread(K, cov), 2), bounds.slack)
        saving = acts * jnp.sum((closed(stage.gain) - P) * cov) / 2
        if system.economic:
            variation = economic.variation(system, u, whole[0, n:], diagonal(Q)[n:])
            costates = whole[:, :n] + dot(whole[:, n:], K)
        model = F, d.rows, d.sensitivity, K, hessian, gradient, row_noise, Quu_inverse
        earlier = (P + P.T) / 2, costates, effects[:, :n] + dot(effects[:, n:], K)
        return earlier, Quadratic(*model, inward, acts * saturated, saving, variation)

    given: Any = (
        strided.linearised(system, now, at, point.widths, wide)
        if system.strides
        else _steps(system, now, point)
    )
    rows = at.sd, jnp.broadcast_to(system.backoff, at.sd.shape), point.duals.rows
    plan = jnp.arange(system.horizon), at.schedule.inputs, at.cov[:-1]
    stages = _Stage(given, *plan, *rows, at.schedule.gains, limits(system, point))
    costates = jnp.zeros((2, n)) if system.economic else None
    end = jnp.zeros((n, n)), costates, jnp.zeros((2 * len(system.lower), n))
    return jax.lax.scan(back, end, stages, reverse=True)[1]


def _steps(system: System, now: Situation, point: Point) -> _Step:
    at, index = point.forecast, np.arange(system.horizon)
    z = jnp.concatenate([at.mean[:-1], at.schedule.inputs], axis=1)
    times = now.times, now.later, jnp.asarray(index, float)
    site = Site(z, at.cov[:-1], now.feedback(at.schedule.gains), point.widths, at.mean[1:], *times)
    final = now.end.gradient + apply(now.end.weight, system.error(at.mean[-1], now.end.centre))
    gradient = apply(system.problem.Q, system.error(at.mean[1:], now.references))
    gradient += (index == system.horizon - 1)[:, None] * final
    return _Step(site, gradient, at.effort, at.residual)


def _differentiated(
    system: System, now: Situation, stage: _Stage, P: Array, wide: Array
) -> tuple[Derivatives, Array, Array]:
    """With the Hessian and the gradient of the stage's own cost."""
    step, effort = stage.given, jnp.pad(system.input_root, ((0, 0), (system.n, 0)))
    weight = system.problem.Q + (stage.k == system.horizon - 1) * now.end.weight
    d = derivatives(system, step.site, P + weight, wide, now.probe == 1)
    hessian = dot(d.dynamics.T, dot(weight, d.dynamics)) + gram(d.residual) + gram(effort)
    gradient = apply(d.dynamics.T, step.gradient) + apply(d.residual.T, step.residual)
    gradient += apply(effort.T, step.effort) + float(system.noise_aware) * d.noise_cost
    return d, hessian, gradient + d.cost if system.economic else gradient


def _curvature(
    system: System, d: Derivatives, multipliers: Array, weights: Array, Q: Array, costate: Any
) -> Array:
    """(z, z), the positive part of what Gauss-Newton leaves out for the noise and the active rows."""
    stencil, rows = d.stencil, slice(system.n, system.n + len(multipliers))

    def lagrangian(rises: Sample) -> Array:
        noise = rises.noise_cost + apply(rises.added, weights) / 2
        value = apply(finite(rises.values[:, rows]), multipliers) + system.noise_aware * noise
        if costate is not None:
            value += finite(rises.values[:, -1] + apply(rises.values[:, : system.n], costate))
        return value

    rises = lagrangian(d.rises)
    diagonal_part = jnp.maximum(stencil.curvatures(rises), 0.0)
    if system.problem.declared.memory:  # its many corners would take most of a step's time
        return stencil.in_z(stencil.in_z(diagonal_part * np.eye(len(diagonal_part))).T)
    # The diagonal bounds the mixed terms, so these are sampled only where it is not slight. Each axis
    # is judged with the others free, since one of two motors is stiffer than the pair.
    known = stencil.along(stencil.along(Q + jnp.pad(system.problem.Q, (0, system.m))).T)
    value = when(
        jnp.any(diagonal_part * diagonal(inverse(known)) > system.options.slight_curvature),
        lambda _: stencil.convexity(rises, lagrangian(d.sample(stencil.corners()))),
        diagonal_part * np.eye(len(diagonal_part)),
    )
    return stencil.in_z(stencil.in_z(value).T)
