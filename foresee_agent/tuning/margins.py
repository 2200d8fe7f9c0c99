"""The chance constraints along a predicted path: their moments, margins and back-offs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, dot, finite, variances
from foresee_agent.backends.lanes import across
from foresee_agent.prediction.moments import mean_and_variance, safe_sqrt
from foresee_agent.problem.rows import BAND_BACKOFF, EQUALITY_SHARE, far, without_far
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.rollout import Path

SD_BACKOFF = 0.15  # standard deviations, so that the next noise seldom breaks a margin
MULTIPLIER_FACTOR = 2.0  # an exact penalty needs a weight above the multiplier


def jacobians(
    system: Constrained, mean: Array, inputs: Array, stages: Stage
) -> tuple[Array, Array]:
    """Of the constrained values in each step's z, (N, r, z), and in the state after it, (N, r, n)."""
    z = jnp.concatenate([mean[:-1], system.grid.by_step(inputs)], axis=1)
    return jax.vmap(functools.partial(step_jacobians, system))(z, mean[1:], stages[:-1], stages[1:])


def step_jacobians(
    system: Constrained, z: Array, following: Array, t: Stage, later: Stage
) -> tuple[Array, Array]:
    in_z = jax.jacfwd(lambda z: system.stage_rows(z[: system.n], z[system.n :], t)[0])(z)
    return in_z, jax.jacfwd(system.state_rows)(following, later)


def moments(
    system: Constrained, path: Path, stages: Stage, derivatives: Any = None
) -> tuple[Array, Array]:
    """Each constrained value's mean and standard deviation (N, r), for the true state. They are from
    the sigma points where there are any. `derivatives` are the `jacobians`, if the caller has them."""
    singles, weights = system.grid.singles, path.before.weights
    at_points = jax.vmap(jax.vmap(system.stage_rows, (0, 0, None)))
    values, noises = at_points(path.before.x, path.inputs, stages[:singles])
    noise, parts = mean_and_variance(weights, noises)[0], []
    if system.unscented and not system.conic:
        of_stage = mean_and_variance(weights, without_far(values))
        of_state = _of_state(system, path, stages[1 : singles + 1])
        parts.append((*map(jnp.add, of_stage, of_state), noise))
    if system.grid.blocks or not parts:
        derivatives = derivatives or jacobians(system, path.mean, path.controls.input, stages)
        controls = tuple(map(system.grid.by_step, path.controls[:2]))
        value, variance, at_mean = _linearised(system, *path[:2], controls, stages, derivatives)
        whole = value, variance, jnp.concatenate([noise, at_mean[singles:]])
        parts.append(tuple(a[singles if parts else 0 :] for a in whole))
    value, variance, noise = map(jnp.concatenate, zip(*parts, strict=True))
    shift, more = _estimate_error(system, path.mean[1:], stages[1:])
    return value + shift, safe_sqrt(variance + more + noise)


def linearised(
    system: Constrained, mean: Array, cov: Array, controls: Any, stages: Stage
) -> tuple[Array, Array]:
    """The same without sigma points. `controls` are the inputs and the gains."""
    derivatives = tuple(map(finite, jacobians(system, mean, controls[0], stages)))
    value, variance, noise = _linearised(system, mean, cov, controls, stages, derivatives)
    shift, more = _estimate_error(system, mean[1:], stages[1:])
    return value + shift, safe_sqrt(variance + more + noise)


def _of_state(system: Constrained, path: Path, stages: Stage) -> tuple[Array, Array]:
    """After each single stage. Linear values need no sigma points, which then need not be kept."""
    if (matrix := system.state_matrix) is not None:
        mean, cov = (a[1 : system.grid.singles + 1] for a in path[:2])
        return dot(mean, matrix.T), variances(matrix, cov)
    values = jax.vmap(jax.vmap(system.state_rows, (0, None)))(path.after.x, stages)
    return mean_and_variance(path.after.weights, without_far(values))


def _linearised(
    system: Constrained, mean: Array, cov: Array, controls: Any, stages: Stage, derivatives: Any
) -> tuple[Array, Array, Array]:
    """The values at the mean, the variances that the state's spread gives, and their own variances."""
    (inputs, gains), (in_z, in_next) = controls, derivatives
    value, noise = jax.vmap(system.stage_rows)(mean[:-1], inputs, stages[:-1])
    value += jax.vmap(system.state_rows)(mean[1:], stages[1:])
    variance = variances(in_next, cov[1:])
    if not system.on_state.all():
        closed = in_z[..., : system.n] + dot(in_z[..., system.n :], gains)
        variance += variances(closed, cov[:-1])
    return value, variance, noise


def _estimate_error(system: Constrained, states: Array, stages: Stage) -> tuple[Any, Any]:
    """What the error of the estimated `states` adds to the means and to the variances."""
    if not (estimate := system.problem.declared.feedback):
        return 0.0, 0.0

    def error(x: Array, t: Stage) -> tuple[Array, Array]:
        return estimate.spread(lambda x: system.state_rows(x, t), x, t)

    shift, more = across(error, states, stages)
    on = jnp.abs(shift) < far() / 100  # else it is switched off within the estimate's error
    return jnp.where(on, shift, 0.0), jnp.where(on, more, 0.0)


def margins_of(system: Constrained, slack: Array, sd: Array, scale: Array) -> Array:
    """(N, 2r), from the constraints' `scale`. An equality is widened by its tolerance."""
    widening = jnp.maximum(EQUALITY_SHARE * scale - system.half_width, 0.0)
    return slack + widening - system.beta * jnp.tile(sd, 2)


def is_equality(system: Constrained, scale: Array) -> Array:
    return system.half_width < EQUALITY_SHARE * scale


def within_band(system: Constrained, backoff: Array, scale: Array) -> Array:
    """`backoff`, or less where two bounds would leave no interior. An equality aims at its middle."""
    most = BAND_BACKOFF * jnp.maximum(system.half_width, EQUALITY_SHARE * scale)
    return jnp.where(is_equality(system, scale), most, jnp.minimum(backoff, most))


def sizes(slack: Array, sd: Array, scale: Array, applies: Any = True) -> Array:
    """(2r,), the size of each constrained value at the step where it has the least slack."""
    nearest = (slack <= slack.min(axis=0)) & applies
    return jnp.where(nearest, jnp.abs(slack) + jnp.tile(sd, 2) + scale, 0.0).max(axis=0) + TINY


def reported(margins: Array) -> Array:
    return jnp.where(margins > far() / 2, jnp.inf, margins)
