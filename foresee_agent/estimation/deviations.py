"""How a plant may deviate from its model, as a vector θ in which the deviation is linear.

With u₀ the trim and uⱼ the input of j steps before, the model is given

    u + g (u - u₀) + Σⱼ wⱼ (uⱼ - u) + an offset,

and a further offset is added to its next state. θ is (the offsets, g, w). All inputs share w: a delay of
two steps is w₂ = 1, and a lag is a w that decays.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, dot, finite
from foresee_agent.models.disturbed import Disturbance

HISTORY = 12  # inputs before the present one
_LAGS = np.arange(1, HISTORY + 1)
# Each row weighs the earlier inputs for one wⱼ. The last stands for all that is five steps late or more.
_TAIL = (_LAGS > 4) * 0.7**_LAGS
_TAPS = np.vstack([np.eye(4, HISTORY), _TAIL / _TAIL.sum()])
_STEPS = _TAPS @ _LAGS
_TAP_SD = np.array([0.4, 0.4, 0.3, 0.2, 0.15])  # a short delay is likelier than a long one
_OFFSET_SD = 0.03  # of an input's range; a larger offset is found as a drift or as an outlier
_GAIN_SD = 0.3  # of a gain that was taken from a data sheet or a rough model
_GAINS = 0.25, 4.0  # a loop that is tuned for a gain beyond these is too easily unstable
_MOST_DELAY = 8.0  # steps
_SIGNIFICANT = 2.0  # standard deviations of the mean delay, below which none is predicted across


class Found(NamedTuple):
    """θ in a user's terms, or its standard deviations."""

    input: Any  # (m,), the offset at the trim
    state: Any  # (n,)
    gain_error: Any  # (m,)
    delay: Any  # the mean, in steps


class Deviations(eqx.Module):
    # (m + n, r): a large value of each offset. Together they are observable, and explain any steady reading.
    directions: np.ndarray
    trim: np.ndarray  # (m,)
    limits: np.ndarray  # (2, m), as in a Disturbed
    cancelling: np.ndarray  # (m, n), from an offset of the state to the input that best undoes it
    movable: np.ndarray  # (m,), 0 for an input that is pinned
    # (r + m,), 1 for an offset or a gain that an uncertain constant stands for already.
    covered: np.ndarray
    actuator: np.ndarray  # 1 if g and w are estimated, and 0 if a memory has learned the actuator

    @property
    def offsets(self) -> int:
        return self.directions.shape[1]

    @property
    def size(self) -> int:
        return self.offsets + len(self.trim) + len(_TAPS)

    @property
    def variances(self) -> Array:
        """Of θ, before any evidence."""
        offsets = np.full(self.offsets, _OFFSET_SD**2)
        actuator = jnp.concatenate([_GAIN_SD**2 * self.movable, _TAP_SD**2])
        return jnp.concatenate([offsets, self.actuator * actuator])

    def regressors(self, inputs: Array) -> Array:
        """(m + n, θ), from θ to the change of the input and of the next state. `inputs` has the
        HISTORY and then the present one."""
        u, n = inputs[-1], len(self.directions) - len(self.trim)
        actuator = (u - self.trim) * np.eye(len(u)), dot(_TAPS[:, ::-1], inputs[:-1] - u).T
        return jnp.hstack([self.directions, jnp.pad(jnp.hstack(actuator), ((0, n), (0, 0)))])

    def bounded(self, theta: Array) -> Array:
        offsets, g, w = self._parts(theta)
        return jnp.concatenate([offsets, jnp.clip(g, _GAINS[0] - 1, _GAINS[1] - 1), w])

    def found(self, theta: Any) -> Found:
        (offsets, g, w), m = self._parts(theta), len(self.trim)
        entering = self.directions @ offsets
        return Found(entering[:m], entering[m:], g, w @ _STEPS / self._gain(g))

    def spread(self, theta: Any, cov: Any) -> Found:
        (offsets, g, w), m = self._parts(np.arange(self.size)), len(self.trim)
        entering = (self.directions @ cov[: len(offsets), : len(offsets)] * self.directions).sum(1)
        delay = _STEPS @ cov[w[0] :, w[0] :] @ _STEPS / self._gain(self._parts(theta)[1]) ** 2
        variances = entering[:m], entering[m:], cov[g, g], delay
        return Found(*(abs(variance) ** 0.5 for variance in variances))

    def disturbance(self, theta: Array) -> Disturbance:
        offset, state, g, _ = self.found(theta)
        return Disturbance(g, offset - g * self.trim, state, self.cancelling @ state)

    def untried(self, inputs: Array) -> Array:
        """(m,), 1 if the `inputs` are all on one side of the trim, and 0 if they reach as far on both."""
        reach = jnp.stack([inputs.max(axis=0) - self.trim, self.trim - inputs.min(axis=0)])
        return 1 - finite(jnp.maximum(reach.min(axis=0), 0.0) / reach.max(axis=0))

    def delay(self, theta: Any, cov: Any, xp: Any = jnp) -> Any:
        """The whole steps to predict across. A lag counts as its mean delay."""
        mean = self.found(theta).delay
        significant = mean > _SIGNIFICANT * self.spread(theta, cov).delay
        return xp.where(significant, xp.minimum(xp.round(mean), _MOST_DELAY), 0.0)

    def lagged(self, theta: Array, inputs: Array) -> Array:
        """The input that would do at once what the last of the `inputs` does, after their HISTORY."""
        (_, g, w), u = self._parts(theta), inputs[-1]
        return u + apply(self.regressors(inputs)[: len(u), -len(w) :], w) / (1 + g)

    def pending(self, theta: Array, inputs: Array, delay: Array) -> Array:
        """(HISTORY, m), the last `inputs`, of which the last `delay` are taken to be on their way.
        They are shifted to have the mean of what the actuator has still to deliver."""
        _, g, w = self._parts(theta)
        later = _LAGS[:, None] >= _LAGS[::-1]
        shares = jnp.clip(w @ (_TAPS @ later) / self._gain(g), 0.0, 1.0) + 1e-9
        last, inputs = (_LAGS[::-1] <= delay) / jnp.maximum(delay, 1.0), inputs[-HISTORY:]
        return inputs + apply(inputs.T, shares / shares.sum() - last)

    def _parts(self, theta: Any) -> tuple[Any, Any, Any]:
        r, m = self.offsets, len(self.trim)
        return theta[:r], theta[r : r + m], theta[r + m :]

    def _gain(self, g: Any) -> Any:
        """The inputs' mean gain, by which w is scaled."""
        return 1 + (g * self.movable).sum() / (self.movable.sum() + 1e-9)
