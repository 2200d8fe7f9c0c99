"""What the docs claim of the quadrotor, flown by the runner's own path."""

import numpy as np
import pytest
from scipy import stats

from support import flights

TASK = "planar_quadrotor"


def layout(start, goal, normal, offset):
    wall = {
        "constraint_form": "linear_constraint",
        "constrained_variable": "state",
        "A": [[normal[0], 0, normal[1], 0, 0, 0]],
        "b": [offset],
    }
    limits = [
        {"constraint_form": "default_constraint", "constrained_variable": "state"},
        {
            "constraint_form": "default_constraint",
            "constrained_variable": "input",
            "upper_bounds": [0.2, 0.2],
        },
    ]
    return {
        "init_state": {"init_x": start[0], "init_z": start[1]},
        "task_info": {"stabilization_goal": goal},
        "constraints": [*limits, wall],
    }


def prior(factor):
    return {"prior_prop": {"M": 0.027 * factor, "Iyy": 1.4e-5 * factor}}


def test_the_wall():
    fixed, paper, ours, rival = (
        flights(algo, TASK)[0] for algo in ("fixed", "foresee_paper", "foresee", "cautious_mpc")
    )
    assert fixed["violations"] == 5 and fixed["cost"] == pytest.approx(117.28, abs=0.1)
    assert paper["violations"] == ours["violations"] == rival["violations"] == 0
    assert ours["cost"] <= 1.001 * rival["cost"] and rival["cost"] <= 60
    assert set(ours["status"]) == {"feasible"} and set(rival["solver_status"]) == {"solved"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task_config", "factor"),
    [
        (layout((1.2, 0.2), (0, 1.2), (1, 1), 1.45), 0.7),
        (layout((1, 1.8), (-0.5, 0.5), (-1, 0), 0.53), 1.5),
        (layout((-1.5, 0.1), (1, 1.5), (0, 1), 1.52), 1.5),
        (layout((-1, 0), (0, 1), (-1, 1), 1.02), 1.5),
    ],
)
def test_the_defaults_hold_elsewhere(task_config, factor):
    ours, rival = (
        flights(a, TASK, task_config=task_config, prior_info=prior(factor))[0]
        for a in ("foresee", "cautious_mpc")
    )
    assert (
        ours["violations"] == 0
        and ours["failure"] is None
        and ours["cost"] <= 1.002 * rival["cost"]
    )


def test_a_push_after_settling_is_rejected_as_well_as_at_the_start():
    def cost_after(step, start):
        push = {"disturbance_func": "impulse", "magnitude": [0.15, -0.15], "step_offset": step}
        task = {"init_state": start, "episode_len_sec": 9, "disturbances": {"dynamics": [push]}}
        return -flights("foresee", TASK, task_config=task)[0]["reward"][step : step + 25].sum()

    assert 0.3 < cost_after(60, {}) <= 1.05 * cost_after(1, {"init_x": 0, "init_z": 1})


def test_gusts_keep_to_the_risk():
    gusts = {"disturbances": {"dynamics": [{"disturbance_func": "white_noise", "std": 0.01}]}}
    flown = flights("foresee", TASK, 30, task_config=gusts)
    worst = np.sum([episode["violation"] for episode in flown], axis=0).max()
    assert worst <= stats.binom.ppf(0.99, 30, 0.025) and np.mean([e["cost"] for e in flown]) <= 65
    assert 0.9 < np.mean([e["coverage"] for e in flown]) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["foresee", "cautious_mpc"])
def test_online_learning_carries_a_payload(algo):
    task = {"episode_len_sec": 6, "payload": {"step": 20, "fraction": 0.3}}
    frozen, online = (
        flights(algo, TASK, task_config=task, online_learning=on, adaptation="none")[0]
        for on in (False, True)
    )
    assert online["final_error"] < 0.05 < frozen["final_error"] and online["cost"] < frozen["cost"]


@pytest.mark.slow
def test_a_barrier_of_degree_two_keeps_the_wall():
    shared = {"prior_info": None, "train_samples": 0, "update": "none", "knots": 0, "horizon": 1}
    task = layout((-1.5, 1), (0.5, 1), (1, 0), 0.0) | {"ctrl_freq": 40}
    bare, filtered = (
        flights("foresee", TASK, task_config=task, policy=name, **shared)[0]
        for name in ("geometric", "cbf")
    )
    assert bare["state"][:, 0].max() > 0.4 and filtered["state"][:, 0].max() <= 0
    task = {"ctrl_freq": 40}
    filtered = flights("foresee", TASK, task_config=task, policy="cbf", **shared)[0]
    assert filtered["violations"] == 0 and filtered["final_error"] < 0.2


@pytest.mark.slow
def test_a_light_prior_whose_log_touches_the_ground_is_learned_as_well():
    light = {"prior_prop": {"M": 0.0189, "Iyy": 9.8e-6}}
    (flight,) = flights("foresee", TASK, prior_info=light)
    assert -flight["reward"].sum() < 59.7 and not flight["violation"].any()
