"""What the tuner needs for a cost that is not least squares.

Such a cost has no zero to be measured from, and may have no curvature. So its size is how much it
varies, which no added constant changes, and a proximal term keeps each step finite.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, finite
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, Points
from foresee_agent.problem.costs import final_cost, stage_cost
from foresee_agent.problem.scales import input_span
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.planned.system import Situation, System


def of_path(system: System, now: Situation, x: Array, u: Array, end: Array) -> Array:
    """Of one path, whose stages begin at x."""
    stages = jax.vmap(stage_cost, (None, 0, 0, 0))(system.problem, x, u, now.times)
    return stages.sum() + final_cost(system.problem, end, now.later[-1])


def expected(
    system: System, now: Situation, before: Points, inputs: Array, after: Points
) -> tuple[Array, Array]:
    """The expected cost, and its mean distance from that of staying at the plan's end."""
    problem, (x, weights) = system.problem, before
    end, last = after.weights[-1] @ after.x[-1], weights[-1] @ inputs[-1]

    def stage(x: Array, u: Array, t: Stage) -> tuple[Array, Array]:
        values = jax.vmap(stage_cost, (None, 0, 0, None))(problem, x, u, t)
        return values, stage_cost(problem, end, last, t)

    values, staying = jax.vmap(stage)(x, inputs, now.times)
    finals = jax.vmap(final_cost, (None, 0, None))(problem, after.x[-1], now.later[-1])
    distance = jnp.sum(jnp.abs(weights * (values - staying[:, None])))
    distance += jnp.sum(
        jnp.abs(after.weights[-1] * (finals - final_cost(problem, end, now.later[-1])))
    )
    return jnp.sum(weights * values) + jnp.sum(after.weights[-1] * finals), finite(distance)


def final(system: System, step: Moments, t: Stage) -> Array:
    """The final cost, in expectation over the noise of the last step."""
    if system.problem.final_cost is None:
        return jnp.zeros(())
    x, weights = system.rule(ecut.initial(step.mean, step.cov, system.rule))
    return jnp.sum(weights * jax.vmap(final_cost, (None, 0, None))(system.problem, x, t))


def span(system: System, u: Array) -> Array:
    """A large change of each input."""
    return input_span(system.bounds, 1 + jnp.abs(u), jnp)


def proximal(system: System, u: Array, gradient: Array, size: Array) -> Array:
    """(z, z), a curvature in the inputs that is slight against the cost's gradient and `size`."""
    width, each = span(system, u), size / (system.horizon * system.m)
    curvature = system.options.proximal * (jnp.abs(gradient) + each / width) / width
    return jnp.pad(curvature, (system.n, 0)) * np.eye(system.n + system.m)


def variation(system: System, u: Array, gradient: Array, curvature: Array) -> Array:
    """About what the stage's inputs could still save, but for the constraints."""
    return jnp.sum(gradient**2 / (curvature + jnp.abs(gradient) / span(system, u) + TINY))
