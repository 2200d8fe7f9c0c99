"""The GP's prediction of the residual, and conditioning it on data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent.models.kernels import correlation, derivative, distances, whitening
from foresee_agent.models.noise import NoiseShape


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """All that prediction needs. With d = n + m, M basis points and k their correlations with z:

    mean = trend (z, prior step) + offset + weights k, and
    variance = signal - explained (basis k)² + slope_variances (directions (z - centre))².
    """

    centre: np.ndarray  # (d,)
    inverse_lengths: np.ndarray  # (d,), zero for an input that is left out
    inducing: np.ndarray  # (M, d), centred and scaled
    trend: np.ndarray  # (n, d + n)
    offset: np.ndarray  # (n,)
    weights: np.ndarray  # (n, M)
    basis: np.ndarray  # (M, M)
    explained: np.ndarray  # (n, M)
    signal: np.ndarray  # (n,)
    noise_cov: np.ndarray  # (n, n)
    directions: np.ndarray  # (d, d), along which the trend's slopes are independent
    slope_variances: np.ndarray  # (n, d), the variances of those slopes
    widening: np.ndarray  # (n,), a variance added online
    shape: NoiseShape | None  # None for constant noise
    kernel: str = dataclasses.field(metadata={"static": True})
    detail: "Posterior | None" = None  # a second GP, whose mean and variance are added

    @staticmethod
    def before_data(
        centre: np.ndarray, inverse_lengths: np.ndarray, inducing: np.ndarray, signal: np.ndarray,
        kernel: str,
    ) -> "Posterior":  # fmt: skip
        n, (size, d), zeros = len(signal), inducing.shape, np.zeros
        return Posterior(
            centre, inverse_lengths, inducing, zeros((n, d + n)), zeros(n), zeros((n, size)),
            whitening(inducing, kernel), zeros((n, size)), signal, zeros((n, n)), zeros((d, d)),
            zeros((n, d)), zeros(n), None, kernel,
        )  # fmt: skip

    def __call__(self, z: Any, step: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The residual's mean and the GP's own variance at z = (x, u)."""
        mean, variance = self.linear(z, step, xp)
        scaled = (z - self.centre) * self.inverse_lengths
        # The square is expanded, which halves the work for each basis point.
        squared = (self.inducing**2).sum(1) + scaled @ scaled - self.inducing @ (2 * scaled)
        k = correlation(self.kernel, squared, xp)
        mean = mean + self.weights @ k
        variance = xp.maximum(variance - self.explained @ (self.basis @ k) ** 2, 0.0)
        if self.detail is None:
            return mean, variance
        k = self.detail.correlations(z, xp)
        left = self.detail.signal - self.detail.explained @ (self.detail.basis @ k) ** 2
        return mean + self.detail.weights @ k, variance + xp.maximum(left, 0.0)

    def linear(self, z: Any, step: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The same without the kernels, which is all of it if `is_linear`."""
        moved = z - self.centre
        mean = self.trend @ xp.concatenate([moved, step])
        mean = mean + (self.offset + self.trend[:, : len(z)] @ self.centre)
        return mean, self.signal + self.slope_variances @ (self.directions @ moved) ** 2

    @property
    def is_linear(self) -> bool:
        return not (self.weights.any() or self.explained.any()) and self.detail is None

    def noise_at(self, z: Any, xp: Any = jnp) -> Any:
        """The covariance of the process noise at z."""
        if self.shape is None:
            return self.noise_cov
        factors = self.shape(z - self.centre, xp)
        return factors[:, None] * self.noise_cov * factors

    def correlations(self, z: Any, xp: Any = np) -> Any:
        """k, for one z."""
        apart = (z - self.centre) * self.inverse_lengths - self.inducing
        return correlation(self.kernel, (apart * apart).sum(1), xp)

    def features(self, z: np.ndarray) -> np.ndarray:
        """Rows of basis k, whose coefficients have the prior variance `signal`."""
        scaled = (z - self.centre) * self.inverse_lengths
        return correlation(self.kernel, distances(scaled, self.inducing)) @ self.basis.T

    def means(self, z: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """For rows of z and of the prior's step."""
        return np.array([self(*row, np)[0] for row in zip(z, steps, strict=True)])

    def gradients(self, z: np.ndarray) -> np.ndarray:
        """(N, n, d): the Jacobian of the kernels' part of the mean, for rows of z."""
        scaled = (z - self.centre) * self.inverse_lengths
        rates = (
            2 * derivative(self.kernel, distances(scaled, self.inducing))[:, None] * self.weights
        )
        gradients = (
            rates.sum(2)[..., None] * scaled[:, None] - rates @ self.inducing
        ) * self.inverse_lengths
        return gradients if self.detail is None else gradients + self.detail.gradients(z)

    def variances(self, z: np.ndarray) -> np.ndarray:
        """The kernels' part of the variance, for rows of z."""
        variances = np.maximum(self.signal - self.features(z) ** 2 @ self.explained.T, 0.0)
        return variances if self.detail is None else variances + self.detail.variances(z)
