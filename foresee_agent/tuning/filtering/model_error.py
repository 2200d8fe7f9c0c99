"""Noise that the filter adds to its model, since a policy will lead the system where no model was
checked, and a plan at the edge of what is possible has nothing to spare."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import diagonal, finite
from foresee_agent.models.learned import hidden_states, noise_on_state
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import add_noise
from foresee_agent.tuning.filtering.options import OPTIONS


class WithError(eqx.Module):
    """A model, with a further error of `share` of each state's drift, as a standard deviation. That
    makes violent plans keep slack, and costs gentle ones none. Each state's variance is then widened
    by `excess` times itself."""

    model: Model
    share: np.ndarray
    excess: Any  # at least (n,), or None
    angles: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        moments = self.model(x, u, t)
        n = len(x) - hidden_states(self.model)
        added = (self.share * wrap(moments.mean - x, self.angles)[:n]) ** 2
        if self.excess is not None:
            added += self.excess[:n] * (diagonal(moments.cov)[:n] + added)
        return add_noise(moments, 0.0, noise_on_state(self.model, added))


class Calibration(NamedTuple):
    """How much more a learned model has lately erred than it said. All zero before an episode."""

    excess: Array  # (n,)
    mean: Array  # (n,), predicted for the next step
    variance: Array
    step: Array  # that step's number

    @staticmethod
    def blank(n: int) -> "Calibration":
        zeros: Any = np.zeros
        return Calibration(zeros(n), zeros(n), zeros(n), zeros(()))

    def after(self, error: Array, valid: Array) -> Array:
        """The excess after this error of the prediction, by stochastic approximation."""
        o = OPTIONS
        ratio = jnp.minimum(finite(error**2 / self.variance), o.outlier**2) / o.tolerated
        factor = (1 + self.excess) * (1 + o.calibration_rate * (ratio - 1))
        return jnp.where(valid, jnp.clip(factor - 1, 0.0, o.most_excess), self.excess)


def widened(model: Model, excess: Array) -> Model:
    """`model`, which holds a WithError, with that excess."""

    def is_ours(node: Any) -> bool:
        return isinstance(node, WithError)

    def changed(node: Any) -> Any:
        return dataclasses.replace(node, excess=excess) if is_ours(node) else node

    return jax.tree.map(changed, model, is_leaf=is_ours)
