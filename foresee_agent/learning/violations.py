"""Which transitions broke a problem's constraints."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.learning.transitions import Transitions, padded
from foresee_agent.problem.constraints import Checked
from foresee_agent.problem.problem import Problem

_ROUNDING = float(np.finfo(np.float32).eps)  # a float32 state that rests on its bound is no breach


def judge(
    problem: Problem, x: Array, u: Array, following: Array, times: Array
) -> tuple[Array, Array]:
    """How far one transition leaves each constrained value beyond its bounds, and whether that
    is a violation.

    A step answers for the state that it leads to, and for its input where it began, unless an env
    checks that input after the step. `times` has its Stage as it begins and as it ends.
    """
    excess, slack = [jnp.zeros(0)], [jnp.zeros(0)]
    for c in problem.constraints:
        after = c.on == "state" or isinstance(c, Checked)
        values = c(following, u, times[1]) if after else c(x, u, times[0])
        excess.append(jnp.maximum(c.lower - values, values - c.upper))
        slack.append(1e-12 + _ROUNDING * jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    beyond = jnp.concatenate(excess)
    excused = np.array([not c.is_promised for c in problem.constraints for _ in c.lower], bool)
    return beyond, ~jnp.all((beyond <= jnp.concatenate(slack)) | excused)


def _broken(problem: Problem, x: Array, u: Array, following: Array, t: Array) -> Array:
    times = jnp.column_stack([t, t + problem.dt])
    return jax.vmap(functools.partial(judge, problem))(x, u, following, times)[1]


def violating(problem: Problem, data: Transitions) -> np.ndarray:
    """A mask of the rows, judged on the states as they were observed, at the nominal constants."""
    return call(_broken, problem, *padded(data))[: len(data)]
