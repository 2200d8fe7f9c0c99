"""The expansion-compression unscented transform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.prediction.moments import Moments, Points, Step, mix, moments_of, roots
from foresee_agent.prediction.rules import Rule, each, keeps_shape


def successors(step: Step, x: Array) -> Moments:
    """The moments of the next state from each row of `x`."""
    parts = jax.vmap(
        lambda row: Moments(*(jnp.asarray(m, x.dtype) for m in step(row) if m is not None))
    )(x)
    # The points' own spread could hide an indefinite covariance, so it is turned into NaN here.
    sound = jnp.isfinite(roots(jax.lax.stop_gradient(parts))).all(axis=(1, 2))
    return parts._replace(cov=jnp.where(sound[:, None, None], parts.cov, jnp.nan))


def expand(step: Step, points: Points, rule: Rule) -> Points:
    """Replace each point by the sigma points of its successor (the paper's Algorithm 2)."""
    return each(rule, successors(step, points.x), points.weights)


def compress(points: Points, rule: Rule, angles: tuple[int, ...] = ()) -> Points:
    """Replace the points by one set with the same moments (the paper's Algorithm 3)."""
    return rule(moments_of(points, angles))


def advance(parts: Moments, weights: Array, rule: Rule, angles: tuple[int, ...] = ()) -> Moments:
    """The moments that compression would keep of the expanded `parts`, without forming them."""
    return mix(parts, weights, angles, shape=keeps_shape(rule))


def initial(mean: Array, cov: Array, rule: Rule) -> Moments:
    """A Gaussian start, with the moments that `rule` tracks."""
    start = Moments(mean, cov)
    return start.with_shape() if keeps_shape(rule) else start


def along(
    advance: Callable[[Moments, Any], tuple[Moments, tuple[Points, Any]]],
    start: tuple[Array, Array],
    stages: Any,
    rule: Rule,
) -> tuple[Moments, Points, Any]:
    """From a mean and a covariance: the moments and the points at the start and after each of the
    `stages`, and what else each gave. `advance` gives the next moments, its own points and the rest."""

    def step(moments: Moments, stage: Any) -> tuple[Moments, Any]:
        following, (points, rest) = advance(moments, stage)
        return following, ((moments, points), rest)

    last, (earlier, rest) = jax.lax.scan(step, initial(*start, rule), stages)
    end = last, rule(last)
    return *jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, end), rest
