import copy
import subprocess
import sys

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from carts import (
    COUNT,
    WALL,
    Cart,
    Geared,
    assert_alike,
    makers,
    pushes,
    rescaled,
    separate,
    shared,
)
from foresee_agent import (
    ConfigError,
    Constraint,
    Problem,
    SafetyFilter,
    SafetyVectorWrapper,
    SafetyWrapper,
)
from foresee_envs import PlanarQuadrotor
from support import ENV, cart_step, run_examples

RECENT = hasattr(gym.vector, "AutoresetMode")
MODES = [{"autoreset_mode": mode} for mode in gym.vector.AutoresetMode] if RECENT else [{}]
recent = pytest.mark.skipif(not RECENT, reason="needs Gymnasium 1.1")


def both(made, safety_filter=None, threads=2, kind=SyncVectorEnv, **mode):
    safety_filter = safety_filter or shared()
    together = SafetyVectorWrapper(kind(made, **mode), safety_filter, threads=threads)
    return together, SyncVectorEnv(separate(made, safety_filter), **mode)


def wrapped(made=None, safety_filter=None, **mode):
    return SafetyVectorWrapper(SyncVectorEnv(made or makers(), **mode), safety_filter or shared())


@pytest.mark.parametrize(("threads", "mode"), list(zip([3, 1, 64], MODES, strict=False)), ids=str)
def test_it_does_what_separate_wrappers_do(mode, threads):
    assert 0.1 < assert_alike(*both(makers(), threads=threads, **mode), pushes()) < 0.9


@pytest.mark.parametrize(
    "form",
    [
        float,
        lambda wall: np.array([[wall], [wall], [wall + 0.05]]),
        lambda wall: [[wall + 0.01 * k] for k in range(round(100 * wall) - 19)],
        lambda wall: [wall] if wall > 0.22 else None,
    ],
    ids=["number", "forecast", "forecasts of several lengths", "none"],
)
def test_constants_may_have_any_form_that_one_env_may_give(form):
    assert assert_alike(*both(makers(form=form)), pushes()) > 0.1


def test_each_env_converts_its_own_actions():
    assert assert_alike(*both(makers(Geared)), pushes() / 2) > 0.1


class OneByOne(Geared):
    def to_physical(self, action):
        return np.array([(2 + self.number) * action.item()], action.dtype)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [Cart, Geared, OneByOne])
def test_envs_may_run_in_other_processes(kind):
    def forked(made):
        return AsyncVectorEnv(made, context="fork")

    together, apart = both(makers(kind, 3), kind=forked)
    try:
        assert assert_alike(together, apart, pushes(25, 3) / 2) > 0.1
    finally:
        together.close()


@recent
@pytest.mark.parametrize("mode", MODES[:2], ids=str)
def test_some_envs_may_be_reset_at_any_time(mode):
    pair = both(makers(), **mode)

    def reset_some(k):
        if k in (4, 9, 12):  # just after one names its wall, and after one has ended
            for envs in pair:
                envs.reset(options={"reset_mask": np.arange(COUNT) % 3 == k % 3})

    assert_alike(*pair, pushes(), reset_some)


def test_it_follows_a_new_problem_in_mid_episode():
    safety_filter = copy.copy(shared())

    def change(k):
        if k in (5, 11, 12):
            safety_filter.problem = WALL.replace(process_cov=k * WALL.process_cov)
        if k == 17:
            safety_filter.problem = WALL.replace(constants=[0.25])

    assert_alike(*both(makers(), safety_filter), pushes(25), change)


@pytest.mark.slow
def test_it_follows_what_the_filter_learns_and_each_env_learns_online():
    safety_filter = SafetyFilter(WALL, online_learning=True)
    x, u = np.random.default_rng(0).uniform(-2, 2, (2, 60, 2))

    def learn(k):
        if k in (6, 20):
            safety_filter.learn((x, u[:, :1], cart_step(x.T, (0.8 + k / 200) * u.T[:1]).T))

    assert_alike(*both(makers(), safety_filter), pushes(), learn)


@pytest.mark.slow
def test_the_jax_backend_does_the_same():
    assert assert_alike(*both(makers(), SafetyFilter(WALL, backend="jax")), pushes(20)) > 0.1


