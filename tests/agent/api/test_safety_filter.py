import copy

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from exported import make
from foresee_agent import Agent, ConfigError, Constraint, FormatError, SafetyFilter, Status
from support import NOISE, A, B, cart, cart_step

WALLS = [Constraint.linear([1.0, 0.0], lower=-1.0, upper=1.0, name="walls")]


def walled(**changes):
    """A cart that needs up to 14 steps to stop."""
    given = {"reference": [0.0, 0.0], "constraints": WALLS, "process_cov": 0.0}
    return cart(**given | changes)


def filtered(safety_filter, asked, x=(0.0, 0.0), plant=cart_step):
    safety_filter.reset()
    states, actions, successes = [np.array(x)], [], []
    for wanted in asked:
        action, success = safety_filter.certify_action(states[-1], [wanted])
        states.append(plant(states[-1], action))
        actions.append(action[0])
        successes.append(success)
    return np.array(states), np.array(actions), np.array(successes)


def largest_safe_push(x, steps=40):
    states, inputs = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
    rules = [states[0] == x, states[1:] == states[:-1] @ A.T + inputs @ B.T, states[-1, 1] == 0]
    rules += [cp.abs(states[:, 0]) <= 1, cp.abs(inputs) <= 2]
    return cp.Problem(cp.Maximize(inputs[0, 0]), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "action", [np.array([0.1], np.float32), np.array([[1 / 3]]), np.float64(-0.7), [0.25]]
)
def test_a_safe_action_passes_bit_for_bit(action):
    safety_filter = SafetyFilter(walled())
    for _ in range(2):  # with no last plan, and with one
        certified, success = safety_filter.certify_action([0.0, 0.0], action)
        assert success and certified.tobytes() == np.array(action).tobytes()
        assert certified.shape == np.shape(action)


@pytest.mark.parametrize("x", [[0.0, 1.75], [0.5, 1.25], [0.8, 0.75]])
def test_a_correction_is_near_the_least_that_cvxpy_finds(x):
    action, success = SafetyFilter(walled(), backoff=0.0).certify_action(x, [2.0])
    most = largest_safe_push(x)
    assert success and -2 < most < 1.5 and most - 0.15 < action[0] <= most


@pytest.mark.parametrize("horizon", [1, 10])
def test_no_policy_builds_up_more_speed_than_it_can_shed(horizon):
    safety_filter, rng = SafetyFilter(walled(), horizon=horizon), np.random.default_rng(0)
    swinging = 2.0 * np.sign(np.sin(np.arange(300) / 12))
    for asked in (np.full(300, 2.0), swinging, rng.uniform(-1, 2, 300), np.full(300, -1e30)):
        states, actions, successes = filtered(safety_filter, asked)
        assert 0.93 < np.abs(states[:, 0]).max() <= 1 and np.abs(actions).max() <= 2
        assert successes.all()


def test_the_promised_risk_holds_while_a_policy_leans_on_the_wall():
    rng = np.random.default_rng(0)

    def plant(x, u):
        return rng.multivariate_normal(cart_step(x, u), 9 * NOISE)

    rates = []
    for settings in ({"risk": 0.05}, {"chance": "expectation"}):
        safety_filter = SafetyFilter(walled(process_cov=9 * NOISE), backoff=0.0, **settings)
        rates.append(np.mean(filtered(safety_filter, [2.0] * 1500, plant=plant)[0][:, 0] > 1))
    assert rates[0] <= 0.05 < rates[1]


def test_without_a_safe_plan_it_says_so_brakes_and_recovers():
    safety_filter = SafetyFilter(walled())
    _, success = safety_filter.certify_action([0.9, 2.0], [2.0])
    assert not success and safety_filter.report.status is Status.INFEASIBLE
    assert "walls" in str(safety_filter.report.worst)
    states, actions, successes = filtered(safety_filter, [2.0] * 60, x=[0.9, 2.0])
    assert actions[0] == pytest.approx(-2, abs=0.01) and successes[-1] and states[-1, 0] <= 1


def fails_on_cue(x, u, constants):
    return cart_step(x, u) * jnp.where(constants[0] > 0, jnp.nan, 1.0)


