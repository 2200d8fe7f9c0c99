"""Plants that are not as declared, against offset-free LQG, the truth and Monte Carlo."""

import functools
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, Constraint, Problem
from foresee_bench import CautiousMpc, NominalMpc
from plants import LEG, MISHAPS, PLANTS, Mishap, Textbook, fly, settled_error
from support import cart, cart_step, drive

pytestmark = pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
TROLLEY = PLANTS["trolley"]
WALL = Constraint.linear([1, 0], upper=1)


@functools.cache
def trolley(wall=False):
    return Agent(TROLLEY.problem(constraints=[WALL] * wall), horizon=15)


@pytest.mark.parametrize(
    "name", ["trolley", *(pytest.param(name, marks=pytest.mark.slow) for name in [*PLANTS][1:])]
)
def test_no_mishap_is_much_worse_than_under_the_textbook_and_most_are_much_better(name):
    plant = PLANTS[name]
    pair = trolley() if plant is TROLLEY else Agent(plant.problem(), horizon=15), Textbook(plant)
    ratios = {
        key: np.divide(
            *(settled_error(plant, controller, mishap, range(10)) for controller in pair)
        )
        for key, mishap in MISHAPS.items()
    }
    print(name, {key: round(float(ratio), 2) for key, ratio in ratios.items()})
    assert max(ratios.values()) < 1.5, ratios
    assert np.exp(np.log(np.maximum([*ratios.values()], 0.2)).mean()) < 0.65, ratios


@pytest.mark.parametrize("name", [name for name in MISHAPS if name != "knock"])
def test_the_risk_and_the_estimates_intervals_hold_once_a_mishap_has_shown(name):
    agent, covered, beyond = trolley(wall=True), [], []

    def note(k, x):
        if k >= 2 * LEG and k % 5 == 0:
            covered.append(
                np.abs(agent.estimate.mean - x) < 1.96 * np.diag(agent.estimate.cov) ** 0.5
            )

    for seed in range(10):
        beyond.append(fly(TROLLEY, agent, MISHAPS[name], seed, 3, note)[1, -LEG + 20 :])
    assert np.mean(np.array(beyond) > 1) <= 0.025 and np.mean(beyond) > 0.8
    assert np.mean(covered, axis=0).min() > 0.87


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (Mishap(delay=2), r"2 steps late \(declare Problem\(delay=2\)"),
        (Mishap(gain=0.6), r"gains are 0\.[56]"),
        (Mishap(load=0.2), r"offset of 0\.[45]"),
        (Mishap(noise=5), r"sensors' noise is 0\.0[3-7]"),
    ],
)
def test_it_says_what_it_found_and_warns_once_of_what_to_declare(mishap, words):
    agent = Agent(trolley().problem, horizon=15)
    with pytest.warns(UserWarning, match=words) as said:
        fly(TROLLEY, agent, mishap, legs=3)
        fly(TROLLEY, agent, mishap, legs=3)
    assert sum("not as declared" in str(warning.message) for warning in said) == 1
    found = agent.estimate
    assert found.delay == mishap.delay and found.input_gain == pytest.approx([mishap.gain], abs=0.1)
    assert found.disturbance == pytest.approx([mishap.load * TROLLEY.limit], abs=0.1)
    assert found.observation_cov**0.5 == pytest.approx(0.01 * mishap.noise, rel=0.4)
    assert len(found) == 4 and "delay=" in repr(found)


def test_a_plant_that_is_as_declared_costs_the_same_and_gets_no_warning():
    plain = Agent(trolley(wall=True).problem, horizon=15, adaptation="none")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        errors = [
            settled_error(TROLLEY, agent, Mishap(), range(8))
            for agent in (Agent(plain.problem, horizon=15), plain)
        ]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


def test_a_bad_sensor_does_not_silence_a_good_one():
    plant, rng = PLANTS["two_tanks"], np.random.default_rng(0)
    agent, x = Agent(plant.problem(reference=plant.unit[:-1]), horizon=15), np.zeros(2)
    for k in range(70):
        y = x + rng.normal(0, 0.01, 2)
        u = agent.select_action([y[0], -9999.0 if k >= 30 else y[1]])
        assert agent.estimate.rejected.tolist() == [False, k >= 30]
        assert np.abs(agent.estimate.mean - x).max() < 0.06
        x = plant.A @ x + plant.B @ u + rng.normal(0, plant.noise)


