"""These run where Stable-Baselines3 is installed."""

import functools
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest

from carts import ADDED, Cart, Geared, makers, pushes, rescaled, separate, shared
from foresee_agent import ConfigError, SafetyVectorWrapper
from support import ROOT

sb3 = pytest.importorskip("stable_baselines3.common.vec_env")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def assert_alike(together, made, actions):
    apart, corrected = sb3.DummyVecEnv(separate(made, shared())), []
    np.testing.assert_array_equal(together.reset(), apart.reset())
    for action in actions:
        found, wanted = (
            (obs, dones, [[info[key] for key in ADDED] for info in infos])
            for obs, _, dones, infos in (together.step(action), apart.step(action))
        )
        np.testing.assert_equal(found, wanted)
        corrected += [entries[1] > 0 for entries in found[2]]
    assert 0.1 < np.mean(corrected) < 0.9


@pytest.mark.parametrize(("kind", "size"), [(Cart, 1), (Geared, 0.5)])
def test_it_does_what_separate_wrappers_do(kind, size):
    inside = sb3.VecMonitor(sb3.DummyVecEnv(makers(kind)))
    together = SafetyVectorWrapper(inside, shared(), threads=2)
    assert isinstance(together, sb3.VecEnvWrapper)
    assert_alike(together, makers(kind), size * pushes())
    assert together.report(0).margins.size


def in_a_wrapper(kind, number):
    return gym.Wrapper(kind(number))


@pytest.mark.parametrize("kind", [Cart, Geared])
@pytest.mark.parametrize("wrapped", [False, True])
def test_envs_may_run_in_other_processes(kind, wrapped):
    made = makers(functools.partial(in_a_wrapper, kind) if wrapped else kind, 3)
    envs = sb3.SubprocVecEnv(made, "fork")
    try:
        assert_alike(SafetyVectorWrapper(envs, shared()), made, pushes(25, 3) / 2)
    finally:
        envs.close()


def test_misuse_is_named():
    envs = sb3.DummyVecEnv(makers())
    with pytest.raises(gym.error.ResetNeeded):
        SafetyVectorWrapper(envs, shared()).step(pushes()[0])
    with pytest.raises(ConfigError, match="VecNormalize hides the state"):
        SafetyVectorWrapper(sb3.VecNormalize(envs), shared())
    SafetyVectorWrapper(sb3.VecNormalize(envs, norm_obs=False), shared())
    with pytest.raises(ConfigError, match="RescaleAction changes the actions"):
        SafetyVectorWrapper(sb3.DummyVecEnv([lambda: rescaled(3)]), shared())
    envs = sb3.SubprocVecEnv([lambda: rescaled(3)], "fork")
    with pytest.warns(UserWarning, match="changes the actions"):
        SafetyVectorWrapper(envs, shared())
    envs.close()


@pytest.mark.slow
def test_the_example_trains_without_a_violation_behind_the_filter(tmp_path, monkeypatch):
    script = str(ROOT / "examples" / "train_behind_a_filter.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, "--seeds", "0", "--steps", "2048"])
    (without,), (behind,), (penalised,) = runpy.run_path(script)["runs"].values()
    assert (
        without["violating steps"] > behind["violating steps"] == penalised["violating steps"] == 0
    )
    # The penalty changes what is learned, and is no part of the return.
    assert behind["last return"] != penalised["last return"]
    np.testing.assert_allclose(*(run["curves"][1][1][0] for run in (behind, penalised)), rtol=0.1)
    assert (tmp_path / "training.png").stat().st_size > 10_000
