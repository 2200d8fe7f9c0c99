"""Wrappers between a safety wrapper and its envs, wherever those run."""

import contextlib
import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest

from carts import WALL, Cart, Geared, shared
from foresee_agent import ConfigError, SafetyFilter, SafetyVectorWrapper, SafetyWrapper

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


class Halving(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class Cutting(gym.ObservationWrapper):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)

    def observation(self, observation):
        return observation[:2]


class Weak(Geared):
    """The ends of its action space are half of the problem's bounds."""

    def to_physical(self, action):
        return action

    from_physical = to_physical


class Narrow(Cart):
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))


def in_wrappers(kind, *wrappers):
    return functools.reduce(lambda env, wrapper: wrapper(env), wrappers, kind())


@pytest.fixture(
    params=["single", "SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv"]
)
def guarded(request):
    """From an env's class and its wrappers, the innermost first, to the env behind a filter."""

    def build(*kinds, safety_filter=None, first=None):
        make, safety_filter = functools.partial(in_wrappers, *kinds), safety_filter or shared()
        if request.param == "single":
            return SafetyWrapper(make(), safety_filter)
        home = gym.vector
        if request.param.endswith("VecEnv"):
            home = pytest.importorskip("stable_baselines3.common.vec_env")
        forked = {"start_method": "fork"} if request.param == "SubprocVecEnv" else {}
        envs = getattr(home, request.param)([first or make, make], **forked)
        return SafetyVectorWrapper(stack.enter_context(contextlib.closing(envs)), safety_filter)

    with contextlib.ExitStack() as stack:
        yield build


def test_a_wrapper_of_observations_is_named_unless_the_state_can_be_read(guarded):
    with pytest.warns(UserWarning, match="Halving changes the observations"):
        guarded(Cart, Halving, gym.Wrapper, first=Cart)
    with pytest.raises(ConfigError, match="NormalizeObservation hides the state"):
        guarded(Cart, gym.wrappers.NormalizeObservation)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*changes the observations")
        guarded(Cart, Halving, safety_filter=SafetyFilter(WALL, observe=lambda y: 2 * y[:2]))
        guarded(Cart, Cutting)
        guarded(Cart, gym.wrappers.FlattenObservation)


@pytest.mark.parametrize("kind", [Weak, Narrow])
def test_clipping_that_would_undo_a_correction_is_refused(guarded, kind):
    with pytest.raises(ConfigError, match="ClipAction would cut off actions"):
        guarded(kind, gym.wrappers.ClipAction, gym.Wrapper)


def test_actions_are_converted_through_clipping(guarded):
    paths = []
    for wrappers in ([], [gym.wrappers.ClipAction, gym.Wrapper]):
        env = guarded(Geared, *wrappers)
        env.reset()
        action = np.ones((1,) if isinstance(env, SafetyWrapper) else (2, 1), "f")
        paths.append([env.step(action)[0][..., 0] for _ in range(8)])
    np.testing.assert_allclose(*paths, atol=1e-6)
    assert 0.2 < np.max(paths) < 0.4  # unfiltered, it would be at 0.64


@pytest.mark.skipif(not hasattr(gym.wrappers, "vector"), reason="needs Gymnasium 1")
def test_wrappers_around_a_vector_env_are_checked_too():
    vector = gym.wrappers.vector
    with pytest.raises(ConfigError, match="ClipAction would cut off actions"):
        SafetyVectorWrapper(vector.ClipAction(gym.vector.SyncVectorEnv([Weak])), shared())
    halved = vector.TransformObservation(gym.vector.SyncVectorEnv([Cart]), lambda y: y / 2)
    with pytest.warns(UserWarning, match="TransformObservation changes the observations"):
        SafetyVectorWrapper(halved, shared())
