"""A user's code as written for release 0.1. The stored files of that release were made with it."""

import jax.numpy as jnp
import numpy as np

from foresee_agent import Agent, Constraint, Parameters, Problem, Transitions
from foresee_envs import LeaderFollower, PlanarQuadrotor

A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])


def prior(x, u):
    return A @ x + B @ u


def cart(**changes):
    given = {
        "dt": 0.1,
        "reference": [1.0, 0.0],
        "input_bounds": ([-2.0], [2.0]),
        "Q": [10.0, 0.1],
        "R": 0.1,
        "process_cov": [1e-5, 4e-4],
        "constraints": [Constraint.linear([1.0, 0.0], upper=1.02)],
    }
    return Problem(prior, **given | changes)


def transitions():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (30, 2)), rng.uniform(-2, 2, (30, 1))
    return Transitions(x, u, x @ A.T + 0.7 * u @ B.T + 1e-3 * rng.normal(size=x.shape))


class Pd:
    parameters = Parameters([3.0, 2.0], names=["kp", "kd"], log=True)

    def __call__(self, theta, x, context):
        return -(theta @ (x - context.reference))[None]


PD = Pd()


def make_policy(problem, regulator, firmness=1.0):
    """A factory that uses all that the manual offers of the regulator."""
    trim, gain = regulator.at.input, regulator.gain(regulator.nominal)

    class Scaled:
        parameters = Parameters([firmness], names=["scale"])

        def __call__(self, theta, x, context):
            return trim - theta[0] * jnp.asarray(gain) @ (x - context.reference)

    return Scaled()


def sensed_cart():
    """For the release that added the estimator."""
    return cart(measurement=lambda x: 1.0 * x, observation_cov=1e-4, initial_state=[0, 0], delay=1)


def quadrotor():
    return PlanarQuadrotor().problem()


# How the agent that loads each stored checkpoint is built. The rest of its settings are stored.
LOADERS = {
    "default": lambda: Agent(cart()),
    "linear": lambda: Agent(cart()),
    "online": lambda: Agent(cart()),
    "own": lambda: Agent(cart(), policy=PD),
    "geometric": lambda: Agent(quadrotor()),
    "geometric_paper": lambda: Agent(quadrotor()),
    "cbf": lambda: Agent(quadrotor()),
    "leader_follower": lambda: Agent(LeaderFollower().problem()),
}


def pushed(x, u, constants):
    return A @ x + B @ (u - constants[1] * x[1:]) / constants[0]


def guessed_cart():
    """For the release that fits constants: a mass and a drag."""
    return cart().replace(dynamics=pushed, constants=[1.0, 0.2])


def loaded(x, u, constants):
    return prior(x, constants[0] * u + constants[1] + constants[2])


def loaded_cart():
    """For the last release in which a constant without variance was a state, and the next."""
    known = {"constants": [1.0, 0.0, 0.1], "constants_cov": [0.0, 0.09, 0.0]}
    return cart(observation_cov=1e-6).replace(dynamics=loaded, **known)
