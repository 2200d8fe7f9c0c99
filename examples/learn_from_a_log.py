"""Correct a poor model from logged transitions, without touching the plant."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from foresee_agent import Agent, Constraint, Problem

rng = np.random.default_rng(0)


def prior(x: Array, u: Array) -> Array:
    return x + 0.1 * jnp.array([x[1], u[0]])


def plant(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The real cart has a stronger motor, drag, and a slope to climb."""
    acceleration = 1.5 * u[0] - 0.4 * x[1] * abs(x[1]) - 0.8 + rng.normal(0, 0.02)
    return x + 0.1 * np.array([x[1], acceleration])


# Yours might come from np.loadtxt: three arrays, with a row for each transition.
states, actions = rng.uniform(-1.5, 1.5, (150, 2)), rng.uniform(-3, 3, (150, 1))
next_states = np.array([plant(x, u) for x, u in zip(states, actions, strict=True)])

problem = Problem(
    prior,
    dt=0.1,
    reference=[1.0, 0.0],
    input_bounds=([-3.0], [3.0]),
    Q=[10.0, 0.1],
    R=0.1,
    constraints=[Constraint.linear([0.0, 1.0], upper=0.8, name="speed")],
)
agent = Agent(problem, risk=0.01)
agent.learn((states, actions, next_states))

path = [np.zeros(2)]
for _ in range(40):
    path.append(plant(path[-1], agent.select_action(path[-1])))
position, fastest = path[-1][0], max(x[1] for x in path)
print(f"ended at {position:.3f} m of 1, at no more than {fastest:.3f} m/s of 0.8")
