"""The estimator and output feedback, against the Kalman filter, LQG and Monte Carlo."""

import functools

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from exported import make
from foresee_agent import Agent, ConfigError, Constraint, Planner, Problem, SafetyFilter, Status
from foresee_bench import CautiousMpc
from support import NOISE, A, B, cart, cart_step

C, V, START = np.eye(2), np.diag([0.03, 0.1]) ** 2, np.diag([0.05, 0.1]) ** 2
Q, R, FREE = np.diag([10, 0.1]), np.array([[0.1]]), ([-50.0], [50.0])
P_LQR = solve_discrete_are(A, B, Q, R)
GAIN = np.linalg.solve(R + B.T @ P_LQR @ B, B.T @ P_LQR @ A)
PUSH = np.linalg.cholesky(NOISE)


def sensed(**changes):
    """Both states have a sensor, which may have no reading."""
    given = {"observation_cov": V, "initial_state": [0, 0], "initial_cov": START}
    return cart(measurement=lambda x: 1.0 * x, **given | changes)


def episode(
    controller, seed, steps=40, delay=0, plant=cart_step, readings=lambda k: [1, 1], V=V, after=None
):
    """The true states, from the second on."""
    rng, queue, states = np.random.default_rng(seed), [np.zeros(1)] * delay, []
    x = np.sqrt(START) @ rng.normal(size=2)
    controller.reset()
    for k in range(steps):
        y = np.where(readings(k), x + np.sqrt(V) @ rng.normal(size=2), np.nan)
        u, *queue = *queue, controller.select_action(y)
        if after:
            after(k, x, y, [u, *queue])
        states.append(x := plant(x, u) + PUSH @ rng.normal(size=2))
    return np.array(states)


@functools.cache
def unconstrained(delay):
    wall = Constraint.linear([1, 0], upper=100)
    return Agent(sensed(constraints=[wall], input_bounds=FREE, delay=delay))


@pytest.mark.parametrize("delay", [0, 3])
def test_it_is_the_kalman_filter_and_lqg_while_sensors_drop_out(delay):
    agent, kalman = unconstrained(delay), [np.zeros(2), START]

    def check(k, x, y, inputs):
        (mean, P), seen = kalman, ~np.isnan(y)
        K = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + V[seen][:, seen])
        mean, P = mean + K @ (y - mean)[seen], P - K @ C[seen] @ P
        np.testing.assert_allclose(agent.estimate.mean, mean, atol=1e-8)
        np.testing.assert_allclose(agent.estimate.cov, P, rtol=1e-6, atol=1e-12)
        ahead = functools.reduce(cart_step, inputs[:-1], mean)
        assert inputs[-1] == pytest.approx(GAIN @ ([1, 0] - ahead), abs=2e-3)
        kalman[:] = cart_step(mean, inputs[0]), A @ P @ A.T + NOISE

    episode(agent, 0, delay=delay, readings=lambda k: [k % 3 != 2, k % 2 == 0], after=check)


@pytest.mark.parametrize("delay", [0, 3])
def test_the_forecast_has_the_spread_of_the_whole_loop(delay):
    agent, predicted, misses = unconstrained(delay), [], []

    def note(k, *_):
        if k == 2:
            predicted.append(agent.report)

    for seed in range(1500):
        states = episode(agent, seed, 12 + delay, delay, after=note)
        misses.append(states[1:] - predicted[-1].mean)
    report, sd = predicted[0], np.std(misses, axis=0)
    np.testing.assert_allclose(np.sqrt(np.einsum("kii->ki", report.cov)), sd, rtol=0.07)
    slack = 100 - report.mean[:, 0] - report.margins[:, 0]
    np.testing.assert_allclose(slack[delay + 1 :], 1.96 * sd[delay + 1 :, 0], rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        Agent,
        functools.partial(Agent, policy="linear"),
        functools.partial(CautiousMpc, solver="rti"),
    ],
    ids=["planned", "linear", "mpc"],
)
def test_the_promise_holds_for_the_true_state_from_a_late_position_alone(build):
    controller = build(sensed(delay=2, reference=[1.1, 0]), risk=0.1)
    flown = [episode(controller, seed, 35, 2, readings=lambda k: [1, 0]) for seed in range(60)]
    positions = np.array(flown)[:, 25:, 0]
    assert (positions > 1.02).mean() <= 0.1 and positions.mean() > 0.9


