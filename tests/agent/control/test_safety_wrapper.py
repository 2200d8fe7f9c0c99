import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from foresee_agent import ConfigError, SafetyFilter, SafetyWrapper
from foresee_envs import PlanarQuadrotor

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
