"""The Riccati recursion, by one step or by doubling, for NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent.backends import elimination
from foresee_agent.backends.algebra import diagonal, dot, inverse

DOUBLINGS = 14  # a cost to go that still grows after 2¹⁴ steps counts as unbounded


def riccati_step(
    F: Any, hessian: Any, P: Any, invert: Callable[[Any], Any] = inverse
) -> tuple[Any, Any, Any]:
    """For a stage with dynamics F (n, z) and cost Hessian (z, z), before a cost to go with Hessian P:
    the Hessian of the cost to go before it, the gain K, and the inverse of Quu, (m, m)."""
    n = len(F)
    Q = hessian + dot(F.T, dot(P, F))
    Quu_inverse = invert(Q[n:, n:])
    K = -dot(Quu_inverse, Q[n:, :n])
    # The last term is zero but for the rounding of K, which it removes to first order (Joseph's form).
    P = Q[:n, :n] + dot(Q[:n, n:], K) + dot(K.T, Q[n:, :n] + dot(Q[n:, n:], K))
    return (P + P.T) / 2, K, Quu_inverse


def cost_to_go(
    A: Any, G: Any, Q: Any, doublings: Any, tolerance: float = 0.0, most: Any = np.inf, xp: Any = np
) -> tuple[Any, Any]:
    """P for G = B R⁻¹ Bᵀ, and whether it has converged, by doubling the horizon (Anderson, 1978).

    It stops after `doublings`, when P changes by less than `tolerance`, or before P exceeds `most`.
    Unlike an algebraic solver, it has an answer where (A, B) is not stabilisable.
    """
    eye = xp.eye(len(A))

    def double(state: Any) -> Any:
        A, G, before, _, count = state
        solved = (
            _inverse(eye + G @ before) if xp is np else elimination.solve(eye + G @ before, eye)
        )
        closed, P = A @ solved, before + A.T @ before @ solved @ A
        sound, of = xp.abs(P).max() < most, np.diagonal if xp is np else diagonal
        converged = sound & xp.all(xp.abs(of(P - before)) <= tolerance * of(P))
        P, count = xp.where(sound, P, before), xp.where(sound, count + 1, np.inf)
        return closed @ A, G + closed @ G @ A.T, P, converged, count

    def going(state: Any) -> Any:
        return ~state[3] & (state[4] < doublings)

    state = A, G, Q, xp.array(False), xp.zeros(())
    if xp is jnp:
        return jax.lax.while_loop(going, double, state)[2:4]
    with np.errstate(all="ignore"):
        while going(state):
            state = double(state)
    return state[2:4]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix
