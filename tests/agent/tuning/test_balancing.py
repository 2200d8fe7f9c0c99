"""Unstable plants under declared noise, whose outer sigma points no feedback can hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, Problem, discretise
from support import drive


def two_links(driven):
    """A double pendulum with point masses and one motor. Both angles are zero where it hangs."""

    def rates(x, u):
        cos, sin, (v, w) = jnp.cos(x[1]), jnp.sin(x[1]), x[2:]
        a, b, d = 0.11 + 0.06 * cos, 0.05 + 0.03 * cos, 0.05
        outer = -1.6 * jnp.sin(x[0] + x[1])
        first = outer - 2.2 * jnp.sin(x[0]) + 0.03 * sin * w * (2 * v + w) + u[0] * (driven == 0)
        second = outer - 0.03 * sin * v**2 + u[0] * (driven == 1)
        turning = jnp.array([d * first - b * second, a * second - b * first]) / (a * d - b**2)
        return jnp.concatenate([x[2:], turning])

    return discretise(rates, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("driven", [1, 0])
def test_noise_that_never_comes_does_not_upset_a_balance(driven):
    problem = Problem(
        step := two_links(driven), dt=0.01, reference=[np.pi, 0, 0, 0], Q=[1, 0.1, 0.01, 0.05], R=1,
        angles=[0, 1], input_bounds=([-6], [6]), process_cov=[0, 0, 4e-4, 4e-4],
        observation_cov=[1e-8, 1e-8, 0.09, 0.09],
    )  # fmt: skip
    efforts, plant = [], jax.jit(step)
    for unscented in (True, False):
        agent = Agent(problem, horizon=100, policy_config={"unscented": unscented})
        states, actions = drive(agent, [np.pi + 0.02, 0, 0, 0], 500, plant)
        np.testing.assert_allclose(states[400:, :2] - [np.pi, 0], 0, atol=0.01)
        efforts.append(np.sum(actions**2))
    assert efforts[0] < 1.05 * efforts[1]
