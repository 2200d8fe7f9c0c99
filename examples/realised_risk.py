"""Measure the realised risk of a cart beside a wall, over 1,000 closed loops in one call."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from foresee_agent import Agent, Constraint, Problem

jax.config.update("jax_enable_x64", True)

LOOPS, STEPS, RISK = 1000, 30, 0.05
WALL, NOISE = 1.0, jnp.array([0.01, 0.02])  # standard deviations of each step


def cart(x: Array, u: Array) -> Array:
    return x + 0.1 * jnp.array([x[1] + 0.05 * u[0], u[0]])


problem = Problem(
    cart,
    dt=0.1,
    reference=[1.2, 0],  # beyond the wall, so that the cart presses against it
    Q=[10, 1],
    R=0.1,
    input_bounds=([-5], [5]),
    process_cov=NOISE**2,
    constraints=[Constraint.linear([1, 0], upper=WALL)],
)
controller = Agent(problem, risk=RISK, horizon=5).functional()


def positions(key: Array) -> Array:
    """Of one closed loop."""

    def step(carry: Any, noise: Array) -> tuple[Any, Array]:
        state, x = carry
        state, action = controller.step(state, x)
        x = cart(x, action) + noise
        return (state, x), x[0]

    start = controller.init(), jnp.array([0.8, 0.0])
    return jax.lax.scan(step, start, NOISE * jax.random.normal(key, (STEPS, 2)))[1]


keys = jax.random.split(jax.random.key(0), LOOPS)
risks = (jax.jit(jax.vmap(positions))(keys) > WALL).mean(axis=0)
print(
    f"promised risk {RISK}; realised {risks[-10:].mean():.3f}, and {risks.max():.3f} at its worst"
)
