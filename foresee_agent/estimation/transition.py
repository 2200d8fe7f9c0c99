"""One step of the plant and its reading, linearised about the leader. All filters share it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, dot, finite, jacobian
from foresee_agent.backends.lanes import across
from foresee_agent.estimation.deviations import Deviations
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Gaussian, Linearised, linearised
from foresee_agent.models.disturbed import within
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.stage import Stage

_CORNER = 3**0.5  # standard deviations, as far out as a sigma point


class Transition(NamedTuple):
    """A filter's vector is (s, θ), of length f. Only the model's state moves."""

    means: Array  # (filters, f), predicted
    inputs: Array  # (filters, m), as the model got them
    F: Array  # (modelled, f)
    B: Array  # (modelled, m)
    W: Array  # (modelled, modelled)
    regressors: Array  # (m, θ), of the inputs

    def noisier(self, plant: Plant, variances: Array) -> "Transition":
        """By white noise on each of the problem's states."""
        return self._replace(W=self.W + dot(plant.noise_gain * variances, plant.noise_gain.T))

    def covariance(self, P: Array) -> Array:
        top, size = dot(self.F, P), len(self.F)
        cross = top[:, size:]
        return jnp.block([[dot(top, self.F.T) + self.W, cross], [cross.T, P[size:, size:]]])


class Sensors(NamedTuple):
    readings: Array  # (filters, p), predicted
    C: Array | None  # (p, f); None where y is the state
    noise: Any  # (p, p), the error of the linearisation

    def of(self, rows: Array) -> Array:
        """C times `rows`."""
        return rows[: self.readings.shape[1]] if self.C is None else dot(self.C, rows)

    def variances(self, P: Array, V: Array) -> Array:
        """Of the readings, for a filter's covariance P."""
        own = diagonal(P)[: len(V)] if self.C is None else jnp.sum(self.of(P) * self.C, axis=1)
        return own + diagonal(V)


def _linearised(
    function: Any, s: Gaussian, u: Array, rule: Rule | None, angles: Any
) -> tuple[Linearised, Array]:
    """In s, and the Jacobian in u. Without a `rule`, by the Jacobian alone."""
    size = len(s.mean)
    J = finite(jacobian(lambda z: function(z[:size], z[size:]).mean, jnp.concatenate([s.mean, u])))
    if rule is None:
        return Linearised(J[:, :size], 0.0, jnp.zeros(())), J[:, size:]
    return linearised(lambda s: function(s, u), J[:, :size], s, rule, angles), J[:, size:]


def transition(
    plant: Plant,
    deviations: Deviations | None,
    rule: Rule | None,
    filters: Gaussian,
    inputs: Array,
    t: Stage,
) -> Transition:
    """`inputs` ends with the one that acts. `rule` is None where the state is known exactly."""
    size, modelled, u = plant.size, plant.modelled, inputs[-1]
    s, theta = jnp.split(filters.mean, [size], axis=1)
    regressors = jnp.zeros((len(u) + plant.n, 0))
    limits: Any = -np.inf, np.inf
    if deviations is not None:
        regressors, limits = deviations.regressors(inputs), deviations.limits
    regressors = jnp.pad(regressors, ((0, modelled - plant.n), (0, 0)))
    changes, offsets = jnp.split(dot(theta, regressors.T), [len(u)], axis=1)
    received = within(u + changes, u, limits)

    def step(s: Array, u: Array) -> Moments:
        mean, cov, *_ = plant.step(s, u, t)
        return Moments(mean[:modelled], cov[:modelled, :modelled])

    leader, angles = Gaussian(s[0], filters.cov[0, :size, :size]), (plant.angles,) * 2
    (A, shift, W), B = _linearised(step, leader, received[0], rule, angles)
    # Sigma points move one constant at a time, and so miss a product of two. Precise readings would then
    # fix both at wrong values. So one more point moves all of them, and its error counts as noise.
    corner = _CORNER * jnp.abs(diagonal(leader.cov)) ** 0.5 * (np.arange(size) >= modelled)
    more = int(size - modelled > 1)
    points = jnp.vstack([s, s[:more] + corner]), jnp.vstack([received, received[:more]])
    means, noises, *_ = across(step, *points)
    if more:
        error = wrap(means[-1] - means[0] - apply(A, corner), plant.angles)
        means, W = means[:-1], W + finite(error) ** 2 * np.eye(modelled)
    F = jnp.hstack([A, dot(B, regressors[: len(u)]) + regressors[len(u) :]])
    means = jnp.hstack([means + shift + offsets, filters.mean[:, modelled:]])
    return Transition(means, received, F, B, noises[0] if rule is None else W, regressors[: len(u)])


def sensors(plant: Plant, rule: Rule, step: Transition, cov: Array, t: Stage) -> Sensors:
    """`cov` is the leader's, before the reading."""
    size, p = plant.size, plant.problem.p
    if plant.whole:
        return Sensors(step.means[:, :p], None, 0.0)

    def measure(s: Array, u: Array) -> Moments:
        return Moments(plant.measure(s, u, t), jnp.zeros((p, p)))

    leader = Gaussian(step.means[0, :size], cov[:size, :size])
    angles = plant.angles, plant.output_angles
    (C, shift, noise), D = _linearised(measure, leader, step.inputs[0], rule, angles)
    readings = across(measure, step.means[:, :size], step.inputs).mean + shift
    return Sensors(readings, jnp.hstack([C, dot(D, step.regressors)]), noise)
