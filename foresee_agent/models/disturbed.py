"""A model, with what the estimator has found that it lacks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import finite
from foresee_agent.backends.packed import zeros
from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem, add_noise

# An offset against a limit makes a dead zone. It keeps this slope, so that a search finds its way out.
_DEAD_ZONE_SLOPE = 0.01


class Disturbance(NamedTuple):
    """The plant gets (1 + gain_error) u + input, and `state` is added to its next state. All zero
    for a plant that is as declared."""

    gain_error: Float[Array, " m"]
    input: Float[Array, " m"]
    state: Float[Array, " n"]
    cancelling: Float[Array, " m"]  # the steady change of input that best undoes `state`
    noise: Float[Array, "n+q n+q"] | None = None  # None where the plan's Errors have it

    @staticmethod
    def none(problem: Problem, noise: Any) -> "Disturbance":
        """But for the `noise`."""
        return Disturbance._make([*zeros(problem.m, problem.m, problem.n, problem.m), noise])

    def weakened(self, share: Array, u: Array) -> "Disturbance":
        """With this `share` of a gain above 1 taken for an offset that does the same at u. That one
        hinders braking, where the gain would help it."""
        moved = share * jnp.maximum(self.gain_error, 0.0)
        return self._replace(gain_error=self.gain_error - moved, input=self.input + moved * u)

    def trim(self, declared: Array) -> Array:
        """The input that does what the `declared` one was meant to."""
        return (declared + self.cancelling - self.input) / (1 + self.gain_error)


class Adaptation(NamedTuple):
    """What a safety filter needs beside the Disturbance."""

    begun: Any  # whether the estimator has left the declared model, or may be about to
    sd_at_bounds: Float[Array, "2 m"]  # of each input's effect, in its own units


def within(received: Array, sent: Array, limits: Any) -> Array:
    """The `received` input, no further beyond the model's `limits` than the one that was `sent`."""
    lower, upper = limits
    inside = jnp.clip(sent, lower, upper)
    least = jnp.minimum(lower, sent) + _DEAD_ZONE_SLOPE * finite(inside - lower)
    most = jnp.maximum(upper, sent) + _DEAD_ZONE_SLOPE * finite(inside - upper)
    received = jnp.where((received < least) & (received < sent), least, received)
    return jnp.where((received > most) & (received > sent), most, received)


class Disturbed(eqx.Module):
    model: Model
    disturbance: Disturbance
    limits: Any  # (2, m), of the inputs for which the model is defined

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        d = self.disturbance
        moments = self.model(x, within(u + d.gain_error * u + d.input, u, self.limits), t)
        shift = jnp.pad(d.state, (0, len(x) - len(d.state)))
        if d.noise is None:
            return moments._replace(mean=moments.mean + shift)
        noisier, n = add_noise(moments, shift, d.noise), len(d.state)
        if n == len(x):
            return noisier
        # In blocks, so that compiled code which reads only the first computes no other.
        parts = slice(n), slice(n, None)
        blocks = [[moments.cov[i, j] + d.noise[i, j] for j in parts] for i in parts]
        return noisier._replace(cov=jnp.block(blocks))
