"""Hidden states for what a plant remembers: lag, delay, and disturbances that last.

With the signals s = (the prior's error, the prior's step, the input), less their means,

    error = residual(x, u) + C h + noise,    h⁺ = A h + B s.

This is the innovations form of a linear system. The error is seen once the next state is, so h
follows from the observations and needs no filter. In a forecast one noise drives both x and h.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from foresee_agent.prediction.moments import Moments

_MOST_LEVERAGE = 1.0  # without a limit, a forecast's spread would feed on itself


class HiddenStates(NamedTuple):
    """q hidden states, on p = 2 n + m signals. In the log, each has mean 0 and variance about 1."""

    A: np.ndarray  # (q, q)
    B: np.ndarray  # (q, p)
    C: np.ndarray  # (n, q)
    centre: np.ndarray  # (p,), the signals' means
    fresh: np.ndarray  # (q, p), see `start`
    leverage: np.ndarray  # (q, q + d), see `uncertainty`
    surprise: np.ndarray  # (n,), the standard deviation of a miss just after a fresh start
    spread: np.ndarray  # (n,), that of the prior's errors
    beyond: np.ndarray | None = None  # (2, n), see `extrapolation`

    @property
    def size(self) -> int:
        return len(self.A)

    def advance(self, h: Any, error: Any, step: Any, u: Any, xp: Any = jnp) -> Any:
        return self.A @ h + self.B @ (xp.concatenate([error, step, u]) - self.centre)

    def uncertainty(self, h: Any, moved: Any, xp: Any = jnp) -> Any:
        """The variance that the error of C adds, as a share of the noise, at h and z - centre.

        It is the leverage of a regression, and grows where the log has no such history.
        """
        leverage = xp.sum((self.leverage @ xp.concatenate([h, moved])) ** 2)
        return leverage / (1 + leverage / _MOST_LEVERAGE)

    def extrapolation(self, moved: Any) -> Any:
        """(n,): the variance that each state adds where its square about the centre exceeds the first
        row of `beyond`, at the rate in the second."""
        if self.beyond is None:
            return 0.0
        return self.beyond[1] * jnp.maximum(moved[: len(self.C)] ** 2 - self.beyond[0], 0.0)

    def start(self, step: Any, u: Any, xp: Any = jnp) -> Any:
        """h without a history: its mean in the log, given the prior's step and a steady input."""
        return self.fresh @ (xp.concatenate([self.centre[: len(step)], step, u]) - self.centre)

    def noise_gain(self) -> Any:
        """(n + q, n), from the noise to (x, h)."""
        return jnp.concatenate([jnp.eye(len(self.C)), self.B[:, : len(self.C)]])

    def joined(self, seen: Moments, h: Any) -> Moments:
        """The moments of (x, h), from those of x and the mean of h. The noise of x drives h."""
        n, gain = len(self.C), self.B[:, : len(self.C)]
        # In blocks, so that the others are not computed if a caller reads only that of x.
        cross = gain @ seen.cov
        cov = jnp.block([[seen.cov, cross.T], [cross, cross @ gain.T]])
        whole = Moments(jnp.concatenate([seen.mean, h]), cov)
        if seen.third is None:
            return whole
        pairs = zip(seen[2:], whole.with_shape()[2:], strict=True)
        return Moments(*whole[:2], *(jnp.concatenate([part, normal[n:]]) for part, normal in pairs))

    def persistence(self, steps: int) -> np.ndarray:
        """(n,): the sum of a state's errors halfway through `steps`, after a miss of 1 in it. At least 1."""
        n = len(self.C)
        total, response = np.ones(n), self.B[:, :n]
        for _ in range(steps // 2):
            total, response = total + np.diag(self.C @ response), self.closed() @ response
        return np.maximum(total, 1.0)

    def closed(self) -> np.ndarray:
        """The dynamics of h in a forecast, where the error is the predicted one."""
        return self.A + self.B[:, : len(self.C)] @ self.C
