"""All that the filter's search is given."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import finite, jacobian, when
from foresee_agent.backends.lanes import across
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.terminal import Terminal
from foresee_agent.tuning.filtering.tightening import Tightening


class FilterSystem(Constrained):
    terminal: Terminal
    tightening: Tightening
    # (n,), 1 / each state's change per step, or 0 if it need not come to rest
    change_scale: np.ndarray
    span: np.ndarray  # (m,), the inputs' ranges
    correction_scale: np.ndarray  # (m,), corrections of these sizes count alike
    dead_band: np.ndarray  # 1 if an input has no derivative at rest, so that secants are needed
    between: int = eqx.field(static=True)  # how many of the rows, the last, are only aims

    @property
    def promised(self) -> np.ndarray:
        """Which rows a plan must keep to count as safe."""
        return np.arange(len(self.lower)) < len(self.lower) - self.between

    @property
    def feedback_beta(self) -> Array:
        """Feedback that a margin counts on must still be there at that margin's quantile."""
        return jnp.max(self.beta * self.bounded, initial=0.0)

    def dynamics(self, x: Array, u: Array, t: Stage, wide: Array) -> Array:
        """(n, z), the Jacobian of a step. Secants stand in where it is missing, or if they are `wide`."""
        n, z = self.n, jnp.concatenate([x, u])

        def following(z: Array) -> Array:
            return self.model(z[:n], z[n:], t).mean

        def secants(F: Array) -> Array:
            across_band = self.dead_band * (np.arange(len(z)) >= n)
            widths = jnp.maximum(OPTIONS.secant, across_band) * self.tightening.move
            ends = z + jnp.concatenate([widths * np.eye(len(z)), -widths * np.eye(len(z))])
            ends = jnp.concatenate([ends[:, :n], jnp.clip(ends[:, n:], *self.bounds)], axis=1)
            rises = self.error(*jnp.split(across(following, ends), 2))
            secant = rises.T / jnp.subtract(*jnp.split(ends, 2)).sum(axis=1)
            F = jnp.where(jnp.isfinite(F), F, np.eye(n, len(z)))
            return jnp.where(jnp.isfinite(secant), secant, F)

        F = jacobian(following, z)
        return finite(when(wide | ~jnp.isfinite(F.sum()), secants, F))


class Situation(NamedTuple):
    """What stays the same through a control step."""

    state: Array
    step: Array
    stages: Stage  # (N + 1,)
    asked: Array  # (m,), inside the bounds
    clearance: Array  # (2r,), the most slack that the state has had
    age: Array  # the steps that have had a plan
    unused: Any = 0.0  # (2, m), of the inputs at their bounds, since an estimated gain may lack it
    adapted: Any = False  # whether the estimator has changed the model or its noise
    # Whether plans may use the slack that is kept for that gain and for feedback. None is safe then.
    relaxed: Any = False
