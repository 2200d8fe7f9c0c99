"""Following a plan, preparing the next one, and strides."""

import copy

import jax
import numpy as np
import pytest
import scipy.linalg

from exported import Exported, make
from foresee_agent import Agent, ConfigError, Constraint, SafetyFilter, Status
from support import NOISE, A, B, cart, cart_step, drive

pytestmark = pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
FREE = [Constraint.linear([1.0, 0.0], upper=50.0)]


def lqr(problem):
    P = scipy.linalg.solve_discrete_are(A, B, problem.Q, problem.R)
    return -np.linalg.solve(problem.R + B.T @ P @ B, B.T @ P @ A)


def noisy_run(agent, seed, steps=40, prepares=False, start=(0.0, 0.0)):
    """The states, the cost, and which steps planned."""
    rng, x, states, planned, cost = np.random.default_rng(seed), np.array(start), [], [], 0.0
    problem = agent.problem
    agent.reset()
    for _ in range(steps):
        u = agent.select_action(x)
        planned.append(agent.report.iterations > 0)
        if prepares:
            agent.prepare()
        x = cart_step(x, u) + rng.multivariate_normal([0, 0], NOISE)
        error = x - problem.reference[0]
        cost += error @ problem.Q @ error + u @ problem.R @ u
        states.append(x)
    return np.array(states), cost, np.array(planned)


def settled(problem=None, **settings):
    """An agent at rest at its goal, whose next step follows its plan."""
    agent = Agent(problem or cart(constraints=FREE), **{"tune_every": "auto"} | settings)
    drive(agent, [1, 0], 8)
    assert (twin := copy.deepcopy(agent)).select_action([1, 0]) is not None
    assert twin.report.iterations == 0
    return agent


@pytest.mark.parametrize("how", ["auto", "prepare"])
def test_without_an_active_constraint_a_followed_step_is_the_lqrs(how):
    problem = cart(constraints=FREE)
    agent = Agent(problem, tune_every="auto" if how == "auto" else 1)
    rng, x, K, followed = np.random.default_rng(0), np.array([0.95, 0.0]), lqr(problem), 0
    for _ in range(30):
        u = agent.select_action(x)
        np.testing.assert_allclose(u, K @ (x - [1, 0]), atol=2e-3)
        if not (report := agent.report).iterations:
            followed += 1
            np.testing.assert_allclose(report.mean[:2], [x, cart_step(x, u)], atol=1e-9)
            second = (A + B @ K) @ NOISE @ (A + B @ K).T + NOISE
            np.testing.assert_allclose(report.cov[:3], [0 * NOISE, NOISE, second], rtol=0.01)
            margin = 50 - report.mean[1, 0] - 1.959964 * NOISE[0, 0] ** 0.5
            assert (
                report.margins[1, 0] == pytest.approx(margin) and report.status is Status.FEASIBLE
            )
            assert report.parameters[0] == pytest.approx(u[0])
        if how == "prepare":
            agent.prepare()
        x = cart_step(x, u) + rng.multivariate_normal([0, 0], NOISE)
    assert followed >= (20 if how == "auto" else 28)


@pytest.mark.parametrize(("settings", "prepares"), [({"tune_every": "auto"}, False), ({}, True)])
def test_beside_a_wall_it_keeps_the_risk_and_the_cost(settings, prepares):
    problem, seeds = cart(constraints=[Constraint.linear([1.0, 0.0], upper=0.98)]), range(300)
    plain, agent = Agent(problem, risk=0.1), Agent(problem, risk=0.1, **settings)
    usual = np.mean([noisy_run(plain, seed)[1] for seed in seeds])
    states, costs, planned = zip(
        *(noisy_run(agent, seed, 40, prepares) for seed in seeds), strict=True
    )
    assert 0 < (np.array(states)[..., 0] > 0.98).mean(axis=0).max() <= 0.1
    assert np.mean(costs) < 1.01 * usual and np.mean(planned) < 0.6


@pytest.mark.parametrize(
    ("x", "info"),
    [
        ([1.0, 0.2], None),
        ([1.0, 0.0], {"reference": [1.001, 0]}),
        ([1.0, 0.0], {"current_step": 30}),
    ],
    ids=["a push", "a new goal", "skipped periods"],
)
def test_it_plans_again_after(x, info):
    agent = settled()
    agent.select_action(x, info)
    assert agent.report.iterations > 0


