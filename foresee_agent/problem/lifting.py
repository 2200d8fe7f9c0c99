"""Terms on the change of input, as an ordinary Problem over a longer state.

That state is x, the input that led to it, and how much that input differed from the one before.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.constraints import Constraint, Linear
from foresee_agent.problem.problem import Problem


class LiftedModel(eqx.Module):
    model: Callable[[Array, Array, Any], Moments]
    n: int = eqx.field(static=True)

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        mean, cov, *shape = self.model(x[: self.n], u, t)
        more, last = (0, len(x) - self.n), x[self.n : self.n + len(u)]
        shape = [None if part is None else jnp.pad(part, more) for part in shape]
        return Moments(jnp.concatenate([mean, u, u - last]), jnp.pad(cov, more), *shape)


class _Narrowed(eqx.Module):
    """A function of (x, ...), given (x, `more` other entries, ...)."""

    function: Callable[[Array], Array]
    n: int = eqx.field(static=True)
    more: int = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        return self.function(jnp.concatenate([v[: self.n], v[self.n + self.more :]]))


def _lifted(c: Constraint, n: int, more: int) -> Constraint:
    if c.on == "input":
        return c
    if isinstance(c.function, Linear):
        function: Any = Linear(np.insert(c.function.matrix, [n] * more, 0.0, axis=1))
    else:
        function = _Narrowed(c.function, n, more)
    return eqx.tree_at(lambda c: c.function, c, function)


def lift(problem: Problem, model: LiftedModel, change_weight: np.ndarray) -> Problem:
    """`problem` with `model` as its dynamics, and ½ |uₖ - uₖ₋₁|² under `change_weight` in its cost."""
    n, m = problem.n, problem.m
    more = (0, 2 * m)
    Q = np.pad(problem.Q, more)
    Q[-m:, -m:] = change_weight
    return problem.replace(
        dynamics=model,
        reference=np.pad(problem.reference, ((0, 0), more)),
        Q=Q,
        constraints=[_lifted(c, n, 2 * m) for c in problem.constraints],
        residual=problem.residual and _Narrowed(problem.residual, n, 2 * m),
        state_bounds=(None, None),
        observation_cov=np.pad(problem.observation_cov, more),
        process_cov=0.0,
    )
