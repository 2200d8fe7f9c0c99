import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from foresee_agent import ConfigError
from foresee_envs import TASKS, Benchmark2D, LeaderFollower, Unicycle


@pytest.mark.filterwarnings("ignore:.*(Box|symmetric).*")
@pytest.mark.parametrize(
    "name", ["PlanarQuadrotor", "FigureEight", "Unicycle", "LeaderFollower", "Benchmark2D"]
)
def test_gymnasiums_checker_passes(name):
    with gym.make(f"Foresee/{name}-v0") as env:
        check_env(env.unwrapped)
        env.reset(seed=0)
        assert len(env.step(env.action_space.sample())) == 5
        with pytest.raises(ValueError, match="action: expected 2 finite"):
            env.unwrapped.step([np.nan, 0])


G = 20 * np.array([1.01, 0.01])


@pytest.mark.parametrize(
    ("env", "mean", "sd"),
    [
        (Benchmark2D(), 0.075 * G + [0.05, 0.1], 0.05 * np.sqrt(0.01 + G**2)),
        (Benchmark2D(variant="literal"), G + np.array([0.05, 0.1]), np.sqrt(0.01 + G**2)),
        (Benchmark2D(variant="gamma"), [0.06, 0.11], [0.005 * 2**0.5] * 2),
        (
            Unicycle(init_state=[0, 0, 0, 2]),
            [0.15, 0, 0.075, 2.15],
            0.05 * np.sqrt([0.41, 0.01, 0.11, 0.41]),
        ),
        (LeaderFollower(), [0.01, 0, 0.02, 0.425, 0.0375], 0.005 * np.sqrt([0, 0, 0, 13, 13])),
    ],
)
def test_one_step_has_the_stated_distribution(env, mean, sd, x64):
    start, seen = env.reset(seed=0)[0], []
    for _ in range(1500):
        env.reset()
        seen.append(env.step([1, 2])[0])
    assert (np.abs(np.mean(seen, axis=0) - mean) <= 0.1 * np.array(sd) + 1e-12).all()
    np.testing.assert_allclose(np.std(seen, axis=0), sd, rtol=0.1, atol=1e-12)
    prior = env.problem().prior(start, np.array([1.0, 2.0]))
    np.testing.assert_allclose([prior.mean, np.sqrt(np.diag(prior.cov))], [mean, sd], atol=1e-12)


def test_the_followers_cost_is_two_less_its_reward(x64):
    env = LeaderFollower(init_state=[0, 0, 0.3, 1.0, -0.1])
    env.reset(seed=0)
    x, reward = env.step([9, 0])[:2]
    assert np.sum(env.problem().residual(x) ** 2) / 2 == pytest.approx(2 - reward)
    assert np.hypot(*x[:2]) == pytest.approx(0.025)  # the bound holds


def test_the_picture_shows_the_field_of_view():
    tinted = []
    for heading in (0.0, np.pi):
        env = LeaderFollower(render_mode="rgb_array", init_state=[0, 0, heading, 0.4, 0])
        env.reset(seed=0)
        image = env.render()
        assert image.dtype == np.uint8 and image.shape[2] == 3
        tinted.append(np.nonzero(image[..., 2].astype(int) - image[..., 0] > 20)[1].mean())
    assert tinted[0] > tinted[1] + 100


@pytest.mark.parametrize("name", TASKS)
def test_every_task_takes_the_hosts_gui_key(name):
    assert TASKS[name](gui=False, verbose=False).settings.gui is False
    with pytest.raises(ConfigError, match="gui: True is not supported"):
        TASKS[name](gui=True)
