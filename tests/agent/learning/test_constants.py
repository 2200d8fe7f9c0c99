"""Fitting constants: their values, their intervals, and what then uses them."""

import subprocess
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import (
    Agent,
    FormatError,
    GaussianProcess,
    Log,
    Problem,
    SafetyFilter,
    discretise,
)
from foresee_agent.estimation import log_filter
from foresee_agent.learning.constants import ConstantsFit
from foresee_agent.learning.observed import observed_log, series
from logged import (
    COLUMNS,
    DRAG,
    MASS,
    STEP,
    carriage,
    carriage_run,
    carriage_table,
    exact,
    sensed_carriage,
)
from support import slopes


def series_of(problem, log):
    return series(*observed_log(problem, log))[0]


def fit(problem, log, chosen=(0, 1)):
    return ConstantsFit(problem, series_of(problem, log), chosen).by_prediction_error()


def positions(seed=0, steps=200):
    x, u = carriage_run(steps, seed, gust=0.01)
    return x[:, :1] + np.random.default_rng([seed, 1]).normal(0, 0.01, (len(x), 1)), u


def with_constants(model, v):
    return model._replace(constants=v)


def test_the_likelihood_is_the_joint_gaussians_and_its_derivatives_match_differences():
    problem, (y, u) = (
        sensed_carriage(constants=[MASS, DRAG], initial_cov=1e-3),
        positions(steps=150),
    )
    model = log_filter.LogModel.of(problem)._replace(noise=np.array([1e-6, 1e-4]))
    log, (A, B) = series_of(problem, (y, u)), np.split(exact(0.1), [2], axis=1)
    mean, gains = np.zeros(2), np.eye(2, 302) * 0.1**0.5
    means, rows = [0.0], [gains[0]]
    for k, push in enumerate(u):
        mean, gains = A @ mean + B @ push, A @ gains + np.eye(2, 302, 2 * k + 2) * [[1e-3], [1e-2]]
        means, rows = [*means, mean[0]], [*rows, gains[0]]
    cov, miss = np.array(rows) @ np.array(rows).T + 1e-4 * np.eye(151), y[:, 0] - means
    whole = miss @ np.linalg.solve(cov, miss) + np.linalg.slogdet(cov)[1]
    first = miss[0] ** 2 / cov[0, 0] + np.log(cov[0, 0])  # on which the filter's is conditioned
    assert log_filter.run(problem, model, log).loss == pytest.approx((whole - first) / 2, abs=1e-3)

    def innovations(v):
        return log_filter.run(problem, with_constants(model, v), log).innovation

    derivatives = log_filter.derivatives(problem, with_constants, model, problem.constants, log)[0]
    np.testing.assert_allclose(derivatives, slopes(innovations, problem.constants), atol=1e-5)


@pytest.mark.slow
def test_the_intervals_cover_as_they_promise():
    """From noisy positions alone, in closed loop and in gusts, with guesses that are wrong by half."""
    problem, errors = sensed_carriage(constants=[MASS / 2, 1.5 * DRAG]), []
    for seed in range(100):
        result = fit(problem, positions(seed))
        errors.append((result.values - [MASS, DRAG]) / np.sqrt(np.diag(result.cov)))
        assert result.complete and not result.undetermined
    assert (np.mean(np.abs(errors) < 1.96, axis=0) >= 0.9).all()
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=0.2)


def upright(x, u, constants):
    return jnp.array([x[1], constants[0] * jnp.sin(x[0]) + constants[1] * u[0]])


@pytest.mark.slow
def test_an_unstable_plant_under_feedback_with_a_sensor_that_nobody_declared_noisy():
    step, rng, x, rows = discretise(upright, 0.05), np.random.default_rng(0), np.zeros(2), []
    for _ in range(400):
        y = x[0] + rng.normal(0, 0.005)
        speed = (y - rows[-1][0]) / 0.05 if rows else 0.0
        rows.append([y, *(u := -8 * y - 2 * speed + rng.normal(0, 1, 1))])
        x = step(x, u, constants=jnp.array([14.0, 3.0])) + rng.normal(0, [0, 0.02])
    y, u = np.hsplit(np.array(rows), 2)
    for guess in ([7.0, 4.5], [21.0, 1.5]):
        problem = sensed_carriage(dynamics=step, dt=0.05, constants=guess, observation_cov=1e-8)
        result = fit(problem, (y, u[:-1]))
        assert (np.abs(result.values - [14, 3]) < 3 * np.sqrt(np.diag(result.cov))).all()
        np.testing.assert_allclose(result.values, [14, 3], rtol=0.1)


def test_glitches_and_missing_readings_do_not_move_the_constants():
    y, u = positions(steps=400)
    clean = fit(sensed_carriage(), (y, u))
    y[[50, 180, 333]] += 5.0
    y[::7] = np.nan
    result = fit(sensed_carriage(), (y, u))
    assert (np.abs(result.values - clean.values) < 2 * np.sqrt(np.diag(clean.cov))).all()


def with_gain(x, u, constants):
    """The gain and the mass act only together, and the last constant not at all."""
    return STEP(x, constants[2] * u, constants=constants[:2] * jnp.array([1, constants[0]]))


@pytest.mark.slow
def test_constants_that_the_log_cannot_tell_apart_are_named():
    agent = Agent(carriage(dynamics=with_gain, constants=[1.0, 0.3, 1.0, 2.0]))
    with pytest.warns(UserWarning, match="constants 0 and 2 apart; .* not determine constant 3"):
        agent.learn([carriage_run(gust=0.01)], fit=[0, 1, 2, 3])
    mass, rate, gain, unused = agent.validation.constants
    assert agent.validation.undetermined == ((0, 2), (3,)) and unused == pytest.approx(2.0)
    assert [mass / gain, rate] == pytest.approx([MASS, DRAG / MASS], rel=0.1)
    assert settled(agent) == pytest.approx(1, abs=0.01)


