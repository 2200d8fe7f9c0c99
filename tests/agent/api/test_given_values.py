"""Masked arrays, and keys of `info` that narrowly miss ours."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from carts import WALL, Cart, shared
from foresee_agent import Agent, ConfigError, SafetyVectorWrapper, SafetyWrapper, Transitions
from support import cart


def masked(*values):
    return np.ma.masked_equal(values, -999)


def test_a_masked_reading_is_a_missing_one():
    agent = Agent(
        cart(
            measurement=lambda x: x, observation_cov=1e-4, initial_state=[0.9, 0], initial_cov=1e-4
        )
    )
    actions = []
    for reading in ([np.nan, 0], masked(-999, 0), list(masked(-999.0, 0))):
        agent.reset()
        actions.append(agent.select_action(reading)[0])
    assert actions[0] == actions[1] == actions[2] and abs(actions[0]) < 1.9
    ahead = [
        agent.forecast([[0.9, 0], row], np.ones(3)).mean for row in ([np.nan, 0], masked(-999, 0))
    ]
    np.testing.assert_array_equal(*ahead)


def test_a_masked_value_is_refused_where_one_cannot_be_missing():
    agent, hole, rows = Agent(WALL), masked(-999, 0), np.zeros((2, 2))
    envs = SafetyVectorWrapper(gym.vector.SyncVectorEnv([Cart]), shared())
    envs.reset()
    for misuse in (
        lambda: agent.select_action(hole),
        lambda: agent.select_action([0, 0], {"reference": [rows[0], hole]}),
        lambda: agent.select_action([0, 0], {"constants": hole[:1]}),
        lambda: agent.forecast(rows[:1], hole),
        lambda: shared().certify_action([0, 0], hole[:1]),
        lambda: envs.step(hole[None, :1]),
        lambda: Transitions(rows, hole, rows),
        lambda: Transitions([rows[0], hole], rows[0], rows),
        lambda: cart(reference=hole),
    ):
        with pytest.raises((ValueError, ConfigError), match="expected finite numbers"):
            misuse()
    assert np.isnan(Transitions([rows[0], hole], rows[0], rows, gaps=True).state[1, 0])


@pytest.mark.parametrize(
    "key", ["Reference", "references", "refernce", "constant", "CONSTANTS", "currentStep"]
)
def test_a_near_miss_of_an_info_key_is_named(key):
    with pytest.warns(UserWarning, match=f"info\\['{key}'\\] is ignored; did you mean"):
        shared().certify_action([0, 0], [0], {key: 1})


def test_the_keys_of_gymnasium_and_of_the_host_pass_in_silence():
    keys = "TimeLimit.truncated", "x_reference", "constraints", "_constants", "current_state", 7
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "info")
        shared().certify_action([0, 0], [0], dict.fromkeys(keys, 1))


def test_a_wrapper_names_a_near_miss_in_its_envs_info():
    class Shouting(Cart):
        def wall(self):
            return {"Constants": 0.2}

    many = SafetyVectorWrapper(gym.vector.SyncVectorEnv([Shouting]), shared())
    for env in (SafetyWrapper(Shouting(), shared()), many):
        with pytest.warns(UserWarning, match="did you mean 'constants'"):
            env.reset()
