"""From the estimate to what a plan starts from: the state when its first action takes effect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import diagonal, dot, finite, inverse, jacobian, positive_part
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Gaussian, predict
from foresee_agent.prediction.moments import root
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.stage import Errors, Stage


class Ahead(NamedTuple):
    """What is expected of the estimate, from now on."""

    path: Gaussian  # (d + 1, ·), of s now and under each input that is on its way
    errors: Errors  # (horizon + 1, ·), from the plan's start on


class Noise(NamedTuple):
    """What the filter expects beyond the model."""

    process: Any  # (s, s)
    sensors: Any  # (p, p); None where each observation is taken for the state
    missing: Any  # (p,), each sensor's share of steps without a reading


def through(M: Any, cov: Array) -> Array:
    return dot(dot(M, cov), M.T)


def declared_path(
    plant: Plant, rule: Rule, estimate: Gaussian, noise: Noise, queue: Array, times: Stage
) -> Gaussian:
    """Now, and after each input in the `queue` (d, m)."""

    def advance(s: Gaussian, stage: Any) -> tuple[Gaussian, Gaussian]:
        following = predict(lambda point: plant.step(point, *stage), s, rule, plant.angles)
        return following._replace(cov=following.cov + noise.process), s

    end, path = jax.lax.scan(advance, estimate, (queue, times[: len(queue)]))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), path, end)


def across_found_delay(plant: Plant, s: Array, inputs: Array, delay: Array, t: Stage) -> Array:
    """The mean after the last `delay` of the `inputs`, from the stage t on."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        s, k = state
        u = inputs[(len(inputs) - delay + k).astype(int)]
        return plant.step(s, u, Stage(t.time + k * plant.problem.dt, t.constants)).mean, k + 1

    return jax.lax.while_loop(lambda state: state[1] < delay, advance, (s, jnp.zeros(())))[0]


def unseen(A: Array, W: Array, steps: Any) -> tuple[Array, Array]:
    """A to the power of `steps`, and the covariance that the noise of so many steps leaves."""

    def advance(state: Any) -> Any:
        return dot(A, state[0]), through(A, state[1]) + W, state[2] + 1

    first = jnp.eye(len(A)), jnp.zeros_like(W), jnp.zeros(())
    return jax.lax.while_loop(lambda state: state[2] < steps, advance, first)[:2]


def errors(
    plant: Plant, cov: Array, noise: Noise, at: tuple[Array, Array, Stage], delay: Any, horizon: int
) -> Errors:
    """By the Kalman filter's recursion from `cov`, linearised `at` the plan's start (s, u, Stage).

    The plan's state is the prediction d steps ahead. Its error is Aᵈ times the filter's, plus the
    noise of those steps, and it moves by Aᵈ times the filter's corrections.
    """
    (s, u, t), eye = at, np.eye(plant.size)
    declared = plant.step(s, u, t).cov
    A = finite(jacobian(lambda s: plant.step(s, u, t).mean, s))
    C = finite(jacobian(lambda s: plant.measure(s, u, t), s))
    W = declared + noise.process
    ahead, delayed = unseen(A, W, delay)

    def advance(P: Array, _: None) -> tuple[Array, Errors]:
        prior = through(A, P) + W
        correction, following = prior, 0 * P
        if (V := noise.sensors) is not None:
            S, cross = through(C, prior) + V, dot(prior, C.T)
            # A sensor that reads in a share a of the steps makes a times its correction.
            odds = noise.missing / jnp.maximum(1 - noise.missing, 1e-6)
            absent = odds * diagonal(S) * np.eye(len(S))
            K = dot(cross, inverse(S + absent))
            correction = through(K, S + absent)
            following = through(eye - dot(K, C), prior) + through(K, V + absent)
        error = through(ahead, P) + delayed
        rest = jnp.maximum(diagonal(through(A, error) + noise.process), 0.0)
        errors = Errors(through(ahead, correction), diagonal(declared), rest, root(0 * s, error))
        # An exact sensor leaves only rounding, which need not be positive.
        return positive_part((following + following.T) / 2), errors

    return jax.lax.scan(advance, cov, length=horizon + 1)[1]