@pytest.mark.slow
def test_a_filter_keeps_the_true_state_safe_and_exports_with_its_estimator(tmp_path):
    guard, rng = SafetyFilter(sensed(delay=1)), np.random.default_rng(0)
    x, queue, seen, positions = np.zeros(2), [np.zeros(1)], [], []
    for _ in range(150):
        seen.append([rng.normal(x[0], 0.03), np.nan])
        u, *queue = *queue, guard.certify_action(seen[-1], [2.0])[0]
        positions.append((x := rng.multivariate_normal(cart_step(x, u), NOISE))[0])
    assert np.mean(np.array(positions) > 1.02) <= 0.025 and max(positions) > 0.8
    guard.export(tmp_path, states=seen[:25])
    done = make(tmp_path, "check", "CFLAGS=-O0")
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_angle_is_read_rightly_from_a_start_that_is_uncertain_by_half_a_turn():
    agent = Agent(sensed(angles=[0], initial_state=[1, 0], initial_cov=4.0, constraints=[]))
    agent.select_action([0.2, 0.0])
    assert agent.estimate.mean[0] == pytest.approx(0.2, abs=0.01)


NOISY = cart(observation_cov=V, constraints=[], process_cov=0)


@pytest.mark.parametrize(("gain", "load"), [(1, 0), (0.6, 0), (1.5, 0.5), (1, -1)])
def test_a_wrong_model_without_noise_does_not_make_the_estimate_worse_than_the_sensor(gain, load):
    agent, errors = Agent(NOISY), []

    def note(k, x, y, _):
        errors.append([agent.estimate.mean - x, y - x])

    for seed in range(10):
        episode(agent, seed, 100, plant=lambda x, u: cart_step(x, gain * u + load), after=note)
    ours, raw = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (ours < raw).all()


def test_unrelated_states_get_the_actions_of_a_fresh_agent():
    agent, fresh = Agent(NOISY), Agent(NOISY)
    for x in ([0.9, 0.0], [-3, 2], [1.2, -0.5], [5, 1], [0.95, 0.3]):
        fresh.reset()
        assert agent.select_action(x) == pytest.approx(fresh.select_action(x), abs=0.01)
        np.testing.assert_array_equal(agent.estimate.mean, x)


def test_a_measurement_that_jumps_is_believed_one_step_later():
    agent = unconstrained(0)
    episode(agent, 0)
    agent.select_action([-30.0, np.nan])
    assert (
        agent.estimate.rejected.tolist() == [True, False] and abs(agent.estimate.mean[0] - 1) < 0.1
    )
    agent.select_action([-30.02, np.nan])
    assert (
        agent.estimate.mean[0] == pytest.approx(-30, abs=0.1) and not agent.estimate.rejected.any()
    )


def loaded(x, u, constants):
    return cart_step(x, u + constants[0])


# The second constant is where the wall is, of which the motion says nothing.
UNSURE = cart(
    dynamics=loaded,
    constants=[0.0, 1.02],
    constants_cov=[0.5**2, 0.02**2],
    constraints=[Constraint(lambda x, constants: constants[1] - x[0])],
)


def test_a_constant_is_learned_and_one_that_the_data_say_nothing_of_keeps_its_spread():
    agent, spreads = Agent(UNSURE), []

    def note(*_):
        spreads.append(agent.report.cov[-1, 0, 0])

    states = episode(agent, 0, 80, plant=lambda x, u: cart_step(x, u + 0.6), V=0 * V, after=note)
    found, (load_sd, wall_sd) = agent.estimate, np.sqrt(np.diag(agent.estimate.constants_cov))
    assert abs(found.constants[0] - 0.6) < 3 * load_sd < 0.1
    assert (found.constants[1], wall_sd) == pytest.approx((1.02, 0.02))
    assert spreads[-1] < spreads[0] / 4 and 0.9 < states[-20:, 0].mean() < 1.02 - 1.96 * 0.02
    agent.select_action(states[-1], {"constants": [np.nan, 2.0]})
    assert agent.estimate.constants == pytest.approx([0.6, 2], abs=0.1)
    agent.select_action(states[-1], {"constants": [-0.2, 2.0]})
    assert agent.estimate.constants.tolist() == [-0.2, 2]


def test_without_any_noise_small_errors_of_the_model_do_not_fix_a_wrong_value():
    agent, x = Agent(UNSURE.replace(process_cov=0)), np.zeros(2)
    for _ in range(150):  # the drag looks like a load until the cart is at rest
        x = cart_step(x, agent.select_action(x) + 0.6 - 0.2 * x[1])
    assert agent.estimate.constants[0] == pytest.approx(0.6, abs=0.01)
    assert agent.estimate.constants_cov[0, 0] >= (0.03 * 0.5) ** 2


