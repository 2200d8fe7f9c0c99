"""Swing up Gymnasium's pendulum, with a model whose gravity is wrong."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jax import Array

from foresee_agent import Agent, Problem

GRAVITY = 7.0  # the env's is 10


def step(x: Array, u: Array) -> Array:
    rate = x[1] + 0.05 * (1.5 * GRAVITY * jnp.sin(x[0]) + 3 * u[0])
    return jnp.array([x[0] + 0.05 * rate, rate])


def angle_and_rate(obs: np.ndarray) -> list[float]:
    """The env observes a cosine, a sine and the rate."""
    return [np.arctan2(obs[1], obs[0]), obs[2]]


problem = Problem(
    step, dt=0.05, reference=[0, 0], Q=[2, 0.2], R=0.002, input_bounds=([-2], [2]), angles=[0]
)
env = gym.make("Pendulum-v1")
agent = Agent(problem, horizon=20, observe=angle_and_rate)
agent.learn(env)

results = []
for seed in (0, 2):
    obs, _ = env.reset(seed=seed)
    agent.reset()
    total, truncated = 0.0, False
    while not truncated:
        obs, reward, _, truncated, _ = env.step(agent.select_action(obs))
        total += float(reward)
    angle, _ = angle_and_rate(obs)
    results.append((total, angle))
    print(f"seed {seed}: return {total:.0f}, ending {angle:.3f} rad from upright")
