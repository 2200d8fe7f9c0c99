"""The default policy, against closed forms. Most tests share one system, so one compilation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from foresee_agent import Agent, ConfigError, Constraint, Problem, Status
from support import A, B, cart, drive

Q, R = np.diag([10.0, 0.1]), np.array([[0.01]])
PLAIN = {
    "dry": 0, "steep": 0, "band": 0, "leak": 0, "shaky": 0, "gust": 0, "patch": 0, "broken": np.inf,
    "x_unit": [1, 1], "u_unit": 1,
}  # fmt: skip


class Sledge(eqx.Module):
    """A double integrator with awkward traits, which are all data."""

    traits: dict

    def __init__(self, **traits):
        self.traits = {key: np.array(value, float) for key, value in (PLAIN | traits).items()}

    def __call__(self, x, u, xp=jnp):
        p = self.traits
        x, u = x / p["x_unit"], u / p["u_unit"]
        friction = p["dry"] * xp.sign(x[1]) + p["steep"] * xp.tanh(100 * x[1])
        pushed = xp.where(abs(u) < p["band"], 0, u - p["band"] * xp.sign(u))
        force = pushed - friction - p["leak"] * x[0]
        gust = p["gust"] + p["patch"] * xp.exp(-(((x[0] - 1) / 0.1) ** 2))
        spread = B[:, 0] * p["x_unit"]
        cov = xp.outer(spread, spread) * (gust**2 + (p["shaky"] * u[0]) ** 2)
        return xp.where(x[0] > p["broken"], np.nan, A @ x + B @ force) * p["x_unit"], cov

    def mean(self, x, u):
        return self(x, u, np)[0]


def sledge(model=None, limit=np.inf, **changes):
    given = {"reference": [1, 0], "Q": Q, "R": R, "input_bounds": ([-8], [8])}
    given["constraints"] = [Constraint.linear([1, 0], upper=limit)]
    return Problem(model or Sledge(), dt=0.1, **given | changes)


def gains(agent):
    return agent.report.parameters[10:].reshape(10, 2)


def test_without_limits_it_is_the_lqr():
    P = solve_discrete_are(A, B, Q, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    agent = Agent(sledge(Sledge(gust=0.1), input_bounds=([-np.inf], [np.inf])))
    states, actions = drive(agent, [0, 0.5], 5)
    np.testing.assert_allclose(actions, ([1, 0] - states[:-1]) @ K.T, rtol=1e-3)
    np.testing.assert_allclose(gains(agent), np.tile(-K, (10, 1)), rtol=1e-4)
    assert agent.parameter_names[:2] + agent.parameter_names[-1:] == ("u0[0]", "u0[1]", "K0,1[9]")


@pytest.mark.parametrize("share", [0.3, 0.6, 1.0])
def test_noise_that_grows_with_the_input_gets_the_generalised_riccati_gain(share):
    P = Q
    for _ in range(2000):
        K = np.linalg.solve(R + (1 + share**2) * B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    agent = Agent(sledge(Sledge(shaky=share), input_bounds=([-np.inf], [np.inf])))
    assert agent.select_action([0, 0]) == pytest.approx(K[0, 0], rel=0.03)


TWIN = np.array([[0.1, 0.1], [5.0, -5.0]])  # two motors lift together, and turn against each other


def twin_motors(x, u):
    return x + TWIN @ u, jnp.diag(jnp.array([(TWIN[0] @ u) ** 2, 0.0]))


def test_noise_on_the_sum_of_two_stiff_inputs_gets_the_generalised_riccati_gain():
    P, lift = np.eye(2), TWIN * [[1], [0]]
    for _ in range(200):
        K = np.linalg.solve(0.01 * np.eye(2) + TWIN.T @ P @ TWIN + lift.T @ P @ lift, TWIN.T @ P)
        P = np.eye(2) + P - P @ TWIN @ K
    free = np.full(2, np.inf)
    agent = Agent(
        Problem(twin_motors, dt=0.1, reference=[0, 0], R=0.01, input_bounds=(-free, free))
    )
    np.testing.assert_allclose(agent.select_action([1, 0]), -K[:, 0], rtol=0.02)
    np.testing.assert_allclose(agent.report.parameters[20:24], -K.ravel(), rtol=0.02)


def test_the_forecast_is_that_of_the_reported_plan_and_gains():
    agent = Agent(sledge(Sledge(gust=0.5), 0.9, input_bounds=([-99], [99])), risk=0.1)
    agent.select_action([0.7, 0.2])
    report, mean, cov = agent.report, np.array([0.7, 0.2]), np.zeros((2, 2))
    for k, (u, K) in enumerate(zip(report.parameters[:10], gains(agent), strict=True), 1):
        closed = A + B * K
        mean, cov = A @ mean + B[:, 0] * u, closed @ cov @ closed.T + 0.25 * B @ B.T
        np.testing.assert_allclose(report.cov[k], cov, atol=1e-10)
        assert report.margins[k, 0] == pytest.approx(
            0.9 - mean[0] - 1.28155 * cov[0, 0] ** 0.5, abs=1e-6
        )
    assert 0 <= report.margins.min() < 1e-3


def test_the_feedback_is_firmer_beside_a_constraint():
    agents = [Agent(sledge(Sledge(gust=0.5), limit, R=1.0)) for limit in (np.inf, 0.8)]
    for agent in agents:
        drive(agent, [0.7, 0], 20)
    free, pressed = (agent.report.cov[5, 0, 0] for agent in agents)
    assert pressed < 0.7 * free


def test_the_risk_is_used_and_not_exceeded():
    """The input acts on the constrained state at once, so the next step's margin is what binds."""
    limit = Constraint.linear([1], upper=0.9)
    problem = Problem(
        lambda x, u: x + u, dt=1, reference=[1], R=0.01, input_bounds=([-9], [9]),
        process_cov=0.01, constraints=[limit],
    )  # fmt: skip
    rng, agent = np.random.default_rng(0), Agent(problem, risk=0.2)
    states, _ = drive(agent, [0], 1000, lambda x, u: x + u + rng.normal(0, 0.1))
    assert 0.1 < np.mean(states > 0.9) <= 0.2


