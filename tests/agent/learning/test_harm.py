"""Logs that once made the model worse than its prior."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

from foresee_agent import Agent, Log, Problem, discretise
from foresee_agent.learning.growth import growth, is_stable, long_forecasts
from foresee_agent.learning.observed import observed_log, series
from foresee_agent.learning.output_error import has_feedback
from foresee_agent.learning.seams import shows_in


def room(x, u, constants):
    """A heater with the gain `constants[0]`, and a draught."""
    return 0.9 * x + constants[0] * u - constants[1]


def heated():
    bounds = [-5.0], [5.0]
    return Problem(room, dt=1, reference=[0], R=0.01, input_bounds=bounds, constants=[0.25, 0.0])


def heater_log(answer, gain=0.2, rows=500):
    """Someone meets each draught with `answer` times the heat that would cancel it."""
    rng = np.random.default_rng(0)
    draught = (rng.random(rows) < 0.3) * rng.uniform(0.3, 1, rows) * bool(answer)
    u = answer * draught / 0.2 + rng.normal(0, 0.1 if answer else 1.0, rows)
    x = lfilter([1], [1, -0.9], gain * u - draught + rng.normal(0, 0.004, rows))
    return np.r_[0, x][:, None], u[:, None], draught


def effect(agent):
    return np.diff([agent.forecast([[0.0]], [[u]]).mean[1, 0] for u in (0.0, 1.0)])[0]


@pytest.mark.parametrize(("answer", "fit"), [(0.6, None), (1.0, None), (0.6, [0])])
def test_an_answered_disturbance_does_not_reverse_the_input(answer, fit):
    agent = Agent(heated())
    with pytest.warns(UserWarning, match="would reverse or cancel the effect of input 0"):
        agent.learn([heater_log(answer)[:2]], fit)
    assert effect(agent) == pytest.approx(0.25)


def test_with_that_disturbance_in_the_log_the_effect_is_learned():
    (x, u, draught), agent = heater_log(0.6), Agent(heated())
    table = {"x": x[:-1, 0], "u": u[:, 0], "draught": draught}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agent.learn(Log(table, observations="x", actions="u", constants=[None, "draught"]))
    assert effect(agent) == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("fit", [None, [0]])
def test_an_input_that_is_wired_backwards_is_learned(fit):
    agent = Agent(heated())
    with pytest.warns(UserWarning, match="the fit reverses the effect of input 0"):
        agent.learn([heater_log(0.0, gain=-0.2)[:2]], fit)
    assert effect(agent) == pytest.approx(-0.2, abs=0.005)


def test_an_instability_that_the_log_demands_is_learned():
    rng, x, u = np.random.default_rng(0), [np.zeros(1)], []
    for _ in range(300):
        u.append(-1.5 * x[-1] + rng.normal(0, 1, 1))
        x.append(1.1 * x[-1] + 0.25 * u[-1] + rng.normal(0, 0.01))
    agent = Agent(heated())
    with pytest.warns(UserWarning, match="demands a model that is unstable"):
        agent.learn([(x, u)])
    assert agent.forecast([[1.0]], [[0.0]]).mean[1, 0] == pytest.approx(1.1, abs=0.01)


def test_a_stable_plant_is_learned_through_a_sensor_that_reads_a_constant():
    problem = heated().replace(
        constants=[0.25, 0.0, 2.0], measurement=lambda x, constants: constants[2] * x,
        observation_cov=0.01**2,
    )  # fmt: skip
    (x, u, _), agent = heater_log(0.0), Agent(problem)
    agent.learn([(2 * x, u)])
    assert effect(agent) == pytest.approx(0.2, abs=0.005)


def test_growth_is_that_of_the_largest_pole_within_each_run():
    first = np.isin(np.arange(302), [0, 101])
    steps = long_forecasts(first)
    assert steps.shape == (4, 60) and not first[steps].any()
    for pole, stable in ((0.9, True), (1.0, False), (1.2, False)):
        rates = growth(np.tile([[pole, 5.0], [0, 0.5]], (302, 1, 1)), steps)
        np.testing.assert_allclose(rates, 60 * np.log(pole), atol=1e-9)
        assert is_stable(rates) == stable


@pytest.mark.parametrize("gain", [0.0, 2.0])
def test_feedback_is_recognised(gain):
    rng, x, u = np.random.default_rng(0), [np.zeros(1)], []
    for k in range(500):
        u.append(-gain * x[-1] + np.sin(k / 9) + rng.normal(0, 0.2, 1))
        x.append(0.9 * x[-1] + 0.25 * u[-1] + rng.normal(0, 0.1))
    assert has_feedback(series(*observed_log(heated(), (x, u)))[0]) == bool(gain)


def boiler(x, u, constants):
    """A flame heats a wall, which heats the water. A valve holds the wall at 8."""
    wall = constants[0] * u[0] - constants[1] * (x[0] - x[1])
    water = constants[2] * (x[0] - x[1]) - 0.04 * x[1]
    return jnp.array([jnp.where(x[0] > 8, jnp.minimum(wall, 0), wall), water])


def real_boiler(x, u):
    """Its flame is not linear, and its water radiates."""
    rates = boiler(x, 1.6 * jnp.tanh(u / 1.3) ** 2, jnp.array([0.25, 0.12, 0.08]))
    return rates - jnp.array([0, 0.0012 * x[1] ** 3])


def boiler_run(seed, steps=800):
    rng, step, x = np.random.default_rng(seed), discretise(real_boiler, 1.0), [np.array([3.0, 2.0])]
    u = 1.1 + 0.25 * np.sin(
        np.arange(steps)[:, None] / rng.uniform(5, 40, 6) + rng.uniform(0, 6, 6)
    ).sum(1)
    for flame in (u := u.clip(0)[:, None]):
        x.append(step(x[-1], flame))
    return np.array(x)[:, 1:] + rng.normal(0, 0.005, (steps + 1, 1)), u


BOILER = discretise(boiler, 1.0)


def capped_boiler(x, u, constants):
    return jnp.minimum(BOILER(x, u, constants=constants), 8.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the log cannot tell")
@pytest.mark.parametrize(
    ("dynamics", "guess", "fit"),
    [
        (BOILER, [0.2, 0.15, 0.06], None),
        (BOILER, [0.2, 0.15, 0.06], [0, 1, 2]),
        (capped_boiler, [0.37, 0.07, 0.11], [0, 1, 2]),
        (capped_boiler, [0.37, 0.07, 0.11], None),
    ],
)
def test_a_hidden_state_and_wrong_equations_still_give_a_good_free_run(dynamics, guess, fit):
    problem = Problem(
        dynamics, dt=1.0, reference=[3, 2], Q=[0, 1], input_bounds=([0], [3]), constants=guess,
        measurement=lambda x: x[1:], observation_cov=0.005**2,
    )  # fmt: skip
    agent, (y, u) = Agent(problem), boiler_run(1)
    before = agent.forecast(y[:40], u).mean[1:, 1] - y[40:, 0]
    agent.learn([boiler_run(0)], fit)
    ahead = agent.forecast(y[:40], u)
    error, sd = ahead.mean[1:, 1] - y[40:, 0], np.sqrt(ahead.cov[1:, 1, 1] + 0.005**2)
    assert np.linalg.norm(error) < np.linalg.norm(before) / 5
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.85
    assert np.linalg.norm(sd) < np.linalg.norm(before) / 2


def test_only_a_jump_in_a_reading_may_cut_a_log_of_measurements():
    y = np.sin(np.arange(100)[:, None] / [20, 7])
    y[40, 0] += 1.0
    y[70:, 1] -= 2.0
    y[10] = np.nan
    assert np.flatnonzero(shows_in(np.diff(y, axis=0))).tolist() == [39, 40, 69]


@pytest.mark.slow
def test_a_memorys_intervals_widen_beyond_the_logged_speeds():
    """The drag is lost in the gusts at the logged speeds, and not at three times those."""

    def flown(size, seed):
        rng, x, gust, u = np.random.default_rng(seed), [np.zeros(2)], 0.0, []
        for k in range(1000):
            u.append([-x[-1][0] - x[-1][1] + size * (np.sin(k / 12) + rng.normal(0, 0.5))])
            gust = 0.9 * gust + rng.normal(0, 0.02)
            push = u[-1][0] + gust - 0.04 * x[-1][1] * abs(x[-1][1])
            x.append(x[-1] + 0.1 * np.array([x[-1][1], push]))
        return np.array(x), np.array(u)

    def prior(x, u):
        return x + 0.1 * jnp.array([x[1], u[0]])

    agent = Agent(Problem(prior, dt=0.1, reference=[0, 0], input_bounds=([-9], [9])))
    agent.learn([flown(1, 0)])
    (x, u), inside = flown(3, 1), []
    for k in range(30, 990, 10):
        ahead = agent.forecast(x[k - 30 : k + 1], u[k - 30 : k + 10])
        inside.append(abs(x[k + 10, 1] - ahead.mean[-1, 1]) < 1.96 * ahead.cov[-1, 1, 1] ** 0.5)
    assert agent.validation.memory and np.mean(inside) > 0.88
