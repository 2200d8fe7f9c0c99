"""From an observation to what a plan starts from: the state when its first action takes effect."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import diagonal, dot, finite, inverse, jacobian, positive_part
from foresee_agent.estimation.bank import Bank, Filtered, Filters
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Gaussian, predict
from foresee_agent.prediction.moments import root
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Errors, Stage


class Ahead(NamedTuple):
    """What is expected of the estimate, from now on."""

    path: Gaussian  # (d + 1, ·), of s now and under each input that is on its way
    errors: Errors  # (horizon + 1, ·), from the last of those on


class StateEstimator(eqx.Module):
    """Without a bank, each observation is taken for the state, and only the delay is predicted."""

    rule: Rule
    bank: Bank | None
    modelled: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def plant(self, problem: Problem, model: Model) -> Plant:
        return Plant(problem, model, self.modelled, self.size)

    def blank(self, plant: Plant) -> Filters | None:
        return None if self.bank is None else self.bank.blank(plant)

    def step(
        self,
        plant: Plant,
        filters: Any,
        u: Array,
        y: Array,
        before: Stage,
        step: Array,
        told: Array,
        follows: Array,
    ) -> tuple[Any, Filtered, Array]:
        """The new filters, their belief, and the table `told` of constants with its NaN filled in.

        The last step was under `u`, in the stage `before`.
        """
        problem, nominal = plant.problem, plant.problem.constants
        constants = told if nominal is None else jnp.where(jnp.isnan(told), nominal, told)
        assert self.bank is not None
        times = before, Stage.ahead(step, problem.dt, constants[:1])[0]
        filters, belief = self.bank.step(plant, filters, u, y, times, told[0], follows)
        if self.size > self.modelled:
            constants = jnp.where(jnp.isnan(told), belief.estimate.mean[self.modelled :], told)
        return filters, belief, constants

    def untold(self, plant: Plant, filters: Any, u: Array, y: Array, step: Array) -> Any:
        """`step`, in an episode that began at step 0 and was told no constants."""
        problem, told = plant.problem, jnp.full((plant.problem.delay + 1, plant.problem.k), jnp.nan)
        before = Stage((step - 1) * problem.dt, problem.constants)
        return self.step(plant, filters, u, y, before, step, told, step > 0)

    def unfiltered(self, plant: Plant, state: Array, constants: Array) -> Filtered:
        problem, uncertain = plant.problem, self.size > self.modelled
        mean = jnp.concatenate([state, constants]) if uncertain else state
        # A model with a memory predicts observations, so the sensor's noise is in its own.
        cov = jnp.pad(plant.V * (self.modelled == problem.n), (0, self.size - problem.n))
        cov += jnp.pad(problem.constants_cov, (self.modelled, 0)) if uncertain else 0.0  # type: ignore[arg-type]
        return Filtered(Gaussian(mean, cov), jnp.zeros(self.size), jnp.zeros(plant.outputs))

    def ahead(
        self, plant: Plant, belief: Filtered, queue: Array, last: Array, times: Stage, horizon: int
    ) -> Ahead:
        """`queue` (d, m) has the inputs on their way, and `times` the stages from now on."""
        noise, d = belief.noise * np.eye(self.size), len(queue)
        # A constant that is forecast moves on from its present value.
        plant = plant._replace(centre=belief.estimate.mean[self.modelled :])

        def advance(s: Gaussian, stage: Any) -> tuple[Gaussian, Gaussian]:
            following = predict(lambda point: plant.step(point, *stage), s, self.rule, plant.angles)
            return following._replace(cov=following.cov + noise), s

        end, path = jax.lax.scan(advance, belief.estimate, (queue, times[:d]))
        path = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), path, end)
        return Ahead(path, self._errors(plant, belief, end.mean, last, times[d], d, horizon))

    def _errors(
        self, plant: Plant, belief: Filtered, s: Array, u: Array, t: Stage, d: int, horizon: int
    ) -> Errors:
        """By the Kalman filter's recursion, linearised where the plan starts.

        The plan's state is the prediction d steps ahead. Its error is Aᵈ times the filter's, plus the
        noise of those steps, and it moves by Aᵈ times the filter's corrections.
        """
        eye, declared = np.eye(self.size), plant.step(s, u, t).cov
        A = finite(jacobian(lambda s: plant.step(s, u, t).mean, s))
        W = declared + belief.noise * eye
        C = finite(jacobian(lambda s: plant.measure(s, t), s))

        def through(M: Any, cov: Array) -> Array:
            return dot(dot(M, cov), M.T)

        def delayed(state: Any, _: None) -> tuple[Any, None]:
            return (dot(A, state[0]), through(A, state[1]) + W), None

        (ahead, unseen), _ = jax.lax.scan(delayed, (jnp.asarray(eye), 0 * W), length=d)

        def advance(P: Array, _: None) -> tuple[Array, Errors]:
            prior = through(A, P) + W
            correction, following = prior, 0 * P
            if self.bank is not None:
                S, cross = through(C, prior) + plant.V, dot(prior, C.T)
                # A sensor that reads in a share a of the steps makes a times its correction.
                odds = belief.missing / jnp.maximum(1 - belief.missing, 1e-6)
                absent = odds * diagonal(S) * np.eye(len(S))
                K = dot(cross, inverse(S + absent))
                correction = through(K, S + absent)
                following = through(eye - dot(K, C), prior) + through(K, plant.V + absent)
            error = through(ahead, P) + unseen
            rest = jnp.maximum(diagonal(through(A, error)), 0.0) + belief.noise
            errors = Errors(
                through(ahead, correction), diagonal(declared), rest, root(0 * s, error)
            )
            # An exact sensor leaves only rounding, which need not be positive.
            return positive_part((following + following.T) / 2), errors

        return jax.lax.scan(advance, belief.estimate.cov, length=horizon + 1)[1]
