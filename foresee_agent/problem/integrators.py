"""One step of length h of dx/dt = rates(x, t), by an explicit or an implicit Runge-Kutta method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends import elimination
from foresee_agent.backends.algebra import TINY, apply
from foresee_agent.backends.precision import tolerance

Rates = Callable[[Array, Any], Array]
Method = Callable[[Rates, Array, Any, Any], Array]

# The L-stable SDIRK method of order 4 (Hairer and Wanner, Solving ODEs II, table IV.6.5).
_GAMMA = 1 / 4
_TABLEAU = np.array([
    [0, 0, 0, 0, 0],
    [1 / 2, 0, 0, 0, 0],
    [17 / 50, -1 / 25, 0, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
])  # fmt: skip
_CONTRACTION = 0.03  # of Newton's corrections; four of them then leave a millionth of the first
_MOST_JACOBIANS = 40  # in one stage; far from the root, a quadratic rate only halves the error
_ROUNDING = 1e-12, 1e-6


def runge_kutta(rates: Rates, x: Array, t: Any, h: Any) -> Array:
    a = rates(x, t)
    b = rates(x + h / 2 * a, t + h / 2)
    c = rates(x + h / 2 * b, t + h / 2)
    d = rates(x + h * c, t + h)
    return x + h / 6 * (a + 2 * (b + c) + d)


class _Newton(NamedTuple):
    z: Array
    inverse: Array  # of I - γ h J, at this or an earlier z
    slow: Array  # whether the last two corrections shrank too slowly
    count: Any


def implicit(rates: Rates, x: Array, t: Any, h: Any, traced: bool = True) -> Array:
    """Each stage is solved by simplified Newton iterations, with a new Jacobian while they are slow.

    Derivatives pass through the iterations and not the Jacobian, and converge as the stage does.
    """

    def inverse_at(z: Array, at: Any) -> Array:
        J, eye = jax.lax.stop_gradient(jax.jacfwd(rates)(z, at)), np.eye(len(x))
        # It only sets how fast the iterations converge, so it needs no pivoting.
        matrix = eye - _GAMMA * h * jnp.where(jnp.isfinite(J), J, 0.0)
        return elimination.solve(matrix, jnp.asarray(eye), pivoting=False)

    def stage(carry: Any, given: Any) -> tuple[Any, None]:
        (z, inverse, increments), (weights, place) = carry, given
        known, at = x + apply(increments.T, weights), t + h * (weights.sum() + _GAMMA)

        def corrected(z: Array, inverse: Array) -> Array:
            return z - apply(inverse, z - known - _GAMMA * h * rates(z, at))

        def twice(z: Array, inverse: Array, count: Any) -> _Newton:
            first = corrected(z, inverse)
            second = corrected(first, inverse)
            # Without derivatives, so that the test's `abs` and `max` are not taken for the model's kinks.
            a, b, c = jax.lax.stop_gradient((z, first, second))
            size = jnp.abs(a) + jnp.abs(b) + jnp.abs(c)
            size += 100 * tolerance(*_ROUNDING) * size.max() + TINY
            before, after = (jnp.max(jnp.abs(d) / size) for d in (b - a, c - b))
            slow = ~(after <= _CONTRACTION * before + tolerance(*_ROUNDING))
            # Where the rates are not defined, the step is shortened.
            fallback = jnp.where(jnp.isfinite(after), first, (z + first) / 2)
            best = jnp.where(slow & ~(after < before / 2), fallback, second)
            return _Newton(best, inverse, slow & jnp.isfinite(first.sum()), count + 1)

        def going(s: _Newton) -> Array:
            return s.slow & (s.count < _MOST_JACOBIANS)

        def again(s: _Newton) -> _Newton:
            return twice(s.z, inverse_at(s.z, at), s.count)

        def newton_loop(s: _Newton) -> _Newton:  # `to_casadi` knows it by this name
            return jax.lax.while_loop(going, again, s)

        s = twice(z, inverse, jnp.zeros(()))
        if traced:
            s = jax.jit(newton_loop)(s)
        while not traced and going(s):
            s = again(s)
        z = corrected(corrected(s.z, s.inverse), s.inverse)
        return (z, s.inverse, increments + place[:, None] * (z - known) / _GAMMA), None

    carry, stages = (x, inverse_at(x, t), jnp.zeros((5, len(x)))), (_TABLEAU, np.eye(5))
    if traced:
        return jax.lax.scan(stage, carry, stages)[0][0]
    for given in zip(*stages, strict=True):
        carry = stage(carry, given)[0]
    return carry[0]


METHODS: dict[str, Method] = {"rk4": runge_kutta, "implicit": implicit}
# For plain arrays, on which JAX's loops would be compiled again at every call.
EAGER_METHODS = METHODS | {"implicit": functools.partial(implicit, traced=False)}
