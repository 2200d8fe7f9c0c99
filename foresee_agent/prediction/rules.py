"""Sigma-point rules: a few weighted points with given moments."""

from dataclasses import dataclass
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.captured import captured
from foresee_agent.config.choices import chosen
from foresee_agent.config.plugins import load_object
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.prediction.moments import Moments, Points, inside, root


class Rule(Protocol):
    """Turns moments into points. A true `keeps_shape` attribute asks for all four moments."""

    def __call__(self, moments: Moments) -> Points: ...


def keeps_shape(rule: Rule) -> bool:
    return getattr(rule, "keeps_shape", False)


@dataclass(frozen=True)
class Unscented:
    """The paper's Algorithm 1: the mean, and the mean ± the columns of a root of (n + k) cov.

    By default k = max(3 - n, 0): as near to a Gaussian's kurtosis as no negative weight allows.
    """

    k: float | None = None

    def centre_weight(self, n: int) -> float:
        """k, against ½ for each other point."""
        return max(3 - n, 0) if self.k is None else self.k

    def __call__(self, moments: Moments) -> Points:
        n = moments.mean.shape[0]
        k = self.centre_weight(n)
        if not n + k > 0:
            raise ConfigError(f"expected more than {-n} for {n} states, got {k}", "k")
        columns = (n + k) ** 0.5 * root(moments.mean, moments.cov).T
        x = moments.mean + jnp.concatenate([jnp.zeros_like(columns[:1]), columns, -columns])
        weights = np.r_[k, np.full(2 * n, 0.5)] / (n + k)
        return Points(x, jnp.asarray(weights, x.dtype))


@dataclass(frozen=True)
class Generalised:
    """The generalised UT (Ebeigbe et al., arXiv 2104.01958), which also keeps each axis's shape.

    Correlation can ask for a shape that no three points on a line have. The nearest one that they
    have is then used; mean and covariance stay exact.
    """

    keeps_shape = True

    def __call__(self, moments: Moments) -> Points:
        mean, cov, third, fourth = moments.with_shape()
        columns = root(mean, cov)
        sd = jnp.sqrt(jnp.sum(columns**2, axis=1))
        # An axis without spread has no shape; it gets a Gaussian's.
        flat = jnp.diagonal(cov) < 0.5 * sd**2
        skewness = jnp.where(flat, 0.0, third / sd / sd**2)
        kurtosis = jnp.where(flat, 3.0, fourth / sd**2 / sd**2)
        unit = columns / sd[:, None]
        ceiling = 10 * jnp.maximum(kurtosis, 3.0)

        # Forward substitution by hand, so that later axes make up for what earlier ones gave up.
        s, k = jnp.zeros_like(mean), jnp.zeros_like(mean)
        for i in range(len(mean)):
            pivot = jnp.maximum(unit[i, i], 1e-3)
            limit = jnp.sqrt(ceiling[i] - 1)
            s_i = jnp.clip((skewness[i] - unit[i] ** 3 @ s) / pivot**3, -limit, limit)
            k_i = jnp.clip((kurtosis[i] - unit[i] ** 4 @ k) / pivot**4, s_i**2 + 1, ceiling[i])
            s, k = s.at[i].set(s_i), k.at[i].set(k_i)

        u = (jnp.sqrt(4 * k - 3 * s**2) - s) / 2
        v = u + s
        x = mean + jnp.concatenate([jnp.zeros_like(mean)[None], -(columns * u).T, (columns * v).T])
        sides = jnp.concatenate([1 / (u * (u + v)), 1 / (v * (u + v))])
        return Points(x, jnp.concatenate([1 - sides.sum(keepdims=True), sides]))


class _Inside(eqx.Module):
    rule: Rule
    domain: Any

    @property
    def keeps_shape(self) -> bool:
        return keeps_shape(self.rule)

    def __call__(self, moments: Moments) -> Points:
        x, weights = self.rule(moments)
        return Points(inside(x, self.domain), weights)


def within_domain(rule: Rule, domain: Any) -> Rule:
    """With every point moved into the `domain` (lower, upper), if there is one."""
    return rule if domain is None else _Inside(rule, domain)


def has_idle_centre(rule: Rule, n: int) -> bool:
    """Whether the first point's weight is always zero."""
    return isinstance(rule, Unscented) and rule.centre_weight(n) == 0


RULES: dict[str, Rule] = {"ut": Unscented(), "genut": Generalised()}


def find_rule(name: str) -> Rule:
    if ":" in name:
        return load_object(name, "sigma_points")
    if (name := chosen(name, RULES)) not in RULES:
        raise ConfigError(unknown("rule", name, RULES), "sigma_points")
    return RULES[name]


def each(rule: Rule, parts: Moments, weights: jax.Array) -> Points:
    """The points of every part of a mixture, weighted by their part: the paper's Algorithm 2."""
    points = jax.vmap(rule)(parts)
    n = parts.mean.shape[-1]
    return Points(points.x.reshape(-1, n), (weights[:, None] * points.weights).ravel())


def held_rule(rule: Rule | str) -> Rule:
    """The rule of that name, or a user's own with the values that it captures now."""
    return find_rule(rule) if isinstance(rule, str) else captured(rule, "keeps_shape")
