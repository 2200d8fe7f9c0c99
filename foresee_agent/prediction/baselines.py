"""The rivals of EC-UT: Monte Carlo, and two ways to carry one Gaussian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.prediction.ecut import successors
from foresee_agent.prediction.moments import Moments, Step, roots

# Draws the next state, given a random key and the state.
Sampler = Callable[[Array, Array], Array]


def displace(parts: Moments, normals: Array) -> Array:
    """Each part's mean, moved by its root times that row of standard `normals`."""
    return parts.mean + jnp.sum(roots(parts) * normals[..., None, :], axis=-1)


def monte_carlo(step: Step, x: Array, key: Array, sampler: Sampler | None) -> Array:
    """One successor for each row of x: the sampler's, or else a Gaussian one."""
    if sampler is not None:
        return jax.vmap(sampler)(jax.random.split(key, len(x)), x)
    return displace(successors(step, x), jax.random.normal(key, x.shape, x.dtype))


def mean_only(step: Step, moments: Moments) -> Moments:
    """The paper's "successive Gaussian": the model at the mean, forgetting the spread so far."""
    parts = successors(step, moments.mean[None])
    return Moments(parts.mean[0], parts.cov[0])


def linearised(step: Step, moments: Moments) -> Moments:
    """The model at the mean, with the spread so far carried through its Jacobian."""
    jacobian = jax.jacfwd(lambda x: jnp.asarray(step(x)[0]))(moments.mean)
    mean, cov = mean_only(step, moments)[:2]
    return Moments(mean, cov + jacobian @ moments.cov @ jacobian.T)
