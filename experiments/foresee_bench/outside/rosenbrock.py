"""A cheap discretisation of stiff equations, which the MPC baselines can differentiate twice.

With `method="implicit"`, the Hessian of one of their stages has a million operations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.internal import apply, elimination

_GAMMA = 1 + 1 / np.sqrt(2)


def advance(rates: Callable[[Array], Array], x: Array, dt: float, substeps: int) -> Array:
    """By ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999), which is L-stable. Its order is 2 with any
    Jacobian, so the first serves every substep."""
    h, eye = dt / substeps, jnp.eye(len(x))
    inverse = elimination.solve(eye - _GAMMA * h * jax.jacfwd(rates)(x), eye, pivoting=False)

    def substep(x: Array, _: None) -> tuple[Array, None]:
        first = apply(inverse, rates(x))
        second = apply(inverse, rates(x + h * first) - 2 * first)
        return x + h * (3 * first + second) / 2, None

    return jax.lax.scan(substep, x, length=substeps)[0]
