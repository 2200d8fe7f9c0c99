"""The tasks on other people's simulators, and their controllers."""

import importlib
import importlib.util
import re

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from foresee_agent import Agent, Problem, Status, discretise
from foresee_bench import suites
from foresee_bench.outside import cascaded_tanks
from foresee_bench.outside.randomness import drawing_from
from foresee_bench.outside.rosenbrock import advance
from support import flights


def needing(package, module):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")
    return importlib.import_module(f"foresee_bench.outside.{module}")


def episode(env, controller, steps, seed=0):
    """The observations, the true states and the cost."""
    (observation, _), rows = env.reset(seed=seed), []
    for _ in range(steps):
        observation, reward, _, _, info = env.step(controller(observation))
        rows.append((observation, info.get("state", observation), -reward))
    observations, states, costs = map(np.array, zip(*rows, strict=True))
    return observations, states, costs.sum()


def test_the_global_generator_is_seeded_and_then_restored():
    before, draws = np.random.get_state()[1].copy(), []
    for seed in (0, 0, 1):
        with drawing_from(np.random.default_rng(seed)):
            draws.append(np.random.normal())
    assert draws[0] == draws[1] != draws[2] and (np.random.get_state()[1] == before).all()


def test_the_rosenbrock_method_is_of_second_order_and_damps_a_fast_mode(x64):
    A, x = np.array([[-0.3, 0.2], [1e4, -1e4]]), np.array([1.0, 0.0])
    coarse, fine = (
        np.abs(advance(lambda x: A @ x, jnp.array(x), 1.0, count) - expm(A) @ x).max()
        for count in (4, 8)
    )
    assert coarse < 1e-3 and 3.5 < coarse / fine < 4.5


@pytest.mark.slow
def test_a_drone_acts_as_late_and_is_read_as_noisily_as_its_problem_says():
    drones = needing("rotorpy", "drones")
    env, problem = drones.drone("hummingbird")
    seen, level, _ = episode(env, lambda _: drones.HOVER, 40)
    np.testing.assert_array_equal(episode(env, lambda _: drones.HOVER, 3)[0], seen[:3])
    ratio = (seen - level).std(axis=0) / np.sqrt(np.diag(problem.observation_cov))
    np.testing.assert_allclose(ratio, 1, atol=0.35)
    rising = episode(env, lambda _: [0, 0, 1.5], problem.delay + 1)[1]
    np.testing.assert_array_equal(rising[:-1], level[: problem.delay])
    assert rising[-1, 5] > level[problem.delay, 5] + 0.1
    later, told = drones.drone("hummingbird", delay=3)
    rising = episode(later, lambda _: [0, 0, 1.5], 4)[1]
    np.testing.assert_array_equal(rising[:3], level[:3])
    assert rising[3, 5] > level[3, 5] + 0.1 and told.delay == 1


@pytest.mark.slow
def test_se3_crosses_the_wall_unless_it_has_a_margin():
    drones, se3 = needing("rotorpy", "drones"), needing("rotorpy", "se3")
    env, problem = drones.drone()
    plain, careful = (
        episode(env, se3.SE3(problem, **keys).select_action, 55)[1][:, 0].max()
        for keys in ({}, {"margin": 0.2, "lead": 4})
    )
    assert plain > drones.WALL > careful > 0.6


@pytest.mark.slow
def test_the_oracle_reaches_each_set_point_and_keeps_the_limit():
    env, problem = needing("pcgym", "processes").plant("cstr")
    oracle = needing("pcgym", "oracle").Oracle(problem, "cstr")
    seen, states, _ = episode(env, oracle.select_action, 60)
    np.testing.assert_allclose(states[[19, 39], 0], [0.9, 0.87], atol=1e-3)
    assert states[:, 1].max() == pytest.approx(327, abs=0.005)
    assert np.std(seen / states - 1) == pytest.approx(0.001, rel=0.25)
    assert oracle.report.solver_status == "Solve_Succeeded"