def test_it_keeps_out_of_turbulence_only_if_it_is_noise_aware():
    problem = sledge(Sledge(patch=5.0), reference=[0.97, 0], input_bounds=([-99], [99]))
    aware, blind = (
        drive(Agent(problem, policy_config=config), [0, 0], 30)[0][-1, 0]
        for config in ({}, {"noise_aware": False, "tuned_gains": False, "unscented": False})
    )
    assert aware < 0.9 and blind == pytest.approx(0.97, abs=0.03)


@pytest.mark.parametrize(
    ("traits", "changes", "end", "tolerance"),
    [
        ({"dry": 0.5}, {}, 1, 0.05),
        ({"steep": 0.5}, {}, 1, 0.05),
        ({"band": 0.3}, {}, 1, 0.02),
        ({"leak": 2}, {"R": 1.0}, 1, 0.001),
        ({}, {"limit": 0.6}, 0.6, 0.005),
        ({"leak": 2}, {"reference": [1, 70], "Q": [10, 0]}, 1, 0.001),
        ({"leak": 2}, {"input_bounds": ([0], [np.inf])}, 1, 0.001),
    ],
)
def test_awkward_models_reach_their_goal(traits, changes, end, tolerance):
    model, x = Sledge(**traits), np.zeros(2)
    agent = Agent(sledge(model, **changes))
    for _ in range(80):
        x = model.mean(x, agent.select_action(x))
        assert agent.report.status == Status.FEASIBLE
    assert x[0] == pytest.approx(end, abs=tolerance)


@pytest.mark.parametrize("policy", ["planned", "linear"])
def test_each_set_point_has_its_own_trim_and_a_pinned_input_is_no_obstacle(policy):
    def tank(x, u):
        return x + 0.1 * (u.sum() - x)

    goals, bounds = [[2.0]] * 80 + [[6.0]], ([-10, 1], [10, 1])
    agent = Agent(Problem(tank, dt=0.1, reference=goals, input_bounds=bounds), policy=policy)
    states, actions = drive(agent, [0], 170, tank)
    assert states[[60, -1], 0] == pytest.approx([2, 6], rel=0.01) and (actions[:, 1] == 1).all()
    assert agent.report.status == Status.FEASIBLE


def test_an_infinite_bound_is_the_same_as_a_distant_one():
    far, none = (
        drive(Agent(sledge(input_bounds=([-1], [upper]))), [0, 0], 10)[1] for upper in (1e9, np.inf)
    )
    np.testing.assert_allclose(far, none, atol=1e-3)


@settings(max_examples=6)
@given(st.lists(st.floats(-6, 6), min_size=5, max_size=5))
def test_the_actions_do_not_depend_on_the_units(powers):
    def actions(position, speed, force, cost, row):
        states = np.array([position, speed])
        model = Sledge(gust=0.3, shaky=0.2, steep=0.1, x_unit=states, u_unit=force)
        problem = sledge(
            model,
            reference=[position, 0],
            Q=cost * Q / states**2,
            R=cost * R / force**2,
            input_bounds=([-4 * force], [4 * force]),
            constraints=[Constraint.linear([row / position, 0], upper=0.9 * row)],
        )
        return drive(Agent(problem), [0, 0], 15, model.mean)[1] / force

    np.testing.assert_allclose(actions(*10.0 ** np.array(powers)), actions(*[1] * 5), atol=0.02)


def test_when_the_model_fails_the_last_plan_goes_on_with_its_feedback():
    agent = Agent(sledge(Sledge(gust=0.1, broken=0.5), reference=[0.2, 0]))
    agent.select_action([0.1, 0])
    plan, K = agent.report, gains(agent)
    for k, x in enumerate(np.array([[0.51, -0.9], [0.52, -1.1]]), 1):
        wanted = plan.parameters[k] + K[k] @ (x - plan.mean[k])
        assert abs(wanted) < 8 and agent.select_action(x) == pytest.approx(wanted)
        assert agent.report.status == Status.MODEL_FAILED
    agent.select_action([0.1, 0])
    assert agent.report.status == Status.FEASIBLE


def test_tuning_can_rest_while_the_plan_is_safe():
    agent, counts = Agent(sledge(), tune_every=3), []
    for _ in range(7):
        agent.select_action([1, 0])
        counts.append(agent.report.iterations > 0)
    assert counts == [True, False, False, True, False, False, True]


def test_smoothness_is_off_unless_it_is_asked_for():
    plain, smooth = (drive(Agent(sledge(), smoothness=s), [0, 0], 40) for s in (None, 1.0))
    assert np.sum(np.diff(smooth[1], axis=0) ** 2) < 0.5 * np.sum(np.diff(plain[1], axis=0) ** 2)
    assert smooth[0][-1, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("keys", [{"update": "none"}, {"update": "paper"}, {"knots": 3}])
def test_keys_for_a_parametric_policy_choose_one_unless_planned_is_named(keys):
    assert Agent(cart(), **keys).parameter_names[0] == "firmness"
    with pytest.raises(ConfigError, match="needs a policy with parameters of its own"):
        Agent(cart(), policy="planned", **keys)