def test_a_checkpoint_and_a_forecast_have_the_estimate(tmp_path):
    agent, twin, rows = unconstrained(3), Agent(unconstrained(3).problem), []
    episode(agent, 0, 10, 3, after=lambda k, x, y, inputs: rows.append((y, inputs[-1])))
    observations, actions = map(np.array, zip(*rows, strict=True))
    ahead = agent.forecast(observations, np.r_[actions, np.zeros((2, 1))])
    np.testing.assert_allclose(ahead.mean, agent.report.mean[:4], atol=1e-8)
    np.testing.assert_allclose(ahead.cov, agent.report.cov[:4], rtol=1e-4)
    agent.save(tmp_path / "agent.npz")
    twin.load(tmp_path / "agent.npz")
    for y in observations[-3:]:
        assert twin.select_action(y) == agent.select_action(y)


def beacon(x):
    """The range and the bearing of the origin, and the heading."""
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0]), x[2]])


@pytest.mark.slow
def test_bearings_and_headings_wrap():
    def rover(x, u, xp=jnp):
        return x + 0.1 * xp.array([u[0] * xp.cos(x[2]), u[0] * xp.sin(x[2]), u[1]])

    sd, path = (
        np.array([0.05, 0.05, 0.1]),
        np.c_[-2 - 0.05 * np.arange(80), np.zeros(80), np.full(80, np.pi)],
    )
    given = {"measurement": beacon, "observation_cov": sd**2, "initial_cov": 0.01, "angles": [2]}
    problem = Problem(
        rover,
        dt=0.1,
        reference=path,
        input_bounds=([-1, -1], [1, 1]),
        input_reference=[0.5, 0],
        process_cov=1e-6,
        **given,
    )
    agent, x, rng, errors = Agent(problem), path[0], np.random.default_rng(0), []
    for _ in range(60):
        y = np.array(beacon(x)) + sd * rng.normal(size=3)
        u = agent.select_action(np.r_[y[0], np.angle(np.exp(1j * y[1:]))])
        errors.append(agent.estimate.mean - x)
        x = rover(x, u, np)
    assert np.abs(errors[20:]).max() < 0.08 and np.abs(x - path[60]).max() < 0.15
    assert agent.report.status == Status.FEASIBLE and not agent.report.model_mismatch


SYMBOLS = ca.SX.sym("x", 2)


@pytest.mark.parametrize(
    ("measurement", "angles", "expected"),
    [
        (lambda x: jnp.array([x[0], jnp.sin(x[0]), x[1]]), [0], (0,)),
        (lambda x: jnp.array([x[1], (x[0] + np.pi) % (2 * np.pi) - np.pi]), [], (1,)),
        (lambda x: jnp.round(x, 2), [], ()),
        (
            ca.Function("h", [SYMBOLS], [ca.vertcat(SYMBOLS, ca.atan2(*SYMBOLS.nonzeros()))]),
            [],
            (2,),
        ),
    ],
)
def test_which_readings_are_angles(measurement, angles, expected):
    assert cart(measurement=measurement, angles=angles).measurement.angles == expected


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: sensed(observation_cov=np.eye(3)), "observation_cov"),
        (lambda: cart(measurement=lambda x: jnp.outer(x, x)), "measurement: .* shape"),
        (lambda: cart(domain=([0, 0],)), "domain: expected a pair"),
        (lambda: cart(domain=([1, 0], [0, 1])), "domain"),
        (lambda: cart(measurement=np.eye(2)), "measurement: expected a"),
        *[(functools.partial(cart, delay=d), "delay: expected") for d in (-1, 0.5, True, 10**6)],
        (lambda: cart(initial_state=[0, 0, 0]), "initial_state"),
        (lambda: Agent(sensed(), estimator="none"), "estimator: expected auto"),
        (lambda: Planner(cart(delay=1), horizon=5), "delay"),
    ],
)
def test_a_mistake_is_named(attempt, cause):
    with pytest.raises(ConfigError, match=cause):
        attempt()


def test_only_a_measurement_may_be_missing_and_none_may_be_infinite():
    for agent, wrong in ((Agent(NOISY), np.nan), (unconstrained(0), np.inf)):
        with pytest.raises(ValueError, match="observation: expected finite"):
            agent.select_action([wrong, 0])


@pytest.mark.parametrize("estimator", ["auto", "none"])
def test_a_forecast_constant_moves_during_a_delay_while_another_is_uncertain(estimator):
    problem = Problem(
        lambda x, u, constants: 0.9 * x + u + constants.sum(), dt=1, reference=[0],
        input_bounds=([-9], [9]), input_reference=[0], constants=[0, 0], constants_cov=[0, 0.01],
        delay=3, process_cov=1e-6,
    )  # fmt: skip
    agent, known = Agent(problem, horizon=4, estimator=estimator), np.array([1.0, 2, 4, 0])
    other = np.full(4, np.nan if estimator == "auto" else 0.0)
    agent.select_action([0.0], {"constants": np.c_[known, other]})
    np.testing.assert_allclose(agent.report.mean[:4, 0], [0, 1, 2.9, 6.61], atol=1e-6)
