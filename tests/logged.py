"""Plants with unknown constants, and logs of them."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from foresee_agent import Problem, discretise

MASS, DRAG = 1.6, 0.8
COLUMNS = {"observations": ["position", "speed"], "actions": ["force"], "time": "time"}


def carriage_rates(x, u, constants):
    return jnp.array([x[1], (u[0] - constants[1] * x[1]) / constants[0]])


STEP = discretise(carriage_rates, 0.1)


def position(x):
    return x[:1]


def carriage(**changes):
    given = {"dt": 0.1, "reference": [1.0, 0.0], "input_bounds": ([-4.0], [4.0]), "Q": [10.0, 0.1]}
    return Problem(**{"dynamics": STEP, "R": 0.1, "constants": [1.0, 0.4]} | given | changes)


def sensed_carriage(**changes):
    given = {"measurement": position, "observation_cov": 0.01**2, "initial_state": [0, 0]}
    return carriage(**given | changes)


def exact(seconds, drag=DRAG):
    """(2, 3), from the state and a held force to the state that much later."""
    return expm(np.array([[0, 1, 0], [0, -drag / MASS, 1 / MASS], [0, 0, 0]]) * seconds)[:2]


def carriage_run(steps=200, seed=0, gust=0.0, drag=DRAG):
    """States and forces at 10 Hz, under feedback with noise on it."""
    rng, x, forces, step = np.random.default_rng(seed), [np.zeros(2)], [], exact(0.1, drag)
    for _ in range(steps):
        forces.append([-2 * x[-1][0] + rng.uniform(-2, 2)])
        x.append(step @ np.r_[x[-1], forces[-1]] + [0, gust * rng.normal()])
    return np.array(x), np.array(forces)


def carriage_table(time, drag=DRAG):
    """That run as a logger sees it at any times."""
    x, u = carriage_run(int(time[-1] / 0.1) + 2, drag=drag)
    k = np.floor(time / 0.1 + 1e-9).astype(int)
    rows = np.array(
        [exact(t - 0.1 * i, drag) @ np.r_[x[i], u[i]] for t, i in zip(time, k, strict=True)]
    )
    return {"time": time, "position": rows[:, 0], "speed": rows[:, 1], "force": u[k, 0]}


def task():
    """For `foresee learn`, with no env."""
    return carriage()
