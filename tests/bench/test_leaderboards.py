import importlib.util
import warnings

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from foresee_agent import Agent, ConfigError
from foresee_agent.config.yaml_text import read_yaml
from foresee_bench import suites
from foresee_bench.outside import pendulums
from foresee_bench.outside.pendulums import CENTRES, GRAVITY, INERTIAS, LENGTHS, MASSES, STEP
from foresee_bench.studies import figure_eight, real_ai_gym

INSTALLED = importlib.util.find_spec("double_pendulum") is not None


def settings(study, **changes):
    name = study.__name__.rpartition(".")[2]
    return study.Settings.parse(
        read_yaml(suites.BUILT_IN / f"{name}.yaml")["studies"][name] | changes
    )


def energy(q1, q2, v1, v2):
    (m1, m2), (r1, r2), l1 = MASSES, CENTRES, LENGTHS[0]
    moving = (INERTIAS[0] + m2 * l1**2) * v1**2 + INERTIAS[1] * (v1 + v2) ** 2
    moving += 2 * m2 * l1 * r2 * np.cos(q2) * v1 * (v1 + v2)
    return moving / 2 - GRAVITY * ((m1 * r1 + m2 * l1) * np.cos(q1) + m2 * r2 * np.cos(q1 + q2))


def test_the_pendulum_gains_the_work_of_its_torques(x64):
    torques, start = np.array([0.4, -0.3]), np.array([1.0, 2.0, -3.0, 4.0])

    def rates(t, x):
        return np.r_[x[2:], pendulums.accelerations(x, torques)]

    end = solve_ivp(rates, (0, 0.3), start, rtol=1e-8).y[:, -1]
    assert energy(*end) - energy(*start) == pytest.approx(torques @ (end - start)[:2], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("robot", pendulums.JOINTS)
def test_each_robot_swings_up_with_one_motor_and_a_smooth_torque(robot, x64):

    controller = settings(real_ai_gym).robots[robot].swing_up.adapter(robot, True)
    accelerations, x, torques = jax.jit(pendulums.accelerations), np.zeros(4), []
    for k in range(2500):
        torques.append(controller.get_control_output(x, k * STEP))
        middle = x + STEP / 2 * np.r_[x[2:], accelerations(x, torques[-1])]
        x = x + STEP * np.r_[middle[2:], accelerations(middle, torques[-1])]
    assert np.cos(x[0]) < -0.99 and np.cos(x[1]) > 0.99
    assert not np.array(torques)[:, 1 - pendulums.JOINTS[robot]].any()
    assert np.abs(np.diff(torques, axis=0)).max() < 0.3


@pytest.mark.slow
def test_with_default_weights_the_acrobot_says_that_it_has_stalled():
    problem = pendulums.problem("acrobot", None, None, False)
    agent, x = Agent(problem), np.zeros(5)
    with pytest.warns(UserWarning, match="stalled"):
        for _ in range(1000):
            x = problem.dynamics.function(x, agent.select_action(x))


@pytest.mark.skipif(INSTALLED, reason="RealAIGym is installed")
def test_without_real_ai_gym_its_suite_says_what_is_missing():
    with pytest.raises(ConfigError, match="double_pendulum is not installed"):
        suites.load("real_ai_gym")


@pytest.mark.slow
@pytest.mark.skipif(not INSTALLED, reason="RealAIGym is not installed")
def test_real_ai_gyms_own_simulator_scores_the_pendubot(tmp_path):
    assert len(suites.load("real_ai_gym").jobs) == 2
    short = settings(real_ai_gym, levels=1, pushes=1, minutes=1).parts()["pendubot"]
    scores, _, shares = real_ai_gym.conduct(short, tmp_path)
    performance, _, uptime, _ = (row["ours"] for row in scores["rows"])
    assert performance > 0.682 and uptime > 0.7 and shares["rows"][0]["speed noise"] == 1
    assert "other tests than the rules" in scores["note"]


@pytest.mark.slow
def test_on_the_figure_of_eight_a_wrong_prior_ends_as_good_as_the_true_model(tmp_path):
    levels = {"sensor_noise": [5, 500], "process_noise": [5], "parameter_error": [0.05, 0.8]}
    short = settings(figure_eight, seeds=1, seconds=[10], **levels)
    chosen = [short.algorithms[i] for i in (0, 4, 5)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (table,) = figure_eight.conduct(short.model_copy(update={"algorithms": chosen}), tmp_path)
    ours, true, lqr = table["rows"]
    for key in ("RMSE", "second lap", "worst speed"):
        assert ours[key] < 1.05 * true[key] < lqr[key] < 0.15
    assert (ours["samples"], true["samples"], ours["violations"]) == (660, 0, 0)
    assert [lqr[key] for key in figure_eight.figure_eight_figures.SWEEPS.values()] == [
        500,
        None,
        0.8,
    ]
    assert len(list(tmp_path.glob("*.png"))) == 2
