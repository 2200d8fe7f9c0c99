"""What happens to an estimate in service: handover, missed periods, refits, odd sensors and domains."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, Constraint, Problem
from plants import PLANTS, SENSOR
from support import cart

pytestmark = pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
TROLLEY = PLANTS["trolley"]
A, B, NOISE = TROLLEY.A, TROLLEY.B, TROLLEY.noise


def loaded(x, u, constants):
    return A @ x + B @ (u + constants)


def with_load(**changes):
    given = {"dynamics": loaded, "constants": [0.0], "constants_cov": 0.3, "reference": [1, 0]}
    return TROLLEY.problem(initial_state=[0, 0]).replace(**given | changes)


@pytest.mark.parametrize("declared", [True, False])
def test_an_operators_actions_are_not_taken_for_a_load(declared):
    problem = with_load() if declared else TROLLEY.problem(reference=[1, 0], initial_state=[0, 0])
    agent, rng, x, info, path = Agent(problem), np.random.default_rng(0), np.zeros(2), {}, []
    for k in range(200):
        u = agent.select_action(rng.normal(x[:1], SENSOR), info)
        if k < 120:
            u, found = -0.4 - 3 * x[:1] - 2 * x[1:], agent.estimate
        x, info = loaded(x, u, 0.4) + rng.normal(0, NOISE), {"applied_action": u}
        path.append(x[0])
    received = found.input_gain * -0.4 + found.disturbance + found.constants.sum()
    assert received == pytest.approx([0.0], abs=0.06)  # it holds the plant still
    assert max(path) < 1.08 and path[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("applied", [[1.0, 2.0], [np.nan], "full"])
def test_an_applied_action_is_checked(applied):
    agent = Agent(with_load())
    agent.select_action([0.0])
    with pytest.raises(ValueError, match="applied_action: expected"):
        agent.select_action([0.0], {"applied_action": applied})


@pytest.mark.parametrize("delay", [0, 2])
def test_missed_periods_are_those_of_no_reading_and_a_held_action(delay):
    problem = with_load(delay=delay)
    skipping, twin, rng = Agent(problem), Agent(problem), np.random.default_rng(0)
    x, queue, u = np.zeros(2), [np.zeros(1)] * delay, None
    for k in range(16):
        y, missed = rng.normal(x[:1], SENSOR), 8 <= k < 13
        twin.select_action(np.nan * y if missed else y, {"applied_action": u})
        if not missed:
            u = skipping.select_action(y, {"current_step": k})
            np.testing.assert_allclose(skipping.estimate.mean, twin.estimate.mean, atol=1e-9)
            np.testing.assert_allclose(skipping.estimate.cov, twin.estimate.cov, rtol=1e-6)
        acting, *queue = *queue, u
        x = loaded(x, acting, 0.2) + rng.normal(0, NOISE)


@pytest.mark.slow
def test_a_load_does_not_count_twice_after_learning_from_its_own_log():
    agent, rng, x = Agent(with_load()), np.random.default_rng(0), np.zeros(2)
    readings, actions, path = [], [], []
    for k in range(400):
        readings.append(rng.normal(x[:1], SENSOR))
        if k == 340:
            agent.learn([(np.array(readings), np.array(actions))])
        goal = float(k // 40 % 2 == 1 or k > 280)
        actions.append(agent.select_action(readings[-1], {"reference": [goal, 0]}))
        path.append((x := loaded(x, actions[-1], -0.8) + rng.normal(0, NOISE))[0])
    assert np.abs(np.array(path[340:]) - 1).max() < 0.08


def test_a_constant_that_wears_is_followed():
    problem = with_load(
        dynamics=lambda x, u, constants: A @ x + B @ (constants * u), constants=[1.0]
    )
    agent, rng, x = (
        Agent(problem.replace(constants_cov=0.09)),
        np.random.default_rng(0),
        np.zeros(2),
    )
    for k in range(3000):
        u = agent.select_action(rng.normal(x[:1], SENSOR), {"reference": [float(k // 80 % 2), 0]})
        x = A @ x + B @ u * (1 - k / 12000) + rng.normal(0, NOISE)
    found = agent.estimate
    assert abs(found.constants[0] - 0.75) < 4 * found.constants_cov[0, 0] ** 0.5 < 0.1


def test_a_bump_in_a_measured_speed_leaves_the_position_as_uncertain():
    problem = TROLLEY.problem(measurement=lambda x: x[1:], process_cov=[4e-4, 1e-4])
    agent, rng, x = Agent(problem), np.random.default_rng(0), np.zeros(2)
    for k in range(110):
        x = A @ x + B @ agent.select_action(rng.normal(x[1:], SENSOR)) + rng.normal(0, [0.02, 0.01])
        x[1] -= 0.8 * (k == 100)
    assert agent.estimate.cov[0, 0] ** 0.5 == pytest.approx(0.02 * 110**0.5, rel=0.1)
    assert agent.estimate.mean[1] == pytest.approx(x[1], abs=0.25)


@functools.cache
def with_accelerometer():
    def sensors(x, u, constants):
        return jnp.array([x[0], u[0] + constants[0]])

    return with_load(measurement=sensors, observation_cov=[SENSOR**2, 0.02**2])


def test_an_accelerometer_gives_the_load_of_the_closed_form():
    agent, x, u = Agent(with_accelerometer()), np.zeros(2), np.zeros(1)
    agent.select_action([0.0, 0.5])
    assert agent.estimate.constants == pytest.approx([0.5 * 0.3 / (0.3 + 0.02**2)])
    agent.reset()
    for _ in range(10):
        u = agent.select_action([x[0], u[0] + 0.5])
        x = loaded(x, u, 0.5)
    assert agent.estimate.constants == pytest.approx([0.5], abs=0.005)


def test_a_log_with_an_accelerometer_is_learned_from():
    rng, x, readings = np.random.default_rng(0), np.zeros(2), [[0.0, 0.0]]
    actions = rng.uniform(-2, 2, (200, 1))
    for u in actions:
        x = A @ x + 0.7 * B @ u + rng.normal(0, NOISE)
        readings.append(rng.normal([x[0], u[0]], [SENSOR, 0.02]))
    agent = Agent(with_accelerometer().replace(constants_cov=None))
    agent.learn([(np.array(readings), actions)])
    ends = [agent.forecast(readings[:1], [[u]]).mean[-1, 1] for u in (0.0, 1.0)]
    assert ends[1] - ends[0] == pytest.approx(0.7 * B[1, 0], rel=0.1)


@pytest.mark.slow
def test_a_heading_that_is_wholly_unknown_is_found_from_positions():
    def rover(x, u, xp=jnp):
        return x + 0.2 * xp.array([xp.cos(x[2]), xp.sin(x[2]), u[0]])

    problem = Problem(
        rover, dt=0.2, reference=[0, 0, 0], Q=[0, 1, 1], input_bounds=([-1], [1]), angles=[2],
        process_cov=1e-5, measurement=lambda x: x[:2], observation_cov=0.05**2,
        initial_cov=[0.01, 0.01, np.pi**2 / 3],
    )  # fmt: skip
    agent, rng = Agent(problem), np.random.default_rng(0)
    for heading in np.linspace(-3.1, 3.1, 10):
        agent.reset()
        x = np.array([0, 0, heading])
        for _ in range(40):
            before, x = x, rover(x, agent.select_action(rng.normal(x[:2], 0.05)), np)
        assert abs(np.angle(np.exp(1j * (agent.estimate.mean[2] - before[2])))) < 0.1


def test_a_level_under_a_root_stays_in_its_domain():
    def tank(x, u, xp=jnp):
        return x + 0.2 * (u - 0.4 * xp.sqrt(x))

    full = Constraint(lambda x: 1.1 - jnp.sqrt(x[0]))
    problem = Problem(
        tank, dt=0.2, reference=[0.005], Q=10, R=0.1, input_bounds=([0], [1]), process_cov=1e-6,
        observation_cov=0.03**2, domain=([0], [np.inf]), constraints=[full],
    )  # fmt: skip
    agent, rng, x = Agent(problem), np.random.default_rng(0), np.zeros(1)
    for k in range(200):
        u = agent.select_action(rng.normal(x, 0.03), {"reference": [0.005 if k < 140 else 0.8]})
        x = np.maximum(tank(x, u, np), 0)
        assert agent.report.status != "model_failed" and agent.estimate.mean[0] >= 0
    assert x == pytest.approx([0.8], abs=0.05)


def test_an_exact_sensor_of_a_plant_without_noise_has_a_long_forecast():
    """The expected error shrinks in each step, until its inverse would overflow."""
    problem = cart(
        process_cov=0.0, measurement=lambda x: 2 * x[::-1], initial_state=[0, 0], initial_cov=0.5
    )
    agent = Agent(problem, horizon=20)
    assert agent.select_action(np.zeros(2)) == pytest.approx(2.0)
    assert agent.report.status == "feasible"
