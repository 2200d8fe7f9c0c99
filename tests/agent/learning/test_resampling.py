"""A log at any rate gives the transitions that a log at the control period would."""

import numpy as np
import pytest

from foresee_agent import Log, Problem
from foresee_agent.config import limits
from foresee_agent.learning.log import transitions_of
from foresee_agent.learning.transitions import follows
from logged import COLUMNS, DRAG, carriage, carriage_table, exact


def rows_of(table, problem=None):
    return transitions_of(Log(table, **COLUMNS), problem or carriage())[0]


def fitted_step(rows):
    known = ~np.isnan(rows.state + rows.next_state).any(axis=1)
    return np.linalg.lstsq(np.c_[rows.state, rows.action][known], rows.next_state[known])[0].T


def times(rate, jitter=0.0, start=0.0):
    time = start + np.arange(20 * rate) / rate
    return time + jitter / rate * np.random.default_rng(0).uniform(0, 1, len(time))


@pytest.mark.parametrize(
    ("rate", "jitter", "start"),
    [(10, 0, 0), (20, 0, 0.05), (50, 0, 0.04), (37, 0, 0.013), (37, 0.8, 0), (200, 0.9, 0.061)],
)
@pytest.mark.parametrize("drag", [DRAG, 12.0])
def test_the_step_is_the_plants(rate, jitter, start, drag):
    """With the larger drag the speed settles in about a period, so it is far from a straight line."""
    rows, true = rows_of(carriage_table(times(rate, jitter, start), drag)), exact(0.1, drag)
    np.testing.assert_allclose(fitted_step(rows)[:, 2], true[:, 2], rtol=0.03)
    np.testing.assert_allclose(fitted_step(rows)[:, :2], true[:, :2], atol=0.02)
    assert len(rows) > 190 and follows(rows)[1:].all()


def test_a_log_at_the_control_period_is_not_changed():
    rows = rows_of(table := carriage_table(times(10)))
    np.testing.assert_array_equal(rows.state[:, 1], table["speed"][:-1])
    np.testing.assert_array_equal(rows.action[:, 0], table["force"][:-1])


@pytest.mark.parametrize("hertz", [9.7, 10.0, 20.4, 50.2])
def test_a_hum_does_not_alias(hertz):
    table = carriage_table(times(200))
    hummed = table | {"speed": table["speed"] + 0.1 * np.cos(2 * np.pi * hertz * table["time"])}
    assert np.sqrt(np.mean((rows_of(hummed).state - rows_of(table).state)[:, 1] ** 2)) < 0.007


def test_averaging_lowers_the_sensor_noise_that_the_fit_assumes():
    table, noise = carriage_table(times(200)), np.random.default_rng(0).normal(0, 0.05, 4000)
    noisy = Log(table | {"speed": table["speed"] + noise}, **COLUMNS)
    rows, left = transitions_of(noisy, carriage(observation_cov=0.05**2))
    measured = np.var((rows.state - rows_of(table).state)[:, 1]) / 0.05**2
    assert measured < 0.15 and left[1] == pytest.approx(measured, abs=0.1) and left[0] > 0.99


@pytest.mark.parametrize("rate", [10, 50])
@pytest.mark.parametrize("emptied", [False, True])
def test_a_pause_or_a_stretch_without_actions_splits_the_log(rate, emptied):
    table = carriage_table(time := times(rate))
    gone = (time > 8.05) & (time < 9.12)
    paused = {name: column[~gone] for name, column in table.items()}
    rows = rows_of(table | {"force": np.where(gone, np.nan, table["force"])} if emptied else paused)
    assert (~follows(rows)).sum() == 2
    expected = np.c_[rows.state, rows.action] @ exact(0.1).T
    np.testing.assert_allclose(rows.next_state, expected, atol=1e-3)


def test_a_slow_sensor_has_readings_only_at_its_own_times():
    table = carriage_table(times(10))
    table["speed"][np.arange(200) % 3 > 0] = np.nan
    np.testing.assert_array_equal(rows_of(table).state[:, 1], table["speed"][:-1])


def test_a_slow_log_is_not_filled_in():
    with pytest.warns(UserWarning, match="rows are 0.2 s apart"):
        rows = rows_of(carriage_table(times(5)))
    assert np.isnan(rows.state[1::2]).all() and not np.isnan(rows.state[::2]).any()


def test_an_angle_is_averaged_across_its_wrap():
    time = times(100)
    table = {
        "time": time,
        "position": np.angle(np.exp(3j * time)),
        "speed": 3 + 0 * time,
        "force": 0 * time,
    }
    problem = Problem(lambda x, u: x, dt=0.1, reference=[0, 0], input_bounds=([0], [1]), angles=[0])
    rows = rows_of(table, problem)
    np.testing.assert_allclose(np.exp(1j * rows.state[:, 0]), np.exp(3j * rows.time), atol=1e-6)


def test_a_log_of_too_many_steps_is_used_in_stretches():
    time = np.arange(3 * limits.TRAINING_POINTS) / 10
    with pytest.warns(UserWarning, match="in 10 stretches"):
        rows = rows_of(dict.fromkeys(["time", "position", "speed", "force"], time))
    assert len(rows) == limits.TRAINING_POINTS and rows.next_state[-1, 0] == time[-1]
