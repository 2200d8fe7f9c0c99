"""Whether the observations of a state follow the inputs.

A caller may plot the policy by passing a grid of states, or unrelated ones. Those are no run of a plant,
and nothing may be concluded from them. A grid is predicted best by extrapolation, and unrelated states
by their mean. So the model must beat both for a few steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import choose
from foresee_agent.prediction.moments import wrap

_STEPS = 4.0  # the ends of a grid's rows can mislead for two
_MEAN_RATE, _SQUARE_RATE = 0.05, 0.1  # of the running mean, and of the running squares
_EXACT = 1e-2  # of the declared variance. A plant at rest beats nothing, but is predicted so well
_BETTER = 4.0  # the factor by which the model's squared errors must be below the mean's


class Following(NamedTuple):
    """All zero before an episode."""

    evidence: Float[Array, ""]  # in steps
    count: Float[Array, ""]  # of the observations in a row, up to 2
    last: Float[Array, " n"]
    change: Float[Array, " n"]  # in the last step
    distance: Float[Array, " n"]  # of the last from the running mean
    squares: Float[Array, "2 n"]  # of the mean's errors and of the model's

    @property
    def established(self) -> Array:
        """It then stays so."""
        return self.evidence >= _STEPS

    def missed(self, y: Array, angles: tuple[int, ...]) -> Array:
        """The error of extrapolation."""
        return wrap(y - self.last - self.change, angles)

    def after(
        self, y: Array, errors: tuple[Array, Array, Array], follows: Array, angles: tuple[int, ...]
    ) -> "Following":
        """`errors` are the model's error, the variance that it declares, and whether it has adapted."""
        residual, noise, adapted = errors
        change, count = wrap(y - self.last, angles) * follows, self.count * follows
        distance = (1 - _MEAN_RATE) * self.distance + change
        both = jnp.stack([distance, residual * follows])
        squares = self.squares + _SQUARE_RATE * (both**2 - self.squares)
        of_mean = jnp.log((squares[0] + 2 * _BETTER * noise) / (_BETTER * squares[1] + noise)).sum()
        of_grid = jnp.log((self.missed(y, angles) ** 2 + noise) / (residual**2 + noise)).sum()
        gained = jnp.where(of_mean > 0, jnp.minimum(of_grid, 1.0), -1.0)
        gained = jnp.where(~adapted & jnp.all(residual**2 <= _EXACT * noise), 1.0, gained)
        evidence = jnp.fmax(self.evidence + gained * (count >= 2), 0.0)
        new = Following(evidence, jnp.minimum(count + 1, 2.0), y, change, distance, squares)
        return choose(self.established, self, new)
