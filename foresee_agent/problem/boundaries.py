"""Where a constraint begins to fail, as one state or input moves away from a path and the others stay."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.problem.constraints import Constraint
from foresee_agent.problem.problem import Problem

# Each is a tenth beyond the last, in any units. An obstacle that is thinner than that can be missed.
_DISTANCES = np.geomspace(1e-9, 1e9, 436)
_MOVES = np.r_[-_DISTANCES[::-1], 0.0, _DISTANCES]
_BISECTIONS = 40


def boundaries(
    problem: Problem, states: np.ndarray, inputs: np.ndarray, stages: np.ndarray
) -> np.ndarray:
    """(steps, n + m, 2): the move of each variable to its nearest lower bound, and to its nearest upper
    one, or NaN. A row of `stages` is the time and then the constants. The last step ends the plan."""
    if not problem.constraints:
        return np.full((len(states), problem.n + problem.m, 2), np.nan)
    ends = np.arange(len(states)) == len(states) - 1
    return call(_along_path, problem.constraints, states, inputs, stages, ends)


def _along_path(constraints: Sequence[Constraint], *path: Array) -> Array:
    def at_step(step: tuple[Array, ...]) -> Array:
        x, u, stage, ends = step

        def slacks(move: Array) -> Array:
            sides = []
            for c in constraints:
                values = c(x + move[: len(x)], u + move[len(x) :], stage)
                both = jnp.concatenate([values - c.lower, c.upper - values])
                sides.append(jnp.where(c.at_end & (ends == 0), jnp.inf, both))
            return jnp.concatenate(sides)

        def along(axis: Array) -> Array:
            table = jax.vmap(lambda move: slacks(move * axis))(_MOVES)
            lower = _nearest(lambda move: slacks(move * axis), _MOVES[::-1], table[::-1])
            return jnp.stack([lower, _nearest(lambda move: slacks(move * axis), _MOVES, table)])

        return jax.lax.map(along, jnp.eye(len(x) + len(u)))

    return jax.lax.map(at_step, path)


def _nearest(slacks: Any, moves: np.ndarray, table: Array) -> Array:
    """The smallest move at which a slack turns negative, in the order of `moves`."""
    before, after = table[:-1], table[1:]
    turns = (before >= 0) & (after < 0)
    guesses = moves[:-1, None] + np.diff(moves)[:, None] * jnp.nan_to_num(before / (before - after))
    cell, side = jnp.unravel_index(
        jnp.where(turns, jnp.abs(guesses), jnp.inf).argmin(), turns.shape
    )

    def halved(_: Any, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[jnp.where(slacks(middle)[side] >= 0, 0, 1)].set(middle)

    ends = jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.asarray(moves)[cell + np.arange(2)])
    return jnp.where(turns.any(), ends.mean(), jnp.nan)
