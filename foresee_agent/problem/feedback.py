"""Output feedback, as an ordinary Problem over the estimate.

A plan's feedback acts on the estimate, which moves by the filter's corrections. The true state is the
estimate plus an error that is uncorrelated with it, so a constraint sees the sum of both spreads.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, diagonal
from foresee_agent.prediction.moments import Moments, safe_sqrt
from foresee_agent.problem.stage import Errors, Stage


class Feedback(eqx.Module):
    """Places a stage's Errors in the state."""

    places: tuple[int, ...] = eqx.field(static=True)  # of the estimated entries in the state
    n: int = eqx.field(static=True)

    def no_errors(self, stages: int) -> Errors:
        s = len(self.places)
        return Errors._make(np.zeros((stages, *shape)) for shape in ((s, s), (s,), (s,), (s, s)))

    def moments(self, following: Moments, t: Any) -> Moments:
        """From the model's moments of the next state to those of the next estimate.

        Where the model has more noise than the corrections were computed for, all of the excess
        moves the estimate. Where it has less, they shrink in proportion.
        """
        if (errors := Stage.of(t).errors) is None:
            return following
        correction = self._placed(self._placed(errors.correction).T)
        expected, rest, noise = *map(self._placed, errors[1:3]), diagonal(following.cov)
        share = safe_sqrt(jnp.minimum((noise + rest + TINY) / (expected + rest + TINY), 1.0))
        excess = safe_sqrt(jnp.maximum(noise - expected, 0.0) / (noise + TINY))
        cov = correction * share * share[:, None] + following.cov * excess * excess[:, None]
        return Moments(following.mean, cov)

    def error_root(self, t: Any) -> Any:
        """(n, s)."""
        errors = Stage.of(t).errors
        return np.zeros((self.n, 0)) if errors is None else self._placed(errors.root)

    def spread(self, function: Callable[[Array], Array], x: Array, t: Any) -> tuple[Array, Array]:
        """What the estimate's error adds to the mean and to the variance of `function`.

        By central differences at √3 standard deviations (Nørgaard, Poulsen and Ravn, 2000).
        """
        steps, centre = 3**0.5 * self.error_root(t).T, function(x)
        above, below = (jax.vmap(function)(x + way * steps) - centre for way in (1, -1))
        first, second = (
            jnp.where(jnp.isfinite(centre), d, 0.0) for d in (above - below, above + below)
        )
        return second.sum(0) / 6, (first**2).sum(0) / 12 + (second**2).sum(0) / 18

    def _placed(self, rows: Any) -> Any:
        """With a row for each entry of the state."""
        index = np.full(self.n, len(self.places))
        index[list(self.places)] = np.arange(len(self.places))
        return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])[index]
