"""The learned model: x⁺ ~ prior(x, u) + a Gaussian process for each chosen state."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from pydantic import Field

from foresee_agent.backends.compiled import call
from foresee_agent.config import limits, storage
from foresee_agent.config.schema import Indices, Natural, Section, distinct_indices
from foresee_agent.errors import ConfigError, FormatError
from foresee_agent.learning import fitting
from foresee_agent.learning.kernels import correlation, distances
from foresee_agent.learning.transitions import Transitions
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.problem import Dynamics, Problem, add_noise

FORMAT_VERSION = 1
_FLOOR = 1e-4  # no state is trusted beyond this share of its usual change in one step


class GPSettings(Section):
    kernel: Literal["rbf", "matern"] = "rbf"
    inducing_points: Annotated[Natural, Field(le=limits.GP_BASIS)] = 24
    inputs: Indices | None = None
    outputs: Indices | None = None
    trend: bool = True

    def indices(self, n: int, m: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The chosen entries of (x, u), and the chosen states."""
        return (
            distinct_indices(self.inputs or list(range(n + m)), n + m, "inputs"),
            distinct_indices(self.outputs or list(range(n)), n, "outputs"),
        )

    def basis_size(self, samples: int) -> int:
        size = min(self.inducing_points or samples, samples)
        if size > limits.GP_BASIS:
            message = f"an exact GP is limited to {limits.GP_BASIS} points, got {samples}"
            raise ConfigError(message, "inducing_points")
        return size


class Posterior(eqx.Module):
    """All that prediction needs. With d = n + m, M basis points and k their correlations with z:

    mean = trend (z, prior step) + offset + weights k, and variance = signal - explained (basis k)².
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
    kernel: str = eqx.field(static=True)

    def __call__(self, z: Any, step: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """The residual's mean and the GP's own variance at z = (x, u)."""
        # Stacked into three products, since at this size each costs more to start than to do.
        n, moved = len(step), z - self.centre
        crossed = xp.concatenate([-2 * self.inducing * self.inverse_lengths, 0 * self.weights.T], 1)
        linear = xp.concatenate([moved, step]) @ xp.concatenate([self.trend, crossed]).T
        squared = (
            linear[n:] + ((moved * self.inverse_lengths) ** 2).sum() + (self.inducing**2).sum(1)
        )
        spanned = (
            correlation(self.kernel, squared, xp) @ xp.concatenate([self.weights, self.basis]).T
        )
        mean = linear[:n] + spanned[:n] + (self.offset + self.trend[:, : len(z)] @ self.centre)
        return mean, xp.maximum(self.signal - spanned[n:] ** 2 @ self.explained.T, 0.0)


class LearnedModel(eqx.Module):
    prior: Dynamics
    posterior: Posterior
    angles: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        moments = self.prior(x, u, t)
        z = jnp.concatenate([wrap(x, self.angles), u])
        mean, variance = self.posterior(z, wrap(moments.mean - x, self.angles))
        return add_noise(moments, mean, self.posterior.noise_cov + variance * np.eye(len(x)))


def _prior_errors(tree: tuple[Dynamics, tuple[int, ...]], *rows: Array) -> tuple[Array, ...]:
    """The GP's inputs, the prior's steps, its errors, and its own mean covariance."""
    (prior, angles), (x, u, following, t) = tree, rows
    moments = jax.vmap(prior)(x, u, t)
    z = jnp.concatenate([wrap(x, angles), u], axis=1)
    steps, errors = wrap(moments.mean - x, angles), wrap(following - moments.mean, angles)
    return z, steps, errors, moments.cov.mean(axis=0)


def prior_errors(problem: Problem, data: Transitions) -> tuple[np.ndarray, ...]:
    found = data.state.shape[1], data.action.shape[1]
    if found != (problem.n, problem.m):
        message = (
            f"expected {problem.n} states and {problem.m} inputs, got {found[0]} and {found[1]}"
        )
        raise ConfigError(message, "transitions")
    rows = data.state, data.action, data.next_state, data.time
    return call(_prior_errors, (problem.dynamics, problem.angles), *rows)


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A fitted residual model. Build one with `fit` or `load`; `model` makes it callable."""

    posterior: Posterior
    noise: np.ndarray  # (n,), the variances of the likelihood
    inputs: np.ndarray  # (N, d), oldest first
    targets: np.ndarray  # (N, n), what the prior and the trend leave

    @staticmethod
    def fit(problem: Problem, data: Transitions, **settings: Any) -> "GaussianProcess":
        """Fit what the problem's prior gets wrong in `data`. `settings` are the `gp` config keys."""
        options, n, d = GPSettings.parse(settings), problem.n, problem.n + problem.m
        inputs, outputs = (list(chosen) for chosen in options.indices(n, problem.m))
        size = options.basis_size(len(data))
        z, steps, targets, prior_cov = (np.array(a) for a in prior_errors(problem, data))
        if not np.isfinite(targets).all():
            raise ConfigError("returns NaN or infinity on the training data", "dynamics")
        floor = _FLOOR * np.sqrt(np.mean((steps + targets) ** 2, axis=0)) + 1e-12

        # A wrong mass or gain scales the prior's own step, so that step is a regressor too.
        columns = [*inputs, *range(d, d + n)] if options.trend else []
        regressors = np.hstack([z, steps])[:, columns]
        trend, offset, leverage = np.zeros((n, d + n)), np.zeros(n), np.zeros((len(z), n))
        for j in outputs:
            fitted, leverage[:, j] = fitting.fit_trend(regressors, targets[:, j], floor[j])
            trend[j, columns], offset[j] = fitted[:-1], fitted[-1]
        targets -= np.hstack([z, steps]) @ trend.T + offset

        hyper = fitting.fit_hyperparameters(
            z[:, inputs], targets[:, outputs], options.kernel, floor[outputs]
        )
        inverse_lengths, signal, noise = np.zeros(d), np.zeros(n), floor**2
        inverse_lengths[inputs] = 1 / hyper.lengths
        signal[outputs], noise[outputs] = hyper.signal, hyper.noise
        centre = z.mean(axis=0)
        inducing = fitting.choose_inducing((z - centre) * inverse_lengths, size, options.kernel)
        blank = np.zeros((n, size))
        posterior = Posterior(
            centre, inverse_lengths, inducing, trend, offset, blank,
            _whitening(inducing, options.kernel), blank, signal, np.zeros((n, n)), options.kernel,
        )  # fmt: skip
        posterior, misses, influence = condition(posterior, noise, z, targets)

        # Leave-one-out errors measure the noise, with its correlations and all that the fit missed.
        misses = misses / np.maximum((1 - influence) * (1 - leverage), 0.1)
        noise_cov = _beyond(misses.T @ misses / len(z) + np.diag(floor**2), prior_cov)
        return GaussianProcess(
            dataclasses.replace(posterior, noise_cov=noise_cov), noise, z, targets
        )

    def model(self, problem: Problem) -> LearnedModel:
        """The problem's prior plus this residual: a JAX function (x, u) to (mean, cov, ...)."""
        n, d = len(self.noise), self.inputs.shape[1]
        if (n, d - n) != (problem.n, problem.m):
            raise ConfigError(
                f"was fitted for {n} states and {d - n} inputs; "
                f"the problem has {problem.n} and {problem.m}",
                "gp",
            )
        return LearnedModel(problem.dynamics, self.posterior, problem.angles)

    def save(self, path: storage.PathLike) -> None:
        storage.write_atomic(path, storage.pack("gp", FORMAT_VERSION, self.arrays()))

    @staticmethod
    def load(path: storage.PathLike) -> "GaussianProcess":
        return GaussianProcess.from_arrays(storage.unpack(path, "gp", FORMAT_VERSION)[1], path)

    def arrays(self) -> dict[str, Any]:
        fields = dataclasses.fields(self.posterior)
        own = {"noise": self.noise, "inputs": self.inputs, "targets": self.targets}
        return {**{field.name: getattr(self.posterior, field.name) for field in fields}, **own}

    @staticmethod
    def from_arrays(arrays: dict[str, Any], path: storage.PathLike) -> "GaussianProcess":
        try:
            (count, d), (n, size) = arrays["inputs"].shape, arrays["weights"].shape
            kernel = GPSettings.parse({"kernel": str(arrays["kernel"])}).kernel
        except (KeyError, ValueError):
            raise FormatError(f"{path}: its GP is incomplete") from None
        wanted = {
            "centre": (d,), "inverse_lengths": (d,), "inducing": (size, d), "trend": (n, d + n),
            "offset": (n,), "weights": (n, size), "basis": (size, size), "explained": (n, size),
            "signal": (n,), "noise_cov": (n, n),
            "noise": (n,), "inputs": (count, d), "targets": (count, n),
        }  # fmt: skip
        parts = storage.checked(arrays, wanted, path)
        own = [parts.pop(name) for name in ("noise", "inputs", "targets")]
        return GaussianProcess(Posterior(**parts, kernel=kernel), *own)