class Blinking(Cart):
    """Its position sensor, the only one, misses every fourth reading."""

    def step(self, action):
        obs, *rest = super().step(action)
        return obs if self.count % 4 else np.nan * obs, *rest


@pytest.mark.slow
def test_each_env_has_its_own_estimate_and_delayed_inputs():
    sensor = {"measurement": lambda x: x[:1], "observation_cov": 1e-6, "initial_cov": 0.01}
    problem = WALL.replace(delay=1, initial_state=[0.0, 0.0], **sensor)
    assert assert_alike(*both(makers(Blinking), SafetyFilter(problem)), pushes()) > 0.1


class Named(gym.ObservationWrapper):
    def __init__(self, number):
        super().__init__(Cart(number))
        box = gym.spaces.Box(-np.inf, np.inf, (1,), float)
        self.observation_space = gym.spaces.Dict(speed=box, position=box)

    def observation(self, obs):
        return {"position": obs[:1], "speed": obs[1:2]}


def test_observe_is_given_one_observation_at_a_time():
    safety_filter = SafetyFilter(WALL, observe=lambda obs: np.r_[obs["position"], obs["speed"]])
    assert assert_alike(*both(makers(Named), safety_filter), pushes(20)) > 0.1
    envs = wrapped(makers(Named))
    envs.reset()
    with pytest.raises(ConfigError, match="observations that begin with the state"):
        envs.step(pushes()[0])


def test_a_report_is_of_one_env_and_the_filters_own_episode_is_left_alone():
    safety_filter, alone = copy.copy(shared()), SafetyWrapper(Cart(3), shared())
    safety_filter.reset()
    envs = wrapped(safety_filter=safety_filter)
    envs.reset(), alone.reset()
    assert envs.report(3) is None
    for action in pushes(8):
        envs.step(action), alone.step(action[3])
    np.testing.assert_array_equal(envs.report(3).margins, shared().report.margins)
    assert not np.array_equal(envs.report(2).mean, envs.report(3).mean)
    assert safety_filter.report is None
    with pytest.raises(IndexError, match="there are 5 envs"):
        envs.report(5)


def test_a_copy_goes_on_by_itself():
    envs, actions = wrapped(), pushes(16)
    envs.reset()
    for action in actions[:5]:
        envs.step(action)
    if not RECENT:
        envs.env._actions = None  # a generator
    twin = copy.deepcopy(envs)
    np.testing.assert_equal(*([each.step(a)[0] for a in actions[5:]] for each in (envs, twin)))


def test_a_refused_or_failed_step_loses_nothing(monkeypatch):
    together, apart = both(makers())
    faults = {
        r"env 2: action: expected finite": np.where(np.arange(COUNT) == 2, np.nan, 1)[:, None],
        r"expected shape \(5, 1\), got \(1, 5\)": np.ones((1, COUNT)),
        "expected numbers": ["left"] * COUNT,
    }

    def misuse(k):
        for message, actions in faults.items() if k == 6 else ():
            with pytest.raises(ValueError, match=message):
                together.step(actions)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(together.env, "step", lambda actions: 1 / 0)
            together.step(np.full((COUNT, 1), -2.0))

    assert_alike(together, apart, pushes(20), misuse)


class Faulty(Cart):
    def step(self, action):
        obs, *rest, info = super().step(action)
        if (self.number, self.episodes, self.count) == (1, 1, 3):
            obs, info = self.fault(obs)
        return obs, *rest, info


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda obs: (np.nan * obs, {}), "env 1: observation: expected finite"),
        (lambda obs: (obs, {"constants": np.ones(2)}), "env 1: constants: expected shape"),
        (lambda obs: (obs, {"constants": np.array([np.inf])}), "env 1: constants: expected finite"),
    ],
)
def test_an_env_at_fault_is_named_and_the_others_go_on(fault, message, monkeypatch):
    monkeypatch.setattr(Faulty, "fault", staticmethod(fault), raising=False)
    envs, sound, actions = wrapped(makers(Faulty)), wrapped(), pushes(9)
    envs.reset(), sound.reset()
    for action in actions[:3]:
        envs.step(action), sound.step(action)
    with pytest.raises(ValueError, match=message):
        envs.step(actions[3])
    if RECENT:
        for each in (envs, sound):
            each.reset(options={"reset_mask": np.arange(COUNT) == 1})
        np.testing.assert_equal(*([e.step(a)[0] for a in actions[3:]] for e in (envs, sound)))


