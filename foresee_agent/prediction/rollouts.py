"""Each method of `predict`, as a rollout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.prediction import baselines, ecut, mixture
from foresee_agent.prediction.moments import Moments, Points, Step, mix, moments_of, unwrapped
from foresee_agent.prediction.rules import Rule, Unscented, keeps_shape

Trace = tuple[Moments, list[Points] | None]


class Rollout(NamedTuple):
    step: Step
    horizon: int
    angles: tuple[int, ...]
    keep_points: bool

    def scan(
        self, advance: Callable[..., Any], first: Moments, points: Points, xs: Any = None
    ) -> Trace:
        """`advance(points, x)` gives the next step's moments and points."""

        def body(points: Points, x: Any) -> tuple[Points, Any]:
            moments, points = advance(points, x)
            return points, (moments.with_shape(), points if self.keep_points else None)

        later, kept = jax.lax.scan(body, points, xs, length=self.horizon)[1]
        moments = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b]), first.with_shape(), later
        )
        return moments, [points, *map(Points, *kept)] if self.keep_points else None

    def sigma_points(self, start: Moments, rule: Rule) -> Trace:
        def advance(points: Points, _: None) -> tuple[Moments, Points]:
            moments = ecut.advance(
                ecut.successors(self.step, points.x), points.weights, rule, self.angles
            )
            points = rule(moments)
            # A rule that keeps no shape reports the one that its points have.
            shape = moments if keeps_shape(rule) else moments_of(points)
            return Moments(*moments[:2], *shape[2:]), points

        return self.scan(advance, start, rule(ecut.initial(start.mean, start.cov, rule)))

    def expansion(self, start: Moments, rule: Rule) -> Trace:
        clouds = [rule(ecut.initial(start.mean, start.cov, rule))]
        for _ in range(self.horizon):
            clouds.append(ecut.expand(self.step, clouds[-1], rule))
        steps = [start.with_shape(), *(moments_of(cloud, self.angles) for cloud in clouds[1:])]
        return jax.tree.map(lambda *a: jnp.stack(a), *steps), clouds if self.keep_points else None

    def mixture(self, start: Moments, budget: int) -> Trace:
        def compressed(parts: Moments, weights: Array) -> Points:
            return mixture.compress(mixture.spread_out(parts, weights), budget, self.angles)

        def advance(points: Points, _: None) -> tuple[Moments, Points]:
            parts = ecut.successors(self.step, points.x)
            parts = parts._replace(mean=unwrapped(Points(parts.mean, points.weights), self.angles))
            return mix(parts, points.weights, shape=True), compressed(parts, points.weights)

        count = budget - budget % (len(start.mean) + 1)
        return self.scan(advance, start, compressed(*_copies(start, count)))

    def monte_carlo(self, start: Moments, count: int, seed: Array, sampler: Any) -> Trace:
        keys = jax.random.split(jax.random.key(seed), self.horizon + 1)
        parts, weights = _copies(start, count)
        x = baselines.displace(parts, jax.random.normal(keys[0], parts.mean.shape, weights.dtype))

        def advance(points: Points, key: Array) -> tuple[Moments, Points]:
            points = Points(baselines.monte_carlo(self.step, points.x, key, sampler), weights)
            return moments_of(points, self.angles), points

        return self.scan(advance, start, Points(x, weights), keys[1:])

    def gaussian(self, start: Moments, carry: Callable[[Step, Moments], Moments]) -> Trace:
        def body(moments: Moments, _: None) -> tuple[Moments, Moments]:
            moments = carry(self.step, moments)
            return moments, moments

        later = jax.lax.scan(body, start, length=self.horizon)[1]
        moments = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, later)
        kept = list(map(Points, *jax.vmap(Unscented())(moments))) if self.keep_points else None
        return moments.with_shape(), kept


def _copies(start: Moments, count: int) -> tuple[Moments, Array]:
    parts = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), start)
    return parts, jnp.full(count, 1 / count, start.mean.dtype)
