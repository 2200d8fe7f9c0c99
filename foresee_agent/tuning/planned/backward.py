"""The backward pass: the gains, and each stage's Gauss-Newton model of the expected cost.

Its P is what a unit of covariance costs, through the cost itself and through the margins that it
widens. So the noise costs ½ tr(P Σ(x, u)), whose gradient and curvature join the model (iLQG: Todorov
and Li, 2005), and an active row weighs λβ/sd in the gains (Messerer and Diehl, 2021). The input
bounds restrain the gain, so P is that of the gain in use, and not the Riccati step's minimum.

An economic cost may have no curvature but that of the dynamics, so there the pass also carries the
costate, and adds the positive part of the Lagrangian's Hessian.

A stage is differentiated as the pass reaches it, so that only one stage's points are in memory. With
strides, the steps of a stage share the points about its middle one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, diagonal, dot, finite, gram, inverse, when
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.derivatives import (
    Derivatives,
    Sample,
    Shared,
    Site,
    at_point,
    derivatives,
)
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


class _Stage(NamedTuple):
    site: Site
    k: Array
    gradient: Array  # (n,), of the cost in the next state
    effort: Array
    residual: Array
    sd: Array  # (r,)
    backoff: Array  # (r,), the fixed part
    duals: Array  # (2r,)
    gain: Array  # (m, n)
    limits: Limits


class _Model(NamedTuple):
    """Of one step, without the curvature that Gauss-Newton leaves out."""

    hessian: Array
    gradient: Array
    Q: Array  # (z, z), the Hessian with the cost to go
    row_weights: Array
    whole: Any  # (2, z), of an economic cost: the gradients with the cost to go, as the costates


def backward(
    system: System, now: Situation, point: Point, wide: Array, retune: Array, size: Any = 0.0
) -> Quadratic:
    """The gains stay as they are unless `retune`. `size` is a usual one of the cost."""
    n, aware, stages = system.n, float(system.noise_aware), _stages(system, now, point)
    effort = jnp.pad(system.input_root, ((0, 0), (n, 0)))

    def weight_after(stage: _Stage) -> Array:
        return system.problem.Q + (stage.k == system.horizon - 1) * now.end.weight

    def modelled(stage: _Stage, d: Derivatives, P: Array, costates: Any) -> _Model:
        F, (below, above), whole = d.dynamics, jnp.split(stage.duals, 2), None
        hessian = dot(F.T, dot(weight_after(stage), F)) + gram(d.residual) + gram(effort)
        gradient = apply(F.T, stage.gradient) + apply(d.residual.T, stage.residual)
        gradient += apply(effort.T, stage.effort) + aware * d.noise_cost

        # λβ/sd, which fades where the spread is below the back-off.
        least = system.backoff_share * apply(d.sensitivity, point.move) + stage.backoff
        row_weights = jnp.add(*jnp.split(stage.duals * jnp.maximum(system.beta, 0.0), 2)) * stage.sd
        row_weights /= stage.sd**2 + least**2 + TINY
        Q = hessian + dot(F.T, dot(P, F)) + gram(d.rows, row_weights)
        if system.economic:
            gradient += d.cost
            whole = (
                gradient + dot(costates, F) + np.array([[0], [1]]) * apply(d.rows.T, above - below)
            )
            added = economic.proximal(system, stage.site.z[n:], whole[0, n:], size)
            hessian, Q = hessian + added, Q + added
        return _Model(hessian, gradient, Q, row_weights, whole)

    def sampled(stage: _Stage, P: Array, costates: Any) -> tuple[Derivatives, _Model, Array]:
        d = derivatives(system, stage.site, P + weight_after(stage), wide, now.probe == 1)
        model, (below, above) = modelled(stage, d, P, costates), jnp.split(stage.duals, 2)
        costate = costates[1] + stage.gradient if system.economic else None
        return d, model, _curvature(system, d, above - below, model.row_weights, model.Q, costate)

    def back(later: Any, stage: _Stage) -> tuple[Any, Quadratic]:
        # The costates are those of the cost alone and of the Lagrangian. The effects (2r, n) are
        # the gradients of each bound's active margins.
        P, costates, effects, shared = later
        if system.strides is None:
            d, model, curvature = sampled(stage, P, costates)
        else:
            middle = jnp.asarray(system.strides.middles[system.strides.stage])[stage.k]

            def again(_: Any) -> Any:
                there = jax.tree.map(lambda a: a[middle], stages)
                d, _, curvature = sampled(there, P, costates)
                return Shared.of(there.site.z, d), curvature

            shared = when(jnp.asarray(system.strides.ends)[stage.k], again, shared)
            d, curvature = at_point(system, stage.site, shared[0], wide), shared[1]
            model = modelled(stage, d, P, costates)
        hessian, Q, whole = model.hessian + curvature, model.Q + curvature, model.whole
        F, u, cov, variation = d.dynamics, stage.site.z[n:], stage.site.cov, jnp.zeros(())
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
        parts = F, d.rows, d.sensitivity, K, hessian, model.gradient, aware * d.added, Quu_inverse
        earlier = (P + P.T) / 2, costates, effects[:, :n] + dot(effects[:, n:], K), shared
        return earlier, Quadratic(*parts, inward, acts * saturated, saving, variation)

    costates = jnp.zeros((2, n)) if system.economic else None
    r, z = len(system.lower), n + system.m
    blank = Shared._make(map(jnp.zeros, (z, (n, z), (r, z), z, (z, z))))
    shared = system.strides and (blank, jnp.zeros((z, z)))
    end = jnp.zeros((n, n)), costates, jnp.zeros((2 * r, n)), shared
    return jax.lax.scan(back, end, stages, reverse=True)[1]


def _stages(system: System, now: Situation, point: Point) -> _Stage:
    at, index = point.forecast, np.arange(system.horizon)
    u, K = at.schedule.inputs, at.schedule.gains
    z = jnp.concatenate([at.mean[:-1], u], axis=1)
    times = now.times, now.later, jnp.asarray(index, float)
    site = Site(z, at.cov[:-1], now.feedback(K), point.widths, at.mean[1:], *times)
    final = now.end.gradient + apply(now.end.weight, system.error(at.mean[-1], now.end.centre))
    gradient = apply(system.problem.Q, system.error(at.mean[1:], now.references))
    gradient += (index == system.horizon - 1)[:, None] * final
    rows = at.sd, jnp.broadcast_to(system.backoff, at.sd.shape), point.duals.rows
    inputs = K, limits(system, point)
    return _Stage(site, jnp.asarray(index), gradient, at.effort, at.residual, *rows, *inputs)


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
