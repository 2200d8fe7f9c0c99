"""Which transitions broke a problem's constraints."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.learning.transitions import Transitions, padded
from foresee_agent.problem.problem import Problem


def _broken(problem: Problem, x: Array, u: Array, following: Array, t: Array) -> Array:
    broken = jnp.zeros(len(x), bool)
    for c in problem.constraints:
        state, time = (following, t + problem.dt) if c.on == "state" else (x, t)
        values = jax.vmap(c)(state, u, time if not problem.k else _clocks(problem, time))
        broken |= ((values < c.lower) | (values > c.upper)).any(axis=1)
    return broken


def _clocks(problem: Problem, t: Array) -> Array:
    return jnp.column_stack([t, jnp.tile(jnp.asarray(problem.constants), (len(t), 1))])


def violating(problem: Problem, data: Transitions) -> np.ndarray:
    """A mask of the rows, judged on the states as they were observed."""
    return call(_broken, problem, *padded(data))[: len(data)]
