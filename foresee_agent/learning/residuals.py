"""What the prior gets wrong in some transitions, and the scales on which to judge that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.learning.transitions import (
    Transitions,
    follows,
    logged_constants,
    padded,
    require_sizes,
)
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem, or_nominal
from foresee_agent.problem.scales import input_span
from foresee_agent.problem.stage import Stage


class Residuals(NamedTuple):
    z: np.ndarray  # (N, d), the GP's inputs
    steps: np.ndarray  # (N, n), the prior's
    errors: np.ndarray  # (N, n)
    cov: np.ndarray  # (N, n, n), the noise that the prior's dynamics return
    jacobians: np.ndarray  # (N, n, d), of the prior's next state
    follows: np.ndarray  # (N,), whether a row starts where the one before it ended

    def take(self, rows: Any) -> "Residuals":
        index = np.arange(len(self.z))[rows]
        adjacent = np.diff(index, prepend=-2) == 1
        taken = Residuals(*(part[index] for part in self))
        return taken._replace(follows=taken.follows & adjacent)

    def trend_jacobians(self, trend: np.ndarray) -> np.ndarray:
        """(N, n, n): the Jacobian in x of a trend (n, d + n) on z and the prior's step."""
        n = len(trend)
        return trend[:, :n] + trend[:, -n:] @ (self.jacobians[..., :n] - np.eye(n))

    @property
    def usual(self) -> np.ndarray:
        """Each state's usual change in one step."""
        return np.sqrt(np.mean((self.steps + self.errors) ** 2, axis=0))


def _residuals(
    tree: Any, x: Array, u: Array, following: Array, time: Array, constants: Array
) -> tuple[Array, ...]:
    (prior, angles), t = tree, Stage(time, constants if constants.shape[1] else None)
    moments = jax.vmap(prior)(x, u, t)
    jacobians = jax.vmap(jax.jacfwd(lambda *given: prior(*given).mean, (0, 1)))(x, u, t)
    z = jnp.concatenate([wrap(x, angles), u], axis=1)
    steps, errors = wrap(moments.mean - x, angles), wrap(following - moments.mean, angles)
    return z, steps, errors, moments.cov, jnp.concatenate(jacobians, axis=2)


def residuals(problem: Problem, data: Transitions) -> Residuals:
    require_sizes(data, problem.n, problem.m)
    constants = or_nominal(problem, logged_constants(data, problem.k))
    parts = call(_residuals, (problem.dynamics, problem.angles), *padded(data, constants))
    z, steps, errors, cov, jacobians = (part[: len(data)] for part in parts)
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
    return Residuals(z, steps, errors, cov, jacobians, follows(data))


def resolution(rows: Residuals) -> np.ndarray:
    """The step of each state's sensor, if it is coarse enough to repeat its readings, or else 0."""
    resolutions = np.zeros(rows.errors.shape[1])
    for j in range(len(resolutions)):
        levels = np.unique(rows.z[:, j])
        if 1 < len(levels) < len(rows.z) / 2:
            step = np.diff(levels).min()
            counts = (rows.steps + rows.errors)[:, j] / step
            resolutions[j] = step * (np.abs(counts - np.round(counts)).max() < 0.1)
    return resolutions


def sizes(problem: Problem, z: np.ndarray) -> np.ndarray:
    """A large change of each entry of z: half an input's range, or else what the data show."""
    sd, reach = z.std(axis=0), np.abs(z).max(axis=0)
    seen = np.where(sd > 1e-6 * reach, sd, np.maximum(reach, 1.0))
    return np.r_[seen[: problem.n], input_span(problem.input_bounds, 2 * seen[problem.n :]) / 2]
