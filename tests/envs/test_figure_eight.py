import numpy as np
import pytest
from scipy.integrate import solve_ivp

from foresee_envs import FigureEight


def test_it_follows_the_labs_equations_and_clips_its_inputs():
    def rates(t, x):
        push = 18.113 * 0.4 + 3.68
        twist = -140.8 * x[4] - 13.4 * x[5] + 124.8 * np.radians(25)
        return [x[1], push * np.sin(x[4]) - 0.008, x[3], push * np.cos(x[4]) - 9.8, x[5], twist]

    env = FigureEight(force_std=0, observation_std=0, randomized_init=False)
    start = env.reset(seed=0)[0]
    for _ in range(30):
        x, _, _, _, info = env.step([0.4, 1.0])
    np.testing.assert_allclose(x, solve_ivp(rates, (0, 0.5), start, rtol=1e-9).y[:, -1], atol=1e-4)
    phase = 2 * np.pi * 0.5 / 5.5
    goal = np.sin(phase), 1 + np.sin(phase) * np.cos(phase)
    assert info["mse"] == pytest.approx(np.sum((x[[0, 2]] - goal) ** 2))
    assert any(env.step([0.4, 1.0])[2] for _ in range(60))


def test_its_noise_is_what_it_declares(x64):
    env, seen, states = FigureEight(randomized_init=False), [], []
    env.reset(seed=0)
    for _ in range(1500):
        env.reset()
        seen.append(env.step([0.3, 0.1])[0])
        states.append(env.state)
    problem = env.problem()
    np.testing.assert_allclose(
        np.cov(np.transpose(states)).diagonal(), problem.process_cov.diagonal(), 0.15, 1e-20
    )
    np.testing.assert_allclose(
        np.var(np.subtract(seen, states), 0), problem.observation_cov.diagonal(), 0.15
    )
    assert np.std(states, axis=0)[1] == pytest.approx(0.005 / 0.027 / 60, rel=0.1)
