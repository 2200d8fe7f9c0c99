"""A model and its chance constraints, as the planned tuner and the safety filter are given them."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import dot
from foresee_agent.config.constraint_specs import Box
from foresee_agent.policies.planned import Schedule
from foresee_agent.prediction.moments import wrap
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.constraints import Firm, Linear
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem, with_error
from foresee_agent.problem.rows import capped, far, row_moments
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.grid import Grid
from foresee_agent.tuning.tuner import Present

C = TypeVar("C", bound="Constrained")


class Constrained(eqx.Module):
    """In step k, the rows of the state are about xₖ₊₁, and the others about (xₖ, uₖ)."""

    problem: Problem
    model: Model
    rule: Rule
    lower: np.ndarray  # (r,)
    upper: np.ndarray
    beta: np.ndarray  # one number, or (2r,)
    tolerance: np.ndarray
    first_iterations: np.ndarray
    iterations: np.ndarray
    conic: bool = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    unscented: bool = eqx.field(static=True, default=True, kw_only=True)  # else it is linearised
    # (n, s), if all of the noise enters through the first s states. The model's covariance is then
    # G Σ Gᵀ with Σ theirs, so only Σ is needed at each point.
    noise_gain: Any = eqx.field(default=None, kw_only=True)

    def noise(self, cov: Array) -> Array:
        """Σ, from the model's covariance."""
        if self.noise_gain is None:
            return cov
        return cov[: self.noise_gain.shape[1], : self.noise_gain.shape[1]]

    def in_noise(self, gradients: Array) -> Array:
        """Gradients in the next state, as gradients in the noise."""
        return gradients if self.noise_gain is None else dot(gradients, self.noise_gain)

    def posed(self: C, model: Model, now: Present) -> C:
        """For one control step."""
        problem = with_error(self.problem, now.cov)
        beta: Any = self.beta if now.beta is None else now.beta
        return dataclasses.replace(self, problem=problem, model=model, beta=beta)

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def m(self) -> int:
        return self.problem.m

    def error(self, x: Array, other: Array) -> Array:
        return wrap(x - other, self.problem.angles)

    @property
    def bounds(self) -> Box:
        return self.problem.input_bounds

    @property
    def on_state(self) -> np.ndarray:
        """Which rows are of the state alone."""
        return np.array([c.on == "state" for c in self.problem.constraints for _ in c.lower], bool)

    def _sides(self, values: list[Any], xp: Any) -> Any:
        """For each bound, its constraint's value."""
        pairs = zip(values, self.problem.constraints, strict=True)
        rows = [value for value, c in pairs for _ in c.lower]
        return xp.tile(xp.array(rows or np.zeros(0, bool)), 2)

    def state_rows(self, x: Array, t: Stage) -> Array:
        """The rows of the state, and zero for the others."""
        parts = [
            capped(c, c.values(x, t)) if c.on == "state" else jnp.zeros(len(c.lower))
            for c in self.problem.constraints
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def stage_rows(self, x: Array, u: Array, t: Stage) -> tuple[Array, Array]:
        """The mean and variance of the other rows, and zero for those of the state."""
        if self.on_state.all():
            return jnp.zeros(len(self.lower)), jnp.zeros(len(self.lower))
        mean, variance = row_moments(self.problem, self.model, x, u, t)
        return jnp.where(self.on_state, 0.0, mean), jnp.where(self.on_state, 0.0, variance)

    @property
    def state_matrix(self) -> Array | None:
        """(r, n), if `state_rows` is the product with it."""
        blocks = [jnp.zeros((0, self.n))]
        for c in self.problem.constraints:
            if c.on != "state":
                blocks.append(jnp.zeros((len(c.lower), self.n)))
            elif isinstance(c.function, Linear):
                blocks.append(jnp.asarray(c.function.matrix))
            else:
                return None
        return jnp.concatenate(blocks)

    @property
    def priority(self) -> np.ndarray:
        """(2r,), a factor on each row's largest penalty weight."""
        weights = [c.WEIGHT if isinstance(c, Firm) else 1.0 for c in self.problem.constraints]
        return self._sides(weights, np)

    def first_input(self, plan: Schedule, x: Array, usable: Any, otherwise: Any) -> Array:
        """The plan's first input with its feedback at x, if that is `usable` and finite."""
        u = jax.tree.map(lambda a: a[0], plan).act(x, self.bounds, self.problem.angles)
        return jnp.where(jnp.isfinite(u).all() & usable, u, otherwise)

    def input_slack(self, inputs: Array) -> Array:
        """(stages, 2m), to the lower and then the upper bounds."""
        return jnp.concatenate([inputs - self.bounds[0], self.bounds[1] - inputs], axis=1)

    @property
    def seen(self) -> np.ndarray:
        """Which states a feedback can see."""
        return np.arange(self.n) < self.n - self.problem.declared.hidden

    def slack(self, values: Array) -> Array:
        """(2r,) or (H, 2r), from the values to their bounds, and zero where there is none."""
        slack = jnp.concatenate([values - self.lower, self.upper - values], -1)
        at_end = self._sides([c.at_end for c in self.problem.constraints], np)
        if at_end.any() and slack.ndim == 2:
            slack = jnp.where(
                at_end & (np.arange(len(slack)) < len(slack) - 1)[:, None], far(), slack
            )
        return jnp.where(self.bounded, slack, 0.0)

    @property
    def half_width(self) -> Array:
        """(2r,), half of the distance between a row's two bounds."""
        return jnp.tile(self.upper - self.lower, 2) / 2

    @property
    def bounded(self) -> Array:
        return jnp.isfinite(jnp.concatenate([self.lower, self.upper]))
