"""A small elastic QP, differentiable in both modes under jit, vmap and scan.

    minimise  ½ |v - target|²_metric + ½ Σ weightᵢ max(0, rowsᵢ v - limitsᵢ)²

A stiff weight makes a row all but hard. The problem is strictly convex whatever the rows are, so it
always has one solution, and degenerate active sets need no special care.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends import elimination


def _newton(v: Array, metric: Array, target: Array, rows: Array, limits: Array, w: Array) -> Array:
    """The step from v to the minimum with the weights w held on, whichever side v is on."""
    hessian = jnp.diag(metric) + jnp.sum(
        w[:, None, None] * rows[:, :, None] * rows[:, None], axis=0
    )
    excess = jnp.sum(rows * v, axis=1) - limits
    gradient = metric * (v - target) + jnp.sum((w * excess)[:, None] * rows, axis=0)
    return -elimination.solve(hessian, gradient[:, None], pivoting=False)[:, 0]


def _search(
    metric: Array, target: Array, rows: Array, limits: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Newton's method with an exact line search, which ends in finitely many steps."""

    def iterate(state: Any) -> Any:
        v, active, _, count = state
        d = _newton(v, metric, target, rows, limits, weights * active)
        excess, rate = jnp.sum(rows * v, axis=1) - limits, jnp.sum(rows * d, axis=1)

        # The slope along d is piecewise linear. Find the last kink at which it is still negative.
        kinks = jnp.clip(-excess / jnp.where(rate == 0, 1.0, rate), 0.0, 1.0)
        base, curvature = jnp.sum(metric * (v - target) * d), jnp.sum(metric * d * d)
        pressed = jnp.maximum(excess + kinks[:, None] * rate, 0.0)
        falling = base + kinks * curvature + jnp.sum(weights * rate * pressed, axis=1) < 0
        low = jnp.max(jnp.where(falling, kinks, 0.0), initial=0.0)
        high = jnp.min(jnp.where(falling | (kinks <= low), 1.0, kinks), initial=1.0)
        piece = excess + (low + high) / 2 * rate > 0
        w = weights * piece
        length = -(base + jnp.sum(w * rate * excess)) / (curvature + jnp.sum(w * rate**2) + 1e-30)

        # Done when the full step keeps the active set, or moves nothing that can be measured.
        eps = jnp.finfo(v.dtype).eps
        still = jnp.max(jnp.abs(d)) <= eps**0.7 * (1 + jnp.max(jnp.abs(v)))
        done = jnp.all((excess + rate > 0) == active) | still
        v = v + jnp.where(done, 1.0, jnp.clip(length, low, high)) * d
        # Rounding in the line search can leave a row that is about to bind just inactive.
        after = jnp.where(jnp.all(piece == active), excess + high * rate + eps * rate > 0, piece)
        return v, jnp.where(done, active, after), done, count + 1

    def going(state: Any) -> Array:
        return ~state[2] & (state[3] < 20 + 3 * len(limits))

    start = target, jnp.sum(rows * target, axis=1) > limits, jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(going, iterate, start)[:3]


def solve_elastic(
    metric: Float[Array, " d"],
    target: Float[Array, " d"],
    rows: Float[Array, "r d"],
    limits: Float[Array, " r"],
    weights: Float[Array, " r"],
) -> tuple[Array, Array]:
    """The minimiser, and whether the search converged. `metric` is a positive diagonal."""
    absent = jnp.isposinf(limits)
    rows, limits = jnp.where(absent[:, None], 0.0, rows), jnp.where(absent, 1.0, limits)
    v, active, done = _search(*jax.lax.stop_gradient((metric, target, rows, limits, weights)))
    # One more step on the final active set refines v, and carries the implicit derivative.
    v = v + _newton(v, metric, target, rows, limits, weights * active)
    return v, done & jnp.isfinite(v).all()