def test_the_flag_stays_up_while_a_disturbance_keeps_the_forecasts_wrong():
    agent, rng, x, wind, flags = Agent(cart()), np.random.default_rng(0), np.zeros(2), 0.0, []
    for k in range(200):
        wind = 0.9 * wind + 0.6 * rng.normal() if k < 100 else 0.5
        x = cart_step(x, agent.select_action(x) + wind)
        flags.append(agent.report.model_mismatch)
    assert np.mean(flags[30:100]) > 0.9 and not any(flags[150:])


def sluggish(x, u):
    return cart_step(x, 0.75 * u - 0.5 * x[0] - 0.3 * x[1])


@pytest.mark.parametrize(
    "changes", [{}, {"input_reference": [0.0]}, {"delay": 0, "process_cov": 0}]
)
def test_a_wrong_model_leaves_no_offset(changes):
    agent = Agent(cart(constraints=[], **changes))
    assert drive(agent, [0, 0], 250, sluggish)[0][-1, 0] == pytest.approx(1, abs=2e-3)


def test_gp_mpc_adapts_and_the_nominal_mpc_does_not():
    problem = cart(constraints=[], process_cov=0)
    ends = [
        drive(kind(problem), [0, 0], 120, sluggish)[0][-1, 0] for kind in (CautiousMpc, NominalMpc)
    ]
    assert abs(ends[0] - 1) < 0.005 < 0.03 < abs(ends[1] - 1)


def test_an_offset_that_no_input_explains_is_found_on_the_state():
    def drifting(x, u):
        return cart_step(x, u) + np.array([0.02, 0.0])

    agent = Agent(cart(constraints=[], process_cov=0))
    assert drive(agent, [0, 0], 100, drifting)[0][-1] == pytest.approx([1, -0.2], abs=2e-3)
    assert agent.estimate.state_disturbance == pytest.approx([0.02, 0], abs=1e-4)


def test_a_model_that_is_undefined_below_zero_input_still_takes_a_load():
    def valve(x, u, xp=jnp):
        return 0.9 * x + 0.1 * xp.sqrt(u + 1e-3)

    agent, x = (
        Agent(Problem(valve, dt=1, reference=[1], R=1e-3, input_bounds=([0], [4]))),
        np.zeros(1),
    )
    for k in range(200):
        u = agent.select_action(x, {"reference": [0.0 if 60 < k < 120 else 1.0]})
        x = valve(x, np.maximum(u - 0.5, 0), np)
        assert agent.report.status == "feasible" and (k != 120 or u > 1)  # out of its dead zone
    assert x == pytest.approx(1, abs=2e-3)


GRIDS = {
    "line": np.c_[np.linspace(0.7, 1.0, 60), np.zeros(60)],
    "raster": np.array([*itertools.product(np.linspace(0.8, 1, 7), np.linspace(-0.1, 0.1, 7))]),
    "repeated": np.tile([0.9, 0.0], (40, 1)),
    "scattered": np.random.default_rng(0).uniform(-4, 0.5, (60, 2)),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_a_sweep_gives_the_actions_of_an_agent_that_does_not_adapt(grid):
    agents = Agent(cart()), Agent(cart(), adaptation="none")
    actions = [[agent.select_action(x) for x in GRIDS[grid]] for agent in agents]
    np.testing.assert_allclose(*actions, atol=1e-6)


def test_without_declared_noise_every_observation_is_believed():
    agent, fresh = Agent(cart(process_cov=0)), Agent(cart(process_cov=0))
    drive(agent, [0, 0], 40, cart_step)
    assert agent.select_action([0.8, 0.1]) == pytest.approx(
        fresh.select_action([0.8, 0.1]), abs=1e-3
    )
    assert agent.estimate.mean.tolist() == [0.8, 0.1] and not agent.estimate.rejected.any()


@pytest.mark.slow
def test_exact_readings_do_not_fix_a_product_of_constants_at_wrong_values():
    def reaction(x, u, constants):
        rate, heat = constants[0], constants[1]
        return x + 0.1 * jnp.stack([u[0] - rate * x[0], heat * rate * x[0] - x[1]])

    given = {"dt": 0.1, "reference": [1, 1], "input_bounds": ([0], [3]), "process_cov": 0}
    agent = Agent(Problem(reaction, constants=[1, 1], constants_cov=0.2**2, **given))
    x, truth = np.array([2.0, 1.0]), np.array([1.3, 1.3])
    for _ in range(40):
        x, found = np.array(reaction(x, agent.select_action(x), truth)), agent.estimate
        assert (np.abs(found.constants - truth) < 2 * np.diag(found.constants_cov) ** 0.5).all()
    assert found.constants == pytest.approx(truth, abs=0.01)
