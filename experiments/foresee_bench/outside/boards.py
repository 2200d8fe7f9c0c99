"""RealAIGym's three simulation boards, through its own simulator and scoring.

The settings are those of its `leaderboard` folder at commit 1e8544e, which its package does not hold.
"""

import contextlib
import csv
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from double_pendulum.analysis import benchmark_scores
from double_pendulum.analysis.benchmark import benchmarker
from double_pendulum.analysis.leaderboard import leaderboard_scores
from double_pendulum.controller.global_policy_testing_controller import (
    GlobalPolicyTestingControllerV2,
)
from double_pendulum.model.model_parameters import model_parameters
from double_pendulum.model.plant import DoublePendulumPlant
from double_pendulum.simulation.simulation import Simulator
from double_pendulum.utils.csv_trajectory import save_trajectory

from foresee_bench.outside import pendulums
from foresee_bench.outside.pendulums import CENTRES, INERTIAS, MASSES, STEP, TORQUE, UPRIGHT
from foresee_bench.outside.randomness import drawing_from

SCORE = "RealAI Score"
_SECONDS, _LONG_SECONDS = 10.0, 60.0
_NORMS = {
    "swingup_time": 20,
    "energy": 60,
    "tau_cost": 20,
    "tau_smoothness": 0.1,
    "velocity_cost": 400,
}
_SCORES = {
    "model": benchmark_scores.get_model_score,
    "speed noise": benchmark_scores.get_measurement_noise_score,
    "torque noise": benchmark_scores.get_unoise_score,
    "torque response": benchmark_scores.get_uresponsiveness_score,
    "delay": benchmark_scores.get_delay_score,
    "pushes": benchmark_scores.get_perturbation_score,
}


def parameters(robot: str | None) -> Any:
    """Without a robot, both joints have a motor."""
    motors = np.ones(2) if robot is None else np.eye(2)[pendulums.JOINTS[robot]]
    links = map(list, (MASSES, pendulums.LENGTHS, CENTRES))
    return model_parameters(
        *links, damping=[0.0, 0.0], cfric=[0.0, 0.0], gravity=pendulums.GRAVITY,
        inertia=list(INERTIAS), torque_limit=list(TORQUE * motors),
    )  # fmt: skip


def _scored(
    controller: Any, plant: Any, seconds: float, norms: dict[str, Any], version: str
) -> dict[str, float]:
    simulator = Simulator(DoublePendulumPlant(model_pars=plant))
    T, X, U = simulator.simulate(0.0, np.zeros(4), seconds, STEP, controller)
    with tempfile.TemporaryDirectory() as scratch:
        path = str(Path(scratch, "run.csv"))
        save_trajectory(path, T=T, X_meas=X, U_con=U)
        entry = {"csv_path": path, "name": "", "short_description": "", "username": ""}
        weights = dict.fromkeys(norms, 1.0)
        leaderboard_scores(
            {"": entry}, f"{path}.all", plant, weights, dict(norms), score_version=version
        )
        with Path(scratch, f"scores_{version}.csv").open() as file:
            return {key: float(value) for key, value in next(csv.DictReader(file)).items()}


def performance(robot: str, controller: Any) -> dict[str, float]:
    controller.init()
    return _scored(controller, parameters(robot), _SECONDS, _NORMS, "v2")


def uptime(controller: Any, seed: int) -> float:
    """The share of a minute that is spent upright, with 15 moves to a random pose."""
    controller.init()
    with drawing_from(seed):
        moved = GlobalPolicyTestingControllerV2(
            controller,
            n_disturbances=15,
            t_max=_LONG_SECONDS,
            reset_length=0.2,
            mpar=parameters(None),
        )
        scores = _scored(moved, parameters(None), _LONG_SECONDS, {"uptime": _LONG_SECONDS}, "v3")
    return scores[SCORE]


def robustness(
    robot: str, controller: Any, seed: int, levels: int, pushes: int
) -> dict[str, float]:
    """The share of each kind of test that ends upright. The rules have 21 levels and 50 pushes."""

    def sweep(least: float, most: float) -> np.ndarray:
        return np.linspace(least, most, levels)

    scaled = {"m1r1": MASSES[0] * CENTRES[0], "m2r2": MASSES[1] * CENTRES[1], "m2": MASSES[1]}
    scaled |= {"I1": INERTIAS[0], "I2": INERTIAS[1]}
    varied = {name: value * sweep(0.75, 1.25) for name, value in scaled.items()}
    varied |= {"Ir": sweep(0, 1e-4), "b1": sweep(-0.1, 0.1), "b2": sweep(-0.1, 0.1)}
    varied |= {"cf1": sweep(-0.2, 0.2), "cf2": sweep(-0.2, 0.2)}
    board = benchmarker(controller, np.zeros(4), STEP, _SECONDS, UPRIGHT, [0.35, 0.35, 1, 1], True)
    board.set_model_parameter(model_pars=parameters(robot))
    with drawing_from(seed), contextlib.redirect_stdout(io.StringIO()):
        results = board.benchmark(
            compute_perturbation_robustness=True,
            modelpar_var_lists=varied,
            meas_noise_mode="vel",
            meas_noise_sigma_list=sweep(0, 0.5),
            u_noise_sigma_list=sweep(0, 1.1),
            u_responses=sweep(0.1, 2),
            delay_mode="posvel",
            delays=sweep(0, 0.04),
            perturbation_repetitions=pushes,
            perturbations_per_joint=3,
            perturbation_min_t_dist=1.0,
            perturbation_sigma_minmax=[0.05, 0.1],
            perturbation_amp_minmax=[0.5, 5.0],
        )
    return {name: float(score(results)) for name, score in _SCORES.items()}
