"""A filter's vector (s, θ): where it starts, and the limits that it keeps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import diagonal
from foresee_agent.estimation.deviations import Deviations
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.prediction.moments import wrap

_NEW_CONSTANT = 0.25  # of its declared variance, for one that has changed once
# An input is steady if it has changed by less than this share of its distance from the trim, or has
# just left a long rest at the trim.
_STEADY = 0.1
_DECLARED_RANGE = 3.0  # standard deviations; beyond them, a constant no longer explains a deviation


class Vector(eqx.Module):
    start: Gaussian  # of s, before the first observation
    deviations: Deviations | None
    uncertain: tuple[int, ...] = eqx.field(static=True)  # as in a Plant

    @property
    def declared(self) -> int:
        """The length of s."""
        return len(self.start.mean)

    @property
    def size(self) -> int:
        return self.declared + (self.deviations.size if self.deviations else 0)

    @property
    def first(self) -> Gaussian:
        """With no deviation, for certain."""
        return Gaussian(*(jnp.pad(part, (0, self.size - self.declared)) for part in self.start))

    def free(self, plant: Plant, mean: Array, told: Array) -> Array:
        """Which constants and which entries of θ may explain a deviation. The user's own constants come
        first, while they are estimated and within their declared range."""
        if self.deviations is None:
            return jnp.zeros(0)
        constants, covered = slice(plant.modelled, plant.size), self.deviations.covered
        variances, moved = diagonal(self.start.cov)[constants], (mean - self.first.mean)[constants]
        free = jnp.isnan(told)
        serve = free.any() & jnp.all(~free | (moved**2 <= _DECLARED_RANGE**2 * variances))
        taps = np.ones(self.deviations.size - len(covered))
        return jnp.concatenate([free, 1 - serve * covered, taps])

    def reopened(self, plant: Plant, cov: Array, free: Array) -> Array:
        """What to add to `cov`, for parameters that may have changed."""
        assert self.deviations is not None
        constants = _NEW_CONSTANT * diagonal(self.start.cov)[plant.modelled :]
        wanted = jnp.concatenate([constants, self.deviations.variances]) * free
        lacking = jnp.maximum(wanted - diagonal(cov)[plant.modelled :], 0.0) * (wanted > 0)
        return jnp.pad(lacking, (plant.modelled, 0)) * np.eye(self.size)

    def confounded(self, cov: Array, inputs: Array) -> Array:
        """The gains that have never been estimated and whose error would now look like an offset, with
        the offsets. A wrong gain would do the opposite when the input turns."""
        assert self.deviations is not None
        moved, r = inputs - self.deviations.trim, self.deviations.offsets
        u, earlier = moved[-1], jnp.abs(moved[:-1]).max(axis=0)
        gains = jnp.minimum(jnp.abs(u - moved[-2]), earlier) < _STEADY * jnp.abs(u)
        gains &= diagonal(cov)[self.declared + r :][: len(u)] == 0
        chosen = jnp.concatenate([np.zeros(self.declared, bool), jnp.full(r, gains.any()), gains])
        return jnp.pad(chosen, (0, self.size - len(chosen)))

    def restarted(self, plant: Plant, s: Gaussian, state: Gaussian | None = None) -> Gaussian:
        """With the model's `state`, or else with that of the start. The parameters stay."""
        size = plant.modelled
        mean, cov = state or (self.start.mean[:size], self.start.cov[:size, :size])
        rest = np.arange(self.size) >= size
        cov = s.cov * (rest & rest[:, None]) + jnp.pad(cov, (0, self.size - size))
        return Gaussian(jnp.concatenate([mean, s.mean[size:]]), cov)

    def read(self, plant: Plant, s: Gaussian, y: Array, V: np.ndarray, exact: bool) -> Gaussian:
        """For a y that is the state, or NaN: with y's own turns of each angle, and with y itself where
        it has no noise."""
        x, rest = s.mean[: plant.n], np.arange(self.size) >= plant.modelled
        turned = x + (y - x - wrap(y - x, plant.angles))
        x = jnp.where(jnp.isnan(y), x, jnp.where(diagonal(V) == 0, y, turned))
        cov = s.cov * (rest & rest[:, None] | jnp.isnan(y).any()) if exact else s.cov
        return Gaussian(jnp.concatenate([x, s.mean[plant.n :]]), cov)

    def bounded(self, plant: Plant, s: Gaussian, forgetting: Array) -> Gaussian:
        """Inside the domain and the range of the gains. The constants' variance moves back toward the
        declared one by the share `forgetting`."""
        x, rest, theta = jnp.split(s.mean, [plant.n, plant.size])
        theta = theta if self.deviations is None else self.deviations.bounded(theta)
        mean = jnp.concatenate([plant.problem.inside(x), rest, theta])
        if plant.size == plant.modelled:
            return Gaussian(mean, s.cov)
        lost = (diagonal(self.start.cov) - diagonal(s.cov)[: plant.size])[plant.modelled :]
        added = jnp.pad(forgetting * jnp.maximum(lost, 0.0), (plant.modelled, len(theta)))
        return Gaussian(mean, s.cov + added * np.eye(self.size))

    def pinned(self, plant: Plant, s: Gaussian, told: Array) -> Gaussian:
        """With the constants that are `told` at those values, and at their declared spread."""
        if plant.size == plant.modelled:
            return s
        values = jnp.pad(told, (plant.modelled, self.size - plant.size), constant_values=jnp.nan)
        free = jnp.isnan(values)
        cov = s.cov * (free & free[:, None]) + self.first.cov * ~(free | free[:, None])
        return Gaussian(jnp.where(free, s.mean, values), cov)
