"""What a run stores of its task, for the figures."""

from typing import Any

import jax
import numpy as np

from foresee_agent import Problem
from foresee_agent.internal import Linear, call, varies


def _least_margin(constraints: Any, states: jax.Array) -> jax.Array:
    least = jax.numpy.full(len(states), 1e3)
    for c in constraints:
        values = jax.vmap(c, (0, None))(states, None)
        least = jax.numpy.minimum(
            least, jax.numpy.minimum(values - c.lower, c.upper - values).min(axis=1)
        )
    return least


def _limits(problem: Problem) -> np.ndarray:
    """Rows of (state, value), for the linear constraints on a single state."""
    found = [
        (j, bound / row[j])
        for c in problem.constraints
        if c.on == "state" and isinstance(c.function, Linear)
        for row, *bounds in zip(c.function.matrix, c.lower, c.upper, strict=True)
        if np.count_nonzero(row) == 1
        for j in np.flatnonzero(row)
        for bound in bounds
        if np.isfinite(bound)
    ]
    return np.reshape(found, (-1, 2))


def scene(
    problem: Problem, position: tuple[int, ...], states: np.ndarray, padding: Any = 1.0
) -> dict[str, Any]:
    """What a figure needs of the task: the reference, and the state constraints in one plane."""
    over_time = {"reference": problem.reference, "dt": problem.dt, "limits": _limits(problem)}
    if len(position) < 2:
        return over_time
    drawn = np.vstack([states, problem.reference])[:, list(position)]
    if padding is None:
        padding = np.where(np.ptp(drawn, axis=0) > 0, np.ptp(drawn, axis=0) / 2, 1.0)
    xs, ys = np.linspace(drawn.min(axis=0) - padding, drawn.max(axis=0) + padding, 80).T
    grid = np.tile(problem.reference[0], (len(ys), len(xs), 1))
    grid[..., position[0]], grid[..., position[1]] = np.meshgrid(xs, ys)
    # A constraint that moves has no one place to be drawn in.
    on_state = [
        c for c in problem.constraints if c.on == "state" and not varies(problem, c.function)
    ]
    margin = call(_least_margin, on_state, grid.reshape(-1, problem.n)).reshape(grid.shape[:2])
    return {"xs": xs, "ys": ys, "margin": margin.astype(np.float32), **over_time}
