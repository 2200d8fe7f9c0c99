"""Gymnasium's own envs, scored by their own rewards, with default settings."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Problem, discretise


def returned(env, agent, seed):
    (obs, _), total, done = env.reset(seed=seed), 0.0, False
    agent.reset()
    while not done:
        obs, reward, terminated, truncated, _ = env.step(agent.select_action(obs))
        total, done = total + reward, terminated or truncated
    return total


def pendulum():
    def step(x, u):
        rate = x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * u[0])
        return jnp.array([x[0] + 0.05 * rate, rate])

    return Problem(
        step, dt=0.05, reference=[0, 0], Q=[2, 0.2], R=0.002, input_bounds=([-2], [2]), angles=[0]
    )


def test_the_mountain_car_reaches_its_flag():
    def step(x, u):
        speed = x[1] + 0.0015 * u[0] - 0.0025 * jnp.cos(3 * x[0])
        return jnp.array([x[0] + speed, speed])

    problem = Problem(step, dt=1, reference=[0.5, 0], Q=[1, 0], R=0.2, input_bounds=([-1], [1]))
    env = gym.make("MountainCarContinuous-v0")
    assert returned(env, Agent(problem, horizon=100), 0) > env.spec.reward_threshold


def double_pendulum(x, u):
    """A cart with two uniform rods, by Lagrange's equations in the rods' angles from upright."""
    cart, rod, length, gear = 10.5, 4.2, 0.6, 500.0
    q, rate = jnp.cumsum(x[1:3]), jnp.cumsum(x[4:6])
    arms = rod * length * np.array([1.5, 0.5])
    inertia = rod * length**2 * np.array([[4 / 3, 1 / 2], [1 / 2, 1 / 3]])
    apart, lever = q[:, None] - q, arms * jnp.cos(q)
    mass = jnp.block(
        [[jnp.array([[cart + 2 * rod]]), lever[None]], [lever[:, None], inertia * jnp.cos(apart)]]
    )
    push = gear * u[0] + arms * jnp.sin(q) @ rate**2
    turn = 9.81 * arms * jnp.sin(q) - inertia * jnp.sin(apart) @ rate**2
    a = jnp.linalg.solve(mass, jnp.concatenate([push[None], turn]))
    return jnp.concatenate([x[3:], jnp.array([a[0], a[1], a[2] - a[1]])])


@pytest.mark.slow
def test_mujocos_double_pendulum_is_held_up_before_and_after_learning():
    pytest.importorskip("mujoco")
    if "InvertedDoublePendulum-v5" not in gym.registry:
        pytest.skip("this Gymnasium is too old for this MuJoCo")
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=100)
    problem = Problem(
        discretise(double_pendulum, 0.05),
        dt=0.05,
        reference=np.zeros(6),
        input_bounds=([-1], [1]),
        Q=[1, 10, 10, 0.1, 0.1, 0.1],
    )
    agent = Agent(problem, observe=lambda o: [o[0], *np.arctan2(o[1:3], o[3:5]), *o[5:8]])
    assert returned(env, agent, 0) > 9.3 * 100  # 9.36 a step is the most
    agent.learn(env)
    assert returned(env, agent, 0) > 9.3 * 100


def test_a_wrong_observe_is_named():
    with pytest.raises(ConfigError, match="observe: expected a function"):
        Agent(pendulum(), observe="angle")
    with pytest.raises(ValueError, match=r"observation: expected shape \(2,\)"):
        Agent(pendulum(), observe=lambda obs: obs).select_action([1, 0, 0])
