"""Targets that move inside the step, against a full solve and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from foresee_agent import Agent, Constraint, Problem
from foresee_agent.config.settings import PredictiveSettings
from foresee_agent.core.episode import Episode
from foresee_agent.core.setups.base import Setup
from foresee_agent.learning.learner import Learner
from foresee_bench import NominalMpc
from support import cart, cart_step, compilations, drive

H = 4
LIMIT = Constraint(lambda x, constants: constants[1] - x[0] ** 3)


def pendulum(x, u, constants):
    return x + 0.05 * jnp.array([x[1], u[0] - constants[0] * jnp.sin(x[0]) - 0.3 * x[1]])


def swinging(**changes):
    given = {"reference": [0.3, 0], "constants": [5.0, 8.0], "constraints": [LIMIT], "Q": [10, 0.1]}
    return Problem(pendulum, dt=0.05, R=0.1, input_bounds=([-9], [9]), **given | changes)


def targets_of(problem):
    """A function from each step's info to its targets."""
    settings = PredictiveSettings(horizon=H)
    episode = Episode.of(Setup(Learner(problem, settings).models, settings, problem))

    def following(**info):
        nonlocal episode
        episode = episode.advanced(np.zeros(problem.n), info)[0]
        return episode.last.findings.targets

    return following


@pytest.mark.parametrize(("weight", "limit", "goal"), [(8, 8, 1), (3, 0.125, 1), (5, 8, -2.5)])
def test_a_new_goal_and_new_constants_get_their_steady_state_and_lqr_at_once(weight, limit, goal):
    found = targets_of(swinging())(reference=[goal, 0], constants=[weight, limit])
    angle = min(goal, limit ** (1 / 3))
    np.testing.assert_allclose(found.centres, np.tile([angle, 0], (H + 1, 1)), atol=1e-3)
    np.testing.assert_allclose(found.trims, weight * np.sin(angle), rtol=1e-3)
    A, Q = np.array([[1, 0.05], [-0.05 * weight * np.cos(angle), 0.985]]), np.diag([10, 0.1])
    P = solve_discrete_are(A, np.array([[0], [0.05]]), Q, 0.1)
    np.testing.assert_allclose(found.terminal.weight, P - Q, rtol=5e-3)


def test_a_goal_that_the_inputs_cannot_hold_gives_the_nearest_that_they_can():
    found = targets_of(swinging())(reference=[1.2, 0], constants=[18.0, 8.0])
    assert (found.terminal.centre[0], *found.terminal.input) == pytest.approx((np.pi / 6, 9), 1e-3)


def test_each_trim_follows_a_forecast_that_keeps_changing():
    following, rng = targets_of(swinging()), np.random.default_rng(0)
    weights = 5 + rng.uniform(-1, 1, 30)
    for k in range(20):
        forecast = np.c_[weights[k : k + H + 1] + 0.01 * k, np.full(H + 1, 8)]
        trims = following(constants=forecast).trims[1:H, 0]
        np.testing.assert_allclose(trims, forecast[: H - 1, 0] * np.sin(0.3), rtol=1e-3)


def test_rows_given_at_each_step_get_the_targets_of_a_stated_reference():
    path = np.c_[0.1 + 0.05 * np.arange(2 * H), np.zeros(2 * H)]
    told, stated = targets_of(swinging()), targets_of(swinging(reference=path))
    for k in range(2 * H):
        both = [(w.trims, w.terminal[:-1]) for w in (told(reference=path[k:]), stated())]
        for ours, whole in zip(*map(jax.tree.leaves, both), strict=True):
            np.testing.assert_allclose(ours, whole, rtol=0.02, atol=0.01)


def test_a_constraint_that_moves_is_followed():
    following = targets_of(cart(constraints=[Constraint(lambda x, t: 0.9 - 0.1 * t - x[0])]))
    for k in range(8):
        assert following().terminal.centre[0] == pytest.approx(0.9 - 0.01 * (k + H), abs=1e-5)


WAVE = np.c_[0.4 * np.sin(0.1 * np.arange(80)), 0.4 * np.cos(0.1 * np.arange(80))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [Agent, lambda p: Agent(p, policy="linear"), lambda p: NominalMpc(p, solver="rti")],
    ids=["planned", "linear", "mpc"],
)
def test_a_reference_in_info_is_tracked_as_a_stated_one_and_compiles_nothing(make):
    told, x = make(cart()), WAVE[0]
    expected = drive(make(cart(reference=WAVE)), x, 40)[0]
    told.reset()
    with compilations() as seen:
        for k in range(40):  # the first rows last until step 20
            x = cart_step(
                x, told.select_action(x, {"reference": WAVE[k:]} if k % 20 == 0 else None)
            )
            np.testing.assert_allclose(x, expected[k + 1], atol=2e-3)
    told.reset()
    assert not seen and drive(told, x, 60)[0][-1, 0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("wrong", [[1.0], [[1.0, np.nan]], "far", np.zeros((0, 2))])
def test_a_wrong_reference_is_named_and_changes_nothing(wrong):
    agent, twin = Agent(cart()), Agent(cart())
    with pytest.raises(ValueError, match="reference: expected"):
        agent.select_action([0.9, 0], {"reference": wrong})
    assert agent.select_action([0.9, 0]) == twin.select_action([0.9, 0])


def test_a_checkpoint_keeps_the_reference_that_was_given(tmp_path):
    agent, twin = Agent(cart()), Agent(cart())
    agent.select_action(WAVE[0], {"reference": WAVE})
    agent.save(tmp_path / "agent.npz")
    twin.load(tmp_path / "agent.npz")
    np.testing.assert_array_equal(drive(agent, WAVE[1], 5)[1], drive(twin, WAVE[1], 5)[1])


def test_a_start_changes_the_targets_only_if_the_weights_leave_the_steady_state_open():
    def placed(**changes):
        setup, origin = Agent(cart(constraints=[], **changes))._setup, np.array([0.3, 0.4])
        return setup.controller, setup.placed(origin)[0], setup.targets(origin).table

    nominal, found, solved = placed(Q=[10, 0])  # at rest the speed is zero
    assert found is nominal
    np.testing.assert_allclose(found.targets.table.centre, solved.centre, atol=1e-6)
    nominal, found, _ = placed(Q=[0, 1])  # any position will do
    np.testing.assert_allclose(found.targets.table.centre, [[0.3, 0]], atol=1e-6)