@recent
def test_without_autoreset_an_env_that_has_ended_is_named():
    envs = wrapped(**MODES[2])
    envs.reset()
    for action in pushes(9):
        envs.step(action)
    with pytest.raises(gym.error.ResetNeeded, match=r"envs \[0\]"):
        envs.step(action)


class Arrays(gym.vector.VectorEnv):
    """Geared carts that are stepped and converted all at once, with no single envs to show."""

    def __init__(self):
        inner = SyncVectorEnv(makers(Geared))
        self.reset, self.step, self.num_envs, self.metadata = inner.reset, inner.step, COUNT, {}
        self.observation_space, self.action_space = inner.observation_space, inner.action_space
        self.single_action_space, self.gears = Geared.action_space, 2 + np.arange(COUNT, dtype="f")

    def to_physical(self, actions):
        return actions * self.gears[:, None]

    def from_physical(self, actions):
        return actions / self.gears[:, None]


def test_a_vector_env_of_arrays_converts_for_all_and_has_the_default_autoreset():
    together, apart = SafetyVectorWrapper(Arrays(), shared()), both(makers(Geared))[1]
    assert assert_alike(together, apart, pushes() / 2) > 0.1


class Reversed(Cart):
    def force(self, action):
        return -3 * action if self.number == 4 else action


def test_a_wrong_model_in_one_env_is_reported_once():
    envs = wrapped(makers(Reversed))
    envs.reset()
    with pytest.warns(UserWarning, match="outside what the model predicted") as caught:
        for action in pushes(15):
            envs.step(action)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert envs.report(4).model_mismatch and not envs.report(3).model_mismatch


def test_misuse_is_named():
    envs = SyncVectorEnv(makers())
    with pytest.raises(ConfigError, match="expected a SafetyFilter"):
        SafetyVectorWrapper(envs, WALL)
    for threads in (0, 1.5, True, None):
        with pytest.raises(ConfigError, match="threads: expected a whole number"):
            SafetyVectorWrapper(envs, shared(), threads=threads)
    with pytest.raises(ConfigError, match="a single env takes a SafetyWrapper"):
        SafetyVectorWrapper(Cart(), shared())
    with pytest.raises(ConfigError, match="take a SafetyVectorWrapper"):
        SafetyWrapper(envs, shared())
    with pytest.raises(ConfigError, match="expected continuous actions"):
        wrapped([lambda: gym.make("CartPole-v1")])
    with pytest.raises(ConfigError, match="NormalizeObservation hides the state"):
        normalising = getattr(gym.wrappers, "vector", gym.wrappers).NormalizeObservation
        SafetyVectorWrapper(normalising(envs), shared())
    with pytest.raises(gym.error.ResetNeeded):
        SafetyVectorWrapper(envs, shared()).step(pushes()[0])
    assert not envs.closed


def test_rescaling_is_refused_inside_and_works_outside():
    with pytest.raises(ConfigError, match="RescaleAction changes the actions"):
        wrapped([lambda: rescaled(3)])
    with pytest.raises(ConfigError, match="rescale outside"):
        wrapped([lambda: rescaled(1)])
    if RECENT:
        vector = gym.wrappers.vector
        with pytest.raises(ConfigError, match="RescaleAction changes the actions"):
            SafetyVectorWrapper(vector.RescaleAction(SyncVectorEnv(makers()), -3.0, 3.0), shared())
        outside, plain = vector.RescaleAction(wrapped(), -1.0, 1.0), wrapped()
        outside.reset(), plain.reset()
        for action in pushes(8):
            np.testing.assert_allclose(
                outside.step(action / 2)[0], plain.step(action)[0], atol=1e-4
            )