def settled(agent):
    x = np.zeros(2)
    agent.reset()
    for _ in range(50):
        x = exact(0.1) @ np.r_[x, agent.select_action(x)]
    return x[0]


def loaded(x, u, constants):
    return STEP(x, u + constants[1], constants=constants[::2])


@pytest.mark.slow
def test_a_measured_disturbance_a_delay_and_fitted_constants_together():
    x, u = carriage_run(gust=0.002)
    load = 0.5 * np.sin(np.arange(200) / 7) - 0.3 * u[:, 0]
    sent = np.roll(u[:, 0] - load, -2)
    table = {"position": x[:-3, 0], "speed": x[:-3, 1], "force": sent[:-2], "load": load[:-2]}
    agent = Agent(carriage(dynamics=loaded, constants=[1.0, 0.0, 0.4], delay=2))
    agent.learn(Log(table, **COLUMNS | {"time": None}, constants=["load"]), fit=[0, 2])
    np.testing.assert_allclose(agent.problem.constants, [MASS, 0, DRAG], rtol=0.03)
    assert agent.validation.error[0, 1] < 0.0025 and not agent.problem.constants_cov[1].any()


@pytest.fixture(scope="module")
def fitted():
    agent = Agent(carriage())
    agent.learn([carriage_run(gust=0.01)], fit=[0, 1])
    return agent


def test_the_controller_has_the_values_and_their_spread(fitted):
    validation = fitted.validation
    assert ((validation.constants_interval - [[MASS], [DRAG]]).prod(axis=1) < 0).all()
    np.testing.assert_array_equal(fitted.problem.constants, validation.constants)
    np.testing.assert_allclose(fitted.problem.constants_cov, validation.constants_cov)
    ahead = fitted.forecast(np.zeros(2), np.ones(1)).mean[1]
    np.testing.assert_allclose(ahead, exact(0.1)[:, 2], rtol=0.02)
    assert f"{validation.constants[0]:.5g}" in repr(validation)


def test_files_carry_the_fit_to_a_problem_with_the_guesses(fitted, tmp_path):
    fitted.save(tmp_path / "agent.npz")
    fitted.gp.save(tmp_path / "gp.npz")
    Agent(carriage()).save(tmp_path / "unfitted.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (agent := Agent(carriage())).load(tmp_path / "agent.npz")
        guard = SafetyFilter(carriage(), model=GaussianProcess.load(tmp_path / "gp.npz"))
        for other in (agent, guard):
            np.testing.assert_array_equal(other.problem.constants, fitted.problem.constants)
            np.testing.assert_array_equal(other.problem.constants_cov, fitted.problem.constants_cov)
    agent.load(tmp_path / "unfitted.npz")
    assert agent.problem.constants.tolist() == [1.0, 0.4] and not agent.problem.uncertain
    with pytest.raises(FormatError, match="other prior"):
        Agent(carriage(dynamics=lambda x, u, constants: x)).load(tmp_path / "agent.npz")


def test_the_fit_outlasts_a_new_goal_and_a_new_log_but_not_new_constants(fitted):
    agent = Agent(carriage(), model=fitted.gp)
    for base in (carriage(), agent.problem):
        agent.problem = base.replace(reference=[2.0, 0.0])
        np.testing.assert_array_equal(agent.problem.constants, fitted.problem.constants)
    with pytest.warns(UserWarning, match="no fit predicted"):
        agent.learn([carriage_run(seed=1, gust=0.01)])
    np.testing.assert_array_equal(agent.validation.constants_cov, fitted.validation.constants_cov)
    with pytest.warns(UserWarning, match="differ from those under which"):
        agent.problem = carriage(constants=[3.0, 0.4])
    assert agent.problem.constants.tolist() == [3.0, 0.4] and agent.validation.constants is None


@pytest.mark.slow
def test_the_exported_controller_agrees(fitted, tmp_path):
    assert settled(fitted) == pytest.approx(1, abs=0.01)
    fitted.export(tmp_path)
    subprocess.run(["make", "-s", "-C", tmp_path, "check", "CFLAGS=-O0"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2])
def test_exact_states_with_missing_readings(every):
    table = carriage_table(np.arange(200) / 10)
    table["speed"][:: 25 // every**3] = np.nan
    agent = Agent(carriage())
    agent.learn(Log(table, **COLUMNS), fit=[0, 1])
    np.testing.assert_allclose(agent.validation.constants, [MASS, DRAG], rtol=0.01)
    ahead = agent.forecast(np.zeros(2), np.ones(10)).mean[-1]
    np.testing.assert_allclose(ahead, exact(1.0)[:, 2], rtol=0.02)


def drained(x, u, constants):
    return jnp.array([u[0] - constants[0] * jnp.sqrt(x[0])])


@pytest.mark.slow
def test_a_tank_that_runs_empty():
    step = discretise(lambda x, u, constants: drained(jnp.maximum(x, 0), u, constants), 0.5)
    u, x = np.repeat([0.4, 0.0, 0.2, 0.0, 0.5], 30)[:, None], [np.ones(1)]
    for flow in u:
        x.append(step(x[-1], flow, constants=jnp.array([0.3])).clip(0))
    problem = Problem(
        step, dt=0.5, reference=[1], input_bounds=([0], [1]), constants=[0.45], domain=([0], [9]),
        observation_cov=1e-4,
    )  # fmt: skip
    y = x + np.random.default_rng(0).normal(0, 0.01, (151, 1))
    assert fit(problem, (y, u), (0,)).values[0] == pytest.approx(0.3, rel=0.02)