def _whitening(inducing: np.ndarray, kernel: str) -> np.ndarray:
    """W with Wᵀ W the pseudo-inverse of the inducing points' correlation matrix."""
    values, vectors = np.linalg.eigh(correlation(kernel, distances(inducing, inducing)))
    kept = values > 1e-11 * values[-1]
    return (vectors * np.where(kept, 1 / np.sqrt(np.where(kept, values, 1.0)), 0.0)).T


def condition(
    posterior: Posterior, noise: np.ndarray, z: np.ndarray, targets: np.ndarray
) -> tuple[Posterior, np.ndarray, np.ndarray]:
    """The posterior given the data, with each row's error and its influence on its own fit.

    This is the deterministic training conditional, which is exact when every point is inducing.
    One rotation of the basis makes every output's posterior diagonal.
    """
    scaled = (z - posterior.centre) * posterior.inverse_lengths
    features = (
        correlation(posterior.kernel, distances(scaled, posterior.inducing)) @ posterior.basis.T
    )
    strength, rotation = np.linalg.eigh(features.T @ features)
    strength, features = np.maximum(strength, 0.0), features @ rotation
    # What the inducing points cannot express acts as noise.
    lost = max(1 - strength.sum() / len(z), 0.0)
    signal = posterior.signal[:, None]
    gain = signal / (signal * (strength + lost) + noise[:, None])
    coefficients, basis = gain * (targets.T @ features), rotation.T @ posterior.basis
    updated = dataclasses.replace(
        posterior, basis=basis, weights=coefficients @ basis, explained=signal * gain * strength
    )
    return updated, targets - features @ coefficients.T, features**2 @ gain.T


def _beyond(measured: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The part of a measured covariance that a known one does not cover."""
    scale = np.outer(*[np.sqrt(np.diag(measured))] * 2)
    values, vectors = np.linalg.eigh((measured - known) / scale)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
