import re

import gymnasium as gym
import numpy as np
import pytest

from foresee_agent import ConfigError, collect
from foresee_agent.problem.states import read_state
from tasks import UNFIT, Tank, filling


def test_actions_lie_in_the_envs_space_and_are_recorded_as_sent():
    env = Tank()  # which asserts the first
    rows = collect(env, filling(reference=[50.0], input_bounds=([-2.0], [2.0])), 20)
    assert rows.action.max() == env.action_space.high[0]
    np.testing.assert_array_equal(rows.action, env.actions)


def test_observe_gives_the_state_of_any_observation():
    plain = collect(Tank(), filling(), 20)
    env = Tank(observe=lambda x: {"half": x / 2})
    mapped = collect(env, filling(), 20, observe=lambda obs: 2 * obs["half"])
    np.testing.assert_array_equal(mapped.next_state, plain.next_state)
    assert read_state({"half": 2}, 1, lambda obs: 2 * obs["half"]).tolist() == [4.0]
    with pytest.raises(ConfigError, match=r"observe: .* shape \(1,\), got shape \(2,\)"):
        collect(env, filling(), observe=lambda obs: [0, 0])


def test_an_action_space_without_axes_gets_single_numbers():
    env = Tank()
    env.action_space = gym.spaces.Box(-0.7, 0.7, ())
    assert collect(env, filling(), 5).action.shape == (5, 1)


@pytest.mark.parametrize("message", UNFIT)
def test_an_env_that_does_not_fit_gets_one_message(message):
    with pytest.raises(ConfigError, match=f"^env: .*{re.escape(message)}"):
        collect(UNFIT[message](), filling())