@pytest.mark.skipif(RECENT, reason="only older releases have these methods")
def test_the_halves_of_a_step_are_filtered_too():
    halves, whole = wrapped(), wrapped()
    halves.reset_async(seed=0), halves.reset_wait(), whole.reset(seed=0)
    for action in pushes(12):
        halves.step_async(action)
        np.testing.assert_array_equal(halves.step_wait()[0], whole.step(action)[0])


@recent
def test_infos_may_be_a_list():
    listed = SafetyVectorWrapper(
        gym.wrappers.vector.DictInfoToList(SyncVectorEnv(makers())), shared()
    )
    plain = wrapped()
    listed.reset(), plain.reset()
    for action in pushes(14):
        found = [info["correction"] for info in listed.step(action)[4]]
        np.testing.assert_array_equal(found, plain.step(action)[4]["correction"])


@pytest.mark.slow
def test_quadrotors_with_normalised_actions_never_violate():
    task = {"init_state": {"init_x": 0.0, "init_z": 0.5}, "normalized_rl_action_space": True}
    made = [lambda: PlanarQuadrotor(**task)] * 4
    together, apart = both(made, SafetyFilter(made[0]().problem()))
    actions = np.random.default_rng(0).uniform(-0.5, 1, (70, 4, 2))
    assert assert_alike(together, apart, actions) > 0.1
    together.reset()
    infos = [together.step(action)[4] for action in actions[:29]]
    assert not np.any([info["constraint_violation"] for info in infos])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
def test_adaptation_spoils_no_manoeuvre_at_the_edge_and_saves_a_heavy_quadrotor():
    def unsafe_episodes(prior, **settings):
        env = PlanarQuadrotor(
            init_state={"init_x": 0.5, "init_z": 0.7}, normalized_rl_action_space=True
        )
        env, count = SafetyWrapper(env, SafetyFilter(env.problem(prior), **settings)), 0
        for actions in np.random.default_rng(0).normal(0, 1, (40, 29, 2)).clip(-1, 1):
            env.reset()
            count += any(env.step(action)[4]["constraint_violation"] for action in actions)
        return count

    assert unsafe_episodes(None) == 0
    light = {"M": 0.9 * 0.027}
    assert unsafe_episodes(light) < unsafe_episodes(light, adaptation="none") / 3


@pytest.mark.slow
def test_gymnasiums_mountain_cars_keep_a_speed_limit():
    def dynamics(x, u):
        speed = x[1] + 0.0015 * u[0] - 0.0025 * jnp.cos(3 * x[0])
        return jnp.stack([x[0] + speed, speed])

    limit = Constraint.linear([0.0, 1.0], lower=-0.02, upper=0.02)
    given = {"dt": 1.0, "reference": [-np.pi / 6, 0], "input_bounds": ([-1], [1]), "Q": 1, "R": 1}
    safety_filter = SafetyFilter(Problem(dynamics, constraints=[limit], **given))
    made = [lambda: gym.make("MountainCarContinuous-v0", max_episode_steps=150)] * 4

    def fastest(envs):
        obs, speeds = envs.reset(seed=0)[0], []
        for _ in range(320):
            obs = envs.step(np.sign(obs[:, 1:] + 1e-9))[0]  # which swings ever higher
            speeds.append(np.abs(obs[:, 1]))
        return np.max(speeds, axis=0)

    together, apart = map(fastest, both(made, safety_filter))
    np.testing.assert_array_equal(together, apart)
    assert 0.015 < together.min() <= together.max() <= 0.02 < fastest(SyncVectorEnv(made)).min() / 2


@pytest.mark.slow
def test_it_imports_neither_pytorch_nor_stable_baselines3():
    script = """
import sys
asked = []
class Finder:
    def find_spec(name, *rest): asked.append(name.partition(".")[0])
sys.meta_path.insert(0, Finder)
from agent.api.test_safety_vector_wrapper import wrapped
wrapped().reset()
assert "foresee_agent" in asked and "stable_baselines3" not in asked
assert "torch" not in sys.modules or "safe_control_gym" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], env=ENV, check=True, timeout=300)


@pytest.mark.slow
def test_the_page(tmp_path):
    info = run_examples("docs/reinforcement-learning.md", tmp_path)["info"]
    assert info["certified"].all() and not info["constraint_violation"].any()