def test_it_plans_again_for_a_new_problem():
    agent = settled()
    agent.problem = agent.problem.replace(reference=[0.5, 0])
    assert agent.select_action([1, 0])[0] < -1


@pytest.mark.slow
def test_it_plans_again_for_new_constants_even_far_ahead():
    def loaded(x, u, constants):
        return cart_step(x, u + constants)

    agent = settled(cart(dynamics=loaded, constants=[0.0], constraints=FREE))
    agent.select_action([1, 0], {"constants": [[0.0]] * 5 + [[0.01]]})
    assert agent.report.iterations > 0


def test_it_plans_again_while_the_estimate_of_a_load_moves():
    agent, x, planned = settled(), np.array([1.0, 0.0]), []
    for _ in range(120):
        x = cart_step(x, agent.select_action(x) - 0.5)
        planned.append(agent.report.iterations > 0)
    assert agent.estimate.disturbance[0] == pytest.approx(-0.5, abs=0.03) and abs(x[0] - 1) < 5e-3
    assert np.mean(planned[:15]) > 0.4 > np.mean(planned[-30:])


def test_a_wall_that_lies_just_beyond_a_followed_plan_is_seen_in_time():
    """The cart needs all but one step of the horizon to stop."""
    rows = [Constraint.linear([[1.0, 0.0], [0.0, 1.0]], upper=[12.0, 1.8])]
    problem = cart(reference=[30, 0], constraints=rows, process_cov=0.0, Q=[1, 0.1])
    states = drive(Agent(problem, tune_every="auto", terminal_cost=False), [0, 1.8], 100)[0]
    assert 11.9 < states[:, 0].max() <= 12


def test_a_prepare_that_is_early_twice_or_late_does_no_harm():
    plain, agent = Agent(cart()), Agent(cart())
    agent.prepare()
    np.testing.assert_array_equal(*(each.select_action([0.4, 0.9]) for each in (plain, agent)))
    report, estimate = agent.report, agent.estimate
    agent.prepare()
    once = agent._episode.packed
    agent.prepare()
    np.testing.assert_array_equal(agent._episode.packed, once)
    np.testing.assert_array_equal(agent.report.mean, report.mean)
    np.testing.assert_array_equal(agent.estimate.mean, estimate.mean)
    # Three periods have passed by the time of the observation, and the wall is near.
    late = [each.select_action([0.8, 0.8], {"current_step": 4}) for each in (plain, agent)]
    np.testing.assert_allclose(*late, atol=0.1)
    assert agent.report.iterations > 0 and late[1][0] < -1


@pytest.mark.slow
def test_a_deadline_changes_nothing_that_ends_in_time():
    runs = [
        noisy_run(Agent(cart(), tune_every="auto", deadline=d), 0, 20, True) for d in (None, 600)
    ]
    np.testing.assert_allclose(runs[0][0], runs[1][0], atol=1e-7)
    assert not runs[1][2][1:].all()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"tune_every": "auto"}, {"stride": 3, "horizon": 4}])
def test_python_a_batch_in_jax_and_c_agree(settings, tmp_path):
    problem = cart(observation_cov=1e-6, delay=1)
    agent = Agent(problem, **settings)
    agent.export(tmp_path)
    assert (done := make(tmp_path, "check-sanitised")).returncode == 0, done.stdout + done.stderr
    c, pure = Exported(tmp_path, np.float64, 1), agent.functional()
    c.reset()
    rng, x, last, followed = np.random.default_rng(0), np.zeros(2), np.zeros(1), 0
    with jax.enable_x64():
        state = jax.vmap(lambda _: pure.init())(np.arange(2))
        for k in range(25):
            u = agent.select_action(x)
            state, both = jax.vmap(pure.step)(state, np.stack([x, -x]))
            np.testing.assert_allclose([both[0], c.select_action(x)], [u, u], atol=1e-4)
            assert jax.vmap(pure.report)(state).iterations[0] == agent.report.iterations
            followed += not agent.report.iterations
            if k % 2:
                agent.prepare(), c.call("prepare")
                state = jax.vmap(pure.prepare)(state)
            x, last = cart_step(x, last) + rng.multivariate_normal([0, 0], NOISE), u
    assert followed > 10