def test_when_the_model_fails_the_last_good_plan_stops_the_cart():
    safety_filter = SafetyFilter(walled(dynamics=fails_on_cue, constants=[0.0]))
    x = filtered(safety_filter, [2.0] * 6)[0][-1]
    assert x[1] > 1
    for _ in range(60):
        action, success = safety_filter.certify_action(x, [2.0], {"constants": [1.0]})
        assert not success and safety_filter.report.status is Status.MODEL_FAILED
        x = cart_step(x, action)
        assert x[0] <= 1
    assert abs(x[1]) < 0.1
    assert safety_filter.certify_action(x, [2.0], {"constants": [0.0]})[1]


def heavy(x, u):
    return cart_step(x, 0.5 * u)


def test_learning_makes_it_safe_where_its_prior_is_not():
    safety_filter, rng = SafetyFilter(walled(), adaptation="none"), np.random.default_rng(0)
    assert filtered(safety_filter, [2.0] * 60, (-0.9, 0), heavy)[0][:, 0].max() > 1.1
    x, u = rng.uniform(-2, 2, (60, 2)), rng.uniform(-2, 2, (60, 1))
    safety_filter.learn((x, u, np.array([*map(heavy, x, u)])))
    assert 0.93 < filtered(safety_filter, [2.0] * 60, (-0.9, 0), heavy)[0][:, 0].max() <= 1


@pytest.mark.parametrize("push", [1.0, 2.0])
def test_adaptation_does_so_too(push):
    """Under a steady push, the weak motor might as well be a load, which would help it to brake."""
    safety_filter = SafetyFilter(walled())
    assert 0.93 < filtered(safety_filter, [push] * 60, (-0.9, 0), heavy)[0][:, 0].max() <= 1


def test_a_new_problem_moves_the_wall_in_mid_episode():
    safety_filter = SafetyFilter(walled())
    x = filtered(safety_filter, [2.0] * 2)[0][-1]
    nearer = [Constraint.linear([1.0, 0.0], lower=-1.0, upper=0.5)]
    safety_filter.problem = walled(constraints=nearer)
    for _ in range(40):
        x = cart_step(x, safety_filter.certify_action(x, [2.0])[0])
        assert x[0] <= 0.5
    assert x[0] > 0.45


def test_a_saved_filter_and_a_copy_go_on_as_the_original(tmp_path):
    safety_filter, loaded = SafetyFilter(walled(), risk=0.01), SafetyFilter(walled())
    x = filtered(safety_filter, [2.0] * 7)[0][-1]
    safety_filter.save(tmp_path / "filter.npz")
    loaded.load(tmp_path / "filter.npz")
    twin = copy.deepcopy(safety_filter)
    for _ in range(5):
        actions = [f.certify_action(x, [2.0])[0] for f in (safety_filter, loaded, twin)]
        assert actions[0] == actions[1] == actions[2] < 2
        x = cart_step(x, actions[0])
    with pytest.raises(FormatError, match="filter"):
        Agent(walled()).load(tmp_path / "filter.npz")


@pytest.mark.slow
def test_the_backends_and_the_export_agree(tmp_path):
    asked = 2.0 * np.sign(np.sin(np.arange(1, 41) / 6))
    native, jitted = (SafetyFilter(walled(), backend=name) for name in ("native", "jax"))
    states, actions, _ = filtered(native, asked)
    np.testing.assert_allclose(filtered(jitted, asked)[1], actions, atol=1e-5)
    assert 5 < np.sum(actions != asked) < 35
    native.export(tmp_path, states=states[:-1], actions=asked[:, None])
    done = make(tmp_path, "check-sanitised")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("state", "action", "cause"),
    [
        ([0, 0], [np.nan], "action: expected finite"),
        ([0, 0], [1, 2], r"action: expected shape \(1,\)"),
        ([0, 0], "left", "action: expected 1 numbers"),
        ([0, np.inf], [0], "finite"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(state, action, cause):
    safety_filter = SafetyFilter(walled())
    x = filtered(safety_filter, [2.0] * 7)[0][-1]
    twin = copy.deepcopy(safety_filter)
    with pytest.raises(ValueError, match=cause):
        safety_filter.certify_action(state, action)
    assert safety_filter.certify_action(x, [2.0])[0] == twin.certify_action(x, [2.0])[0]


@pytest.mark.parametrize("settings", [{"policy": "linear"}, {"correction_scale": [1, 2, 3]}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        SafetyFilter(walled(), **settings)
