import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from foresee_agent import ConfigError, Constraint, SafetyFilter, SafetyWrapper
from foresee_envs import PlanarQuadrotor
from support import ENV, cart, cart_step

START = {"init_x": 0.0, "init_z": 0.5}
GUSTS = {"dynamics": [{"disturbance_func": "white_noise", "std": 0.01}]}


def at_random(obs, rng):
    return rng.uniform(0.03, 0.2, 2)


def at_the_wall(obs, rng):
    """Full thrust, less what it takes to face the wall."""
    turn = np.clip(0.004 * (obs[4] + np.pi / 4) + 0.0008 * obs[5], -0.02, 0.02)
    return np.array([0.2 + min(turn, 0), 0.2 - max(turn, 0)])


def flown(env, policy):
    (obs, _), rng, infos, over = env.reset(seed=0), np.random.default_rng(0), [], False
    while not over:
        asked = policy(obs, rng)
        obs, _, terminated, truncated, info = env.step(asked)
        infos.append(info | {"asked": asked, "wall": obs[2] - obs[0]})
        over = terminated or truncated
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.mark.parametrize("policy", [at_random, at_the_wall])
@pytest.mark.parametrize(("disturbances", "allowed"), [(None, 0), (GUSTS, 25)])
def test_the_quadrotor_survives_a_thousand_reckless_steps(policy, disturbances, allowed):
    env = PlanarQuadrotor(episode_len_sec=100, init_state=START, disturbances=disturbances)
    assert flown(env, policy)["constraint_violation"].any()
    found = flown(SafetyWrapper(env, SafetyFilter(env.problem(), horizon=2)), policy)
    assert len(found["wall"]) == 1000 and found["constraint_violation"].sum() <= allowed
    assert found["wall"].max() > 1 and found["certified"].mean() > 0.99


def test_info_is_in_the_envs_own_actions():
    env = PlanarQuadrotor(episode_len_sec=10, init_state=START, normalized_rl_action_space=True)
    wrapped = SafetyWrapper(env, SafetyFilter(env.problem()))
    found = flown(wrapped, lambda obs, rng: np.float32([1, 1]))
    moved = np.linalg.norm(found["applied_action"] - found["asked"], axis=1)
    np.testing.assert_allclose(found["correction"], moved, atol=1e-6)
    assert moved[0] == 0 < moved.max() and not found["constraint_violation"].any()
    np.testing.assert_allclose(env.applied, env.to_physical(found["applied_action"][-1]))


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_it_passes_the_env_checker():
    env = gym.make("Foresee/PlanarQuadrotor-v0")
    check_env(SafetyWrapper(env, SafetyFilter(env.unwrapped.problem())), skip_render_check=True)


def test_misuse_is_named():
    env = PlanarQuadrotor()
    safety_filter = SafetyFilter(env.problem())
    with pytest.raises(ConfigError, match="expected a SafetyFilter"):
        SafetyWrapper(env, env.problem())
    rescaled = gym.Wrapper(env)
    rescaled.action_space = gym.spaces.Box(1.0, 2.0, (2,))
    with pytest.raises(ConfigError, match="rescale outside"):
        SafetyWrapper(rescaled, safety_filter)
    with pytest.raises(gym.error.ResetNeeded):
        SafetyWrapper(env, safety_filter).step([0.1, 0.1])


class Cart(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)

    def __init__(self, force=2.0, gain=1.0):
        self.action_space, self.gain = gym.spaces.Box(-force, force, (1,)), gain

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(2)
        return self.x, {}

    def step(self, action):
        self.x = cart_step(self.x, self.gain * action)
        return self.x, 0.0, False, False, {}


RECEDING = cart(constraints=[Constraint(lambda x, t: 0.5 + 0.3 * t - x[0])])


def pushed(envs, steps=40):
    envs.reset()
    return np.array([envs.step(np.full((envs.num_envs, 1), 2, "f"))[0] for _ in range(steps)])


def test_wrappers_that_share_a_filter_each_do_what_one_alone_would():
    shared = SafetyFilter(RECEDING)
    alone = pushed(
        gym.vector.SyncVectorEnv([lambda: SafetyWrapper(Cart(), SafetyFilter(RECEDING))])
    )
    together = pushed(gym.vector.SyncVectorEnv([lambda: SafetyWrapper(Cart(), shared)] * 3))
    np.testing.assert_array_equal(together, np.repeat(alone, 3, axis=1))
    assert -0.2 < (alone[:, 0, 0] - 0.5 - 0.03 * np.arange(1, 41)).max() <= 0
    assert shared.report.mean[1] == pytest.approx(together[-1, -1])


def test_every_wrapper_follows_what_the_filter_learns_later():
    shared, (x, u) = (
        SafetyFilter(cart(), adaptation="none"),
        np.random.default_rng(0).uniform(-2, 2, (2, 60, 2)),
    )
    envs = gym.vector.SyncVectorEnv([lambda: SafetyWrapper(Cart(gain=0.5), shared)] * 2)
    assert pushed(envs)[..., 0].max(axis=0).min() > 1.02
    shared.learn((x, u[:, :1], cart_step(x.T, 0.5 * u.T[:1]).T))
    assert pushed(envs)[..., 0].max() <= 1.02


FORKING = """
import gymnasium as gym
from agent.api.test_safety_wrapper import *
used = SafetyFilter(RECEDING)
used.reset()
print(pushed(gym.vector.AsyncVectorEnv([lambda: SafetyWrapper(Cart(), used)] * 2, context="fork")).max())
pushed(gym.vector.AsyncVectorEnv([lambda: SafetyWrapper(Cart(), SafetyFilter(RECEDING))], context="fork"))
"""


@pytest.mark.slow
def test_a_forked_env_works_or_names_spawn():
    done = subprocess.run(
        [sys.executable, "-c", FORKING], env=ENV, capture_output=True, text=True, timeout=200
    )
    assert 1 < float(done.stdout.split()[0]) <= 1.7
    assert done.returncode and 'context="spawn"' in done.stderr.splitlines()[-1]


def test_a_wrapper_inside_that_changes_the_actions_is_refused_or_named():
    weak, unit = SafetyFilter(cart(input_bounds=([-0.5], [0.5]))), (np.float32(-1), np.float32(1))
    for force in (0.5, 0.8):
        with pytest.raises(ConfigError, match="RescaleAction changes the actions"):
            SafetyWrapper(gym.wrappers.RescaleAction(Cart(force), *unit), weak)

    class Doubling(gym.ActionWrapper):
        def action(self, action):
            return 2 * action

    with pytest.warns(UserWarning, match="Doubling changes the actions"):
        SafetyWrapper(Doubling(Cart(0.5)), weak)
    physical = gym.wrappers.RescaleAction(Cart(1.0, gain=2.0), np.float32(-2), np.float32(2))
    envs = gym.vector.SyncVectorEnv(
        [lambda: SafetyWrapper(gym.wrappers.ClipAction(physical), SafetyFilter(cart()))]
    )
    assert 0.9 < pushed(envs)[..., 0].max() <= 1.02
