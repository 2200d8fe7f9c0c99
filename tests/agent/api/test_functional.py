"""The pure functions against the stateful controller, whose step is generated C."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Constraint, Problem, SafetyFilter, Status
from support import A, B, cart, cart_step

STEPS = 12
GOALS, LOADS = np.array([[0.5, 0], [1.1, 0], [-1, 0]]), np.array([[0.3], [-0.2], [0.0]])


def loaded(x, u, constants):
    return cart_step(x, u + constants)


def weak(x, u):
    """The plant, which is not the model."""
    return A @ x + 0.8 * B @ u


def scanned(pure, x, plant=weak, read=lambda x: x, *asked, **given):
    def step(carry, _):
        state, u = pure.step(carry[0], read(carry[1]), *asked, **given)
        return (state, plant(carry[1], u)), u

    (state, _), actions = jax.lax.scan(step, (pure.init(), jnp.asarray(x)), length=STEPS)
    return actions, pure.report(state)


def stepped(controller, x, plant=weak, read=lambda x: x, *asked, **info):
    controller.reset()
    x, actions = np.array(x), []
    for _ in range(STEPS):
        if asked:
            actions.append(controller.certify_action(read(x), *asked, info)[0])
        else:
            actions.append(controller.select_action(read(x), info))
        x = np.asarray(plant(x, actions[-1]))
    return np.array(actions), controller.report


def assert_same(pure, stateful):
    (actions, summary), (expected, report) = pure, stateful
    np.testing.assert_allclose(actions, expected, atol=1e-4)
    assert list(Status)[summary.status] == report.status
    assert summary.feasible == (report.status == Status.FEASIBLE)
    for name in (*report._fields[2:], "model_mismatch"):
        np.testing.assert_allclose(getattr(summary, name), getattr(report, name), 1e-4, 1e-4)
    assert summary.risk_left == pytest.approx(report.risk_left)


@pytest.mark.slow
def test_each_row_has_its_own_reference_and_constants(x64):
    agent = Agent(cart(dynamics=loaded, constants=[0.0]), episode_risk=0.1, episode_steps=20)
    pure = agent.functional()

    def loop(goal, load):
        return scanned(pure, [0.0, 0.0], reference=goal, constants=load)

    rows = jax.jit(jax.vmap(loop))(GOALS, LOADS)
    for i, (goal, load) in enumerate(zip(GOALS, LOADS, strict=True)):
        expected = stepped(agent, [0.0, 0.0], reference=goal, constants=load)
        assert_same(jax.tree.map(lambda a, i=i: a[i], rows), expected)


@pytest.mark.slow
@pytest.mark.parametrize("adaptation", ["none", "auto"])
def test_a_filter_certifies_each_rows_action(x64, adaptation):
    safety_filter, asked = SafetyFilter(cart(), adaptation=adaptation), np.array([[2.0], [-0.1]])
    pure, given = safety_filter.functional(), ([0.6, 0.5], weak, lambda x: x)
    rows = jax.jit(jax.vmap(lambda u: scanned(pure, *given, u)))(asked)
    assert rows[0][0].min() < 0 and (rows[0][1] <= -0.1).all()
    for i, u in enumerate(asked):
        row, expected = jax.tree.map(lambda a, i=i: a[i], rows), stepped(safety_filter, *given, u)
        np.testing.assert_allclose(row[0], expected[0], atol=1e-4)
        # The later inputs are solved for loosely. Under adaptation, rounding moves them by some percent.
        if adaptation == "none":
            assert_same(row, expected)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"online_learning": True}, {"policy": "linear"}])
def test_it_estimates_across_a_delay(x64, settings):
    sensor = {"measurement": lambda x: x[:1], "observation_cov": 1e-4, "initial_state": [0, 0]}
    problem = cart(dynamics=loaded, constants=[0.1], constants_cov=0.01, delay=1, **sensor)
    agent, given = Agent(problem, **settings), ([0.0, 0.0], weak, lambda x: x[:1])
    assert_same(scanned(agent.functional(), *given), stepped(agent, *given))


@pytest.mark.slow
def test_each_row_takes_an_unweighted_heading_from_its_own_start(x64):
    def unicycle(x, u):
        return x + 0.1 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    wall = Constraint.linear([1, 0, 0], upper=3)
    given = {"reference": [1, 0.5, 0], "Q": [1, 1, 0], "R": 0.1, "constraints": [wall]}
    agent = Agent(Problem(unicycle, dt=0.1, input_bounds=([-1, -2], [1, 2]), **given))
    pure, starts = agent.functional(), np.array([[0, 0, 0.9], [0, 0, -0.4]])
    actions = jax.jit(jax.vmap(lambda x: scanned(pure, x, unicycle)[0]))(starts)
    for found, x in zip(actions, starts, strict=True):
        np.testing.assert_allclose(found, stepped(agent, x, unicycle)[0], atol=1e-4)


@pytest.mark.slow
def test_what_is_given_once_holds_and_an_applied_action_counts(x64):
    agent = Agent(cart(dynamics=loaded, constants=[0.0], input_change_bounds=([-0.5], [0.5])))
    pure, x = agent.functional(), np.zeros(2)
    state, once = pure.init(), {"reference": GOALS, "constants": LOADS}
    for k in range(5):
        state, u = pure.step(state, x, **once if k == 0 else {})
        np.testing.assert_allclose(u, agent.select_action(x, once if k == 0 else None), atol=1e-4)
        x = weak(x, np.asarray(u))
    assert pure.step(state, x, applied_action=[2.0])[1] == pytest.approx(1.5, abs=1e-3)


def test_float32_is_refused_with_the_cure():
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        Agent(cart()).functional().init()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"observation": np.zeros((3, 2))}, "observation: expected shape .*vmap"),
        ({"reference": [1.0]}, "reference: expected shape"),
        ({"constants": [1.0]}, "constants: the problem has none"),
        ({"applied_action": [1.0, 2.0]}, "applied_action: expected shape"),
    ],
)
def test_a_wrong_argument_is_named(x64, given, message):
    pure = Agent(cart()).functional()
    with pytest.raises(ValueError, match=message):
        pure.step(pure.init(), **{"observation": np.zeros(2)} | given)


def test_it_says_where_it_is_not_the_whole_agent():
    with pytest.raises(ConfigError, match="CVXPY"):
        Agent(cart(), policy="linear", update="paper").functional()
    with pytest.warns(UserWarning, match="no deadline"):
        Agent(cart(), deadline=0.01).functional()
    with pytest.warns(UserWarning, match="leave the steady state open"):
        Agent(cart(Q=[0, 1], constraints=[], reference=[[0, 0.5], [0, 0]])).functional()