@pytest.mark.slow
def test_on_the_sensors_the_oracle_needs_an_observer_and_a_backoff_and_reports_failure():
    env, problem = needing("pcgym", "processes").plant("cstr")
    raw, observed = (
        needing("pcgym", "oracle").Oracle(problem, "cstr", sensors=True, **keys)
        for keys in ({}, {"gain": 0.1, "backoff": 0.1})
    )
    (_, hot, dear), (_, cool, cheap) = (episode(env, o.select_action, 60) for o in (raw, observed))
    assert hot[:, 1].max() > 327.5 and 326.8 < cool[:, 1].max() < 327.05 and cheap < dear
    raw.select_action(np.array([0.87, 345.0]))
    assert raw.report.status != Status.FEASIBLE


@pytest.mark.slow
def test_the_baselines_solvers_agree_on_the_stirred_tank():
    needing("pcgym", "processes")
    task = "foresee_bench.outside.processes:plant"
    first, second = (flights("cautious_mpc", task, solver=s)[0]["cost"] for s in ("fatrop", "rti"))
    assert first == pytest.approx(second, rel=2e-3)


@pytest.mark.slow
def test_multi_stage_mpc_feeds_the_batch_within_its_limits():
    env, problem = needing("do_mpc", "batches").batch(1.3, 1.3)
    controller = needing("do_mpc", "multi_stage").MultiStage(problem, horizon=5)
    states = episode(env, controller.select_action, 6)[1]
    assert states[-1, 0] > 10_050 and np.abs(states[:, 3] - 363.15).max() < 2.1


@pytest.mark.slow
def test_the_suite_is_valid_with_whatever_is_installed():
    suite = suites.load("outside")
    names = {job.scenario for job in suite.jobs}
    for package, scenario in (("rotorpy", "Crazyflie"), ("pcgym", "four tanks")):
        installed = importlib.util.find_spec(package) is not None
        assert (scenario in names) == installed != (package in (suite.notice or ""))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drone", "other_logs"])
def test_the_suites_of_learning_are_valid(name):
    needing("rotorpy", "drones")
    assert suites.load(name).jobs


@pytest.mark.slow
def test_the_cascaded_tanks_are_fitted_to_one_record_and_scored_on_the_other(tmp_path, capsys):
    def record(seed):
        pump, levels = np.repeat(np.random.default_rng(seed).uniform(1, 4, 12), 25), [[4.0, 4.0]]
        for u in pump[:-1]:
            x = np.array(levels[-1])
            for _ in range(8):
                x = x + 0.5 * ([[-0.06, 0], [0.04, -0.045]] @ np.sqrt(x) + [0.045 * u, 0])
            levels.append(x)
        return pump, np.random.default_rng(seed).normal(np.array(levels)[:, 1], 0.02)

    table, file = np.array([record(0), record(1)]).T.reshape(-1, 4), tmp_path / "tanks.csv"
    np.savetxt(file, table, delimiter=",", header='"uEst","uVal","yEst","yVal"', comments="")
    with pytest.warns(UserWarning, match="cannot tell"):
        cascaded_tanks.main([str(file)])
    guessed, learned = map(float, re.findall(r"(\S+) V", capsys.readouterr().out))
    assert learned < 0.1 and guessed > 0.5
    file.write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit):
        cascaded_tanks.main([str(file)])
    assert "expected a CSV file with columns" in capsys.readouterr().err


@pytest.mark.slow
def test_a_first_plan_that_converges_smoothly_to_a_local_minimum_is_replaced():
    model = needing("pcgym", "processes").pcgym.model_classes.cstr_series_recycle()
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 4)
    rates = ca.Function("rates", [x, u], [ca.vertcat(*model(ca.vertsplit(x), ca.vertsplit(u)))])
    bounds = np.array([[1e-6, 0, 280, 280], [1e-4, 2e-4, 350, 350]])
    problem = Problem(
        discretise(rates, 1.0), dt=1.0, reference=[72.8, 323.6, 65.9, 322.46], Q=[0, 0, 0, 1], R=0.0,
        input_change_weight=10 / np.ptp(bounds, axis=0) ** 2, input_bounds=bounds,
    )  # fmt: skip
    costs = []
    for most in (2, 3, None):  # the first start has converged after two iterations
        agent = Agent(problem, horizon=20, first_iterations=most)
        agent.select_action([94.2, 288.64, 93.18, 288.8])
        costs.append(agent.report.cost)
    assert costs[1] == pytest.approx(costs[0], rel=1e-3) and costs[2] < 0.98 * costs[0]