@pytest.mark.slow
def test_in_c_a_fast_loop_follows_the_plans_of_a_slow_one(tmp_path):
    problem = cart(constraints=[Constraint.linear([1.0, 0.0], upper=0.9)], process_cov=NOISE / 25)
    agent = Agent(problem, horizon=30, tune_every="auto")
    agent.export(tmp_path, "float32")
    fast, slow = (Exported(tmp_path, np.float32, 1) for _ in range(2))
    rng, states = np.random.default_rng(0), np.zeros((60, 80))
    for row in states:
        x = np.zeros(2)
        fast.reset()
        for k in range(len(row)):
            u = fast.select_action(x, function="follow" if k else "step")
            assert fast.status in (Status.FEASIBLE, Status.INFEASIBLE)
            if k % 4 == 0:  # each plan takes four periods
                if k:
                    fast.call("copy_plan", slow)
                slow.call("copy_state", fast), slow.call("plan")
            x = cart_step(x, u) + rng.multivariate_normal([0, 0], NOISE / 25)
            row[k] = x[0]
    assert (states[:, 30:] > 0.9).mean() < 0.025 and states[:, 30:].min() > 0.87
    for _ in range(35):
        fast.select_action(x, function="follow")
    assert fast.status is Status.SOLVER_FAILED


def test_strides_give_the_long_horizons_path_and_a_report_for_each_step():
    rows = [Constraint.linear([[1.0, 0.0], [0.0, 1.0]], upper=[0.95, 0.45])]
    problem = cart(constraints=rows, process_cov=0.0, input_change_bounds=([-0.6], [0.6]))
    agent = Agent(problem, stride=[4, 6, 10, 10])
    (states, actions), long = (drive(a, [0, 0], 40) for a in (agent, Agent(problem, horizon=30)))
    np.testing.assert_allclose(states, long[0], atol=3e-3)
    assert (states <= [0.95, 0.45]).all() and np.abs(np.diff(actions, axis=0)).max() <= 0.6 + 1e-9
    assert agent.report.mean.shape == (31, 2) and len(agent.parameter_names) == 30 * 3


@pytest.mark.slow
def test_a_strided_plan_of_a_linear_plant_is_the_unscented_one():
    agents = Agent(cart(), horizon=20), Agent(cart(), horizon=4, stride=5)
    for agent in agents:
        agent.problem = cart(input_bounds=([-50], [50]))  # so that no sigma point is clipped
        agent.select_action([0.5, 0])
    for field in ("mean", "cov", "cost"):
        np.testing.assert_allclose(
            *(getattr(a.report, field) for a in agents), rtol=0.02, atol=1e-5
        )
    assert noisy_run(agents[1], 0, 30, start=(1.0, 0.0))[2].mean() < 0.5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tune_every": "often"}, "tune_every: expected a whole number from 1 to 10000, or auto"),
        ({"stride": 0}, "stride: expected a whole number from 1 to 1000, or a list"),
        ({"stride": []}, "stride: .* 10 stages, got 0"),
        ({"stride": [1, 2.5]}, "stride: expected a whole number"),
        ({"stride": [1, 2], "horizon": 3}, "stride: .* 3 stages, got 2"),
        ({"stride": 200}, "stride: the stages have 2000 steps"),
        ({"stride": 2, "policy": "linear"}, "stride: 2 needs the 'planned' policy"),
        ({"tune_every": "AUTO", "policy": "linear"}, "tune_every: auto needs the 'planned' policy"),
    ],
)
def test_a_mistake_is_named(settings, words):
    with pytest.raises(ConfigError, match=words):
        Agent(cart(), **settings)


def test_another_policy_cannot_prepare():
    with pytest.raises(ConfigError, match="prepare needs the 'planned' policy"):
        Agent(cart(), policy="linear").prepare()


@pytest.mark.slow
def test_a_filter_out_of_time_still_keeps_its_last_safe_plan():
    guard = SafetyFilter(cart(process_cov=0.0), deadline=600, stride=3)
    x, furthest = np.zeros(2), 0.0
    for k in range(60):
        guard._setup.deadline = 600 if k < 3 else 0.0  # by then the actions pass
        x = cart_step(x, guard.certify_action(x, [2.0])[0])
        furthest = max(furthest, x[0])
        assert k < 3 or guard.report.iterations == 0
    assert 0.2 < furthest <= 1.02 and guard._setup._grid.length == 3
    with pytest.warns(UserWarning, match="no deadline"):
        guard.functional()


def test_a_filter_refuses_a_stride_that_cannot_be_safe():
    with pytest.raises(ConfigError, match=r"stride: .* at most 1 step"):
        SafetyFilter(cart(input_change_bounds=([-1], [1])), stride=2).reset()
