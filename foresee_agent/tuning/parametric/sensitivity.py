"""Cheap derivatives of a forecast: the closed loop's Jacobians, chained along its mean path.

They are exact for a linear system and policy with constant noise. Otherwise they leave out how the
model's variance and curvature change along a step. The tuner still judges every step by the true
forecast, so they can cost it progress but not safety.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.policies.base import Context
from foresee_agent.tuning.parametric.forecast import (
    Forecast,
    Loop,
    act,
    applied,
    contexts,
    gain_count,
    stage_at,
    summarise,
)
from foresee_agent.tuning.tuner import Present


def linearised_forecast(
    loop: Loop, z: Array, present: Present, means: Array, covs: Array
) -> Callable[[Array], Forecast]:
    """A function of the coordinates whose derivative at `z` stands in for that of the forecast
    which found these means and covariances."""
    decode, gains = loop.policy.parameters.decode, gain_count(loop.policy)
    context, n = contexts(loop, present.step), loop.problem.n

    def control(z: Array, x: Array, at: Context) -> Array:
        return applied(loop, act(loop, decode(z), present, x, at))

    def jacobians(x: Array, cov: Array, at: Context) -> tuple[Array, Array, Array]:
        def feedback(gain: Array) -> tuple[Array, Array]:
            K = jax.jacfwd(control, 1)(jnp.concatenate([gain, z[gains:]]), x, at)
            return K, K

        by_gain, K = jax.jacfwd(feedback, has_aux=True)(z[:gains])
        xu = jnp.concatenate([x, control(z, x, at)])
        model = jax.jacfwd(lambda v: loop.model(v[:n], v[n:], stage_at(loop, present, at)).mean)(xu)
        B = model[:, n:]
        closed = model[:, :n] + B @ K
        half = jnp.einsum("im,mjg,jk->gik", B, by_gain, cov @ closed.T)
        return closed, B @ jax.jacfwd(control)(z, x, at), half + half.mT

    def chain(derivatives: tuple[Array, Array], step: Any) -> tuple[Any, Any]:
        closed, to_mean, to_cov = step
        derivatives = closed @ derivatives[0] + to_mean, closed @ derivatives[1] @ closed.T + to_cov
        return derivatives, derivatives

    ahead = jax.tree.map(lambda a: a[:-1], (means, covs, context))
    start = jnp.zeros((n, len(z))), jnp.zeros((gains, n, n))
    later = jax.lax.scan(chain, start, jax.vmap(jacobians)(*ahead))[1]
    by_mean, by_cov = (jnp.concatenate([a[None], b]) for a, b in zip(start, later, strict=True))

    def nearby(moved: Array) -> Forecast:
        theta, d = decode(moved), moved - z
        mean, cov = means + by_mean @ d, covs + jnp.einsum("kgij,g->kij", by_cov, d[:gains])

        def statistics(f: Callable[[Array, Array, Context], Array]) -> tuple[Array, Array]:
            def closed(theta: Array, x: Array, at: Context) -> Array:
                return f(x, act(loop, theta, present, x, at), at)

            def variance(gain: Array) -> Array:
                at = decode(jnp.concatenate([z[:gains] + gain, z[gains:]]))
                gradient = jax.vmap(jax.jacfwd(closed, 1), (None, 0, 0))(at, means, context)
                spread = covs + jnp.einsum("kgij,g->kij", by_cov, gain)
                return jnp.sum(gradient @ spread * gradient, axis=-1)

            # Only the gains move a variance, so only they are differentiated.
            zero = jnp.zeros(gains)
            change = jax.jacfwd(variance)(zero) @ d[:gains]
            return jax.vmap(closed, (None, 0, 0))(theta, mean, context), variance(zero) + change

        return summarise(loop, theta, present, mean, cov, statistics)

    return nearby
