"""The backward pass: the gains, and each stage's quadratic model of the expected cost.

Its P is what a unit of covariance costs, through the cost itself and through the margins that it
widens. So ½ tr(P Σ(x, u)) is the price of the noise, whose slope and curvature join the model (iLQG:
Todorov and Li, 2005), and an active row weighs λβ/sd in the gains (Messerer and Diehl, 2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.tuning.planned.algebra import (
    TINY,
    apply,
    diagonal,
    dot,
    finite,
    gram,
    inverse,
)
from foresee_agent.tuning.planned.forecast import Forecast
from foresee_agent.tuning.planned.slopes import Slopes
from foresee_agent.tuning.planned.system import Situation, System

_HEADROOM = 1.0  # the least number of an input's standard deviations between it and its bounds
_LOCKED = 1e6  # an input with this many times its own curvature gives no feedback


class Duals(NamedTuple):
    """The last QP's multipliers, for lower bounds and then upper ones."""

    rows: Array  # (horizon, 2 * rows)
    inputs: Array  # (horizon, 2 * m)


class Quadratic(NamedTuple):
    gains: Array  # (horizon, m, n)
    hessian: Array  # (horizon, z, z)
    gradient: Array  # (horizon, z)
    row_noise: Array  # (horizon, rows, z), the slope of the variance that a stage adds to a row
    ease: Array  # (horizon, m, m), the inverse of the cost to go's curvature in the input
    inset: Array  # (horizon, m), the room that the feedback needs inside the bounds
    saving: Array  # what the new gains save in the expected cost, to first order in the margins


def backward(
    system: System, now: Situation, at: Forecast, slopes: Slopes, duals: Duals, retune: Array
) -> Quadratic:
    """The gains stay as they are unless `retune`."""
    n, H = system.n, system.horizon
    pressure = sum(jnp.split(duals.rows, 2, axis=1))
    least = jnp.maximum(*jnp.split(now.backoff, 2)) + system.backoff
    firmness = pressure * jnp.maximum(system.beta, 0.0) * at.sd / (at.sd**2 + least**2 + TINY)
    lean = jnp.subtract(*jnp.split(duals.rows, 2, axis=1)[::-1])
    last = (np.arange(H) == H - 1)[:, None]
    weights = system.problem.Q + last[..., None] * now.end.weight
    final = now.end.slope + apply(now.end.weight, system.error(at.mean[-1], now.end.centre))
    pulls = apply(system.problem.Q, system.error(at.mean[1:], now.references)) + last * final
    F, effort = slopes.dynamics, jnp.pad(system.input_root, ((0, 0), (n, 0)))
    hessian = dot(F.mT, dot(weights, F)) + gram(slopes.residual) + gram(effort)
    gradient = apply(F.mT, pulls) + apply(slopes.residual.mT, at.residual)
    gradient += apply(effort.T, at.effort)

    u, (lower, upper) = at.schedule.inputs, system.bounds
    room = jnp.minimum(u - lower, upper - u)
    pressed = finite(duals.inputs / (jnp.concatenate([u - lower, upper - u], axis=1) + TINY))
    pressed = jnp.add(*jnp.split(pressed, 2, axis=1))

    def back(P: Array, stage: Any) -> tuple[Array, Any]:
        s, weight, hessian, firm, lean, cov, old, room, pressed, fed = stage
        ahead = P + weight + gram(s.residual_ahead)
        price = jnp.sum(s.noise * ahead, axis=(1, 2)) / 2
        through_rows = jnp.sum(s.noise * gram(s.rows_ahead, firm), axis=(1, 2)) + firm @ s.variances
        bent = lean @ s.values + system.noise_aware * (price + through_rows / 2)
        hessian = hessian + s.stencil.convexity(bent)
        W = hessian + dot(s.dynamics.T, dot(P, s.dynamics)) + gram(s.rows, firm)

        # Feedback is held to what the input's bounds leave room for. Clipping an input that works
        # against another upsets their balance, so then every sigma point must have room.
        ease, reaction = inverse(W[n:, n:]), W[n:, :n] * system.seen
        own = 1 / (diagonal(ease) + TINY)
        clearance = max(n, 3) ** 0.5 * jnp.clip(1 - own / (diagonal(W)[n:] + TINY), 0.0, 1.0)
        # Feedback that a margin counts on must still be there at that margin's quantile.
        clearance = jnp.maximum(clearance, system.beta * system.bounded.any())
        headroom = jnp.maximum(clearance, _HEADROOM)

        def spread(K: Array) -> Array:
            return jnp.sqrt(jnp.maximum(jnp.sum(dot(K, cov) * K, axis=1), 0.0))

        excess = headroom * spread(dot(ease, reaction)) / (room + TINY) - 1
        restraint = jnp.minimum(
            own * jnp.maximum(excess, 0.0) + pressed * headroom**2, _LOCKED * own
        )
        K = -dot(inverse(W[n:, n:] + restraint * np.eye(system.m)), reaction)
        K = jnp.where(retune, K, old) if system.tuned_gains else now.end.gain * (room > 0)[:, None]

        def closed(K: Array) -> Array:
            lift = jnp.concatenate([np.eye(n), K])
            return dot(lift.T, dot(W, lift))

        P, inset = closed(K), fed * jnp.minimum(clearance * spread(K), room)
        saving = fed * jnp.sum((closed(old) - P) * cov) / 2
        return (P + P.T) / 2, (K, hessian, s.stencil.slope(price), ease, inset, saving)

    fed = np.arange(H) > 0
    stages = (
        slopes,
        weights,
        hessian,
        firmness,
        lean,
        at.cov[:-1],
        at.schedule.gains,
        room,
        pressed,
        fed,
    )
    gains, hessian, by_noise, ease, inset, saving = jax.lax.scan(
        back, jnp.zeros((n, n)), stages, reverse=True
    )[1]

    def row_noise(s: Slopes) -> Array:
        by_z = s.stencil.slope(jnp.moveaxis(s.noise, 0, -1))
        half = dot(s.rows_ahead, by_z.reshape(n, -1)).reshape(len(s.rows), *by_z.shape[1:])
        through = jnp.sum(half * s.rows_ahead[..., None], axis=1)
        return finite(through + s.stencil.slope(s.variances))

    aware = float(system.noise_aware)
    return Quadratic(
        gains,
        hessian,
        gradient + aware * by_noise,
        aware * jax.vmap(row_noise)(slopes),
        ease,
        inset,
        saving.sum(),
    )
