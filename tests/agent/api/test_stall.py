import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, Constraint, Problem

DOWN = np.array([np.pi, 0.0])


def pendulum(x, u, xp=jnp):
    rate = x[1] + 0.05 * (9.81 * xp.sin(x[0]) - 0.3 * x[1] + u[0])
    return xp.array([x[0] + 0.05 * rate, rate])


def weak(**changes):
    given = {"dt": 0.05, "reference": [0, 0], "input_bounds": ([-2.5], [2.5]), "angles": [0]}
    return Problem(pendulum, **given | changes)


def stalls(agent, plant, x, steps=600, info=lambda k: None):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for k in range(steps):
            x = plant(x, agent.select_action(x, info(k)), np)
    return [str(w.message) for w in said if "stalled" in str(w.message)], x


def test_a_pendulum_that_hangs_says_so_once_and_a_longer_horizon_lifts_it():
    (message,), x = stalls(Agent(weak()), pendulum, DOWN)
    assert np.cos(x[0]) < -0.9
    assert "horizon of 10 steps (0.5 s)" in message and "weights" in message
    said, x = stalls(Agent(weak(Q=[10, 0.1], R=0.01), horizon=60), pendulum, DOWN)
    assert not said and np.cos(x[0]) > 0.99


def test_a_stall_is_found_under_noise_and_after_a_new_goal():
    rng = np.random.default_rng(0)

    def shaken(x, u, xp):
        return pendulum(x, u, xp) + rng.normal(0, 0.003, 2)

    agent = Agent(weak(process_cov=0.003**2))
    assert not stalls(agent, shaken, DOWN, info=lambda k: {"reference": DOWN})[0]
    assert len(stalls(agent, shaken, DOWN, 1000, lambda k: {"reference": [0, 0]})[0]) == 1


@pytest.mark.parametrize("told", [False, True])
def test_a_goal_that_cannot_be_held_is_no_stall(told):
    level = [np.pi / 2, 0]
    agent = Agent(weak() if told else weak(reference=level))
    said, x = stalls(agent, pendulum, DOWN, info=lambda k: {"reference": level} if told else None)
    assert not said and abs(x[0] - level[0]) > 1


def test_a_slow_move_a_wall_and_a_plant_that_is_held_are_no_stall():
    def tank(x, u, xp=jnp):
        return x + 1e-4 * u

    wall = Constraint.linear([1.0], upper=0.5)
    problem = Problem(
        tank, dt=1, reference=[0.4], R=1e-6, input_bounds=([-1], [1]), constraints=[wall]
    )
    said, x = stalls(Agent(problem), tank, np.array([-4.0]), 3000)
    assert not said and x[0] == pytest.approx(-3.7)
    said, x = stalls(Agent(problem.replace(reference=[2.0])), tank, np.array([0.499]))
    assert not said and 0.49 < x[0] <= 0.5
    assert not stalls(Agent(weak()), lambda x, u, xp: x, np.array([0.2, 0.0]))[0]
    idle = {"applied_action": [0.0]}
    assert not stalls(Agent(weak()), lambda x, u, xp: x, DOWN, info=lambda k: idle)[0]
