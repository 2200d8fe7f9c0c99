"""Every command, flag and config key of release 0.1."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from foresee_agent import Agent
from foresee_envs import Benchmark2D, LeaderFollower, Unicycle
from released import cart
from support import FIXTURES, foresee

EVERY_KEY = Path(__file__).with_name("every_key.yaml")
CONFIGS = FIXTURES / "release_0.1" / "configs"
TASKS = ["planar_quadrotor", "unicycle", "leader_follower", "benchmark_2d"]
STEADY = "controllers:Steady"


@pytest.fixture
def checked(tmp_path, capsys):
    """Check a run's config without flying it: a folder with results is the last thing refused."""
    (tmp_path / "metrics.json").write_text("{}")

    def check(*args):
        assert foresee("run", *args, "--output_dir", tmp_path) == 2
        return capsys.readouterr().err

    return check


def test_every_key_is_accepted(checked):
    assert "holds earlier results" in checked("--overrides", EVERY_KEY)
    assert "unknown key" in checked("--overrides", EVERY_KEY, "--kv_overrides", "algo_config.z=1")


@pytest.mark.parametrize("task", TASKS)
def test_a_resolved_config_is_accepted(task, checked):
    assert "holds earlier results" in checked("--overrides", CONFIGS / f"{task}.yaml")


@pytest.mark.parametrize(
    ("algo", "pair"),
    [
        ("foresee", "policy=geometric"),
        ("foresee", "policy=linear"),
        ("foresee", "policy=released:make_policy"),
        ("foresee_paper", "horizon=2"),
        ("fixed", "horizon=2"),
        ("cautious_mpc", "solver=fatrop"),
        ("nominal_mpc", "solver=ipopt"),
        ("linearized_mpc", "solver=rti"),
    ],
)
def test_every_algorithm_is_accepted(algo, pair, checked):
    args = "--algo", algo, "--task", "planar_quadrotor", "--kv_overrides", f"algo_config.{pair}"
    assert "holds earlier results" in checked(*args)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("chance", ["gaussian", "conic", "distribution_free", "expectation"]),
        ("policy", ["default", "paper", "linear"]),
        ("sigma_points", ["ut", "genut"]),
        ("update", ["sqp", "paper", "none"]),
        ("derivatives", ["linearised", "exact"]),
    ],
)
def test_every_choice_is_accepted(key, values):
    problem = cart()
    assert all(Agent(problem, **{key: value}).problem is problem for value in values)


def test_the_other_tasks_keys():
    unicycle = Unicycle(
        init_state=[1, 0, 0, 0], goal=[3, 3], obstacle_centre=[2, 2], obstacle_radius=0.1,
        input_limit=2,
    )  # fmt: skip
    assert unicycle.reset()[0][0] == 1 and unicycle.problem().input_bounds[1][0] == 2
    assert np.isinf(LeaderFollower(bounded=False).action_space.high).all()
    for variant in ("gaussian", "literal", "gamma"):
        assert Benchmark2D(variant=variant, a=10, init_state=[1, 2]).reset()[0].tolist() == [1, 2]


def test_run_and_report(tmp_path):
    first, again = tmp_path / "first", tmp_path / "again"
    flags = ["--algo", STEADY, "--task", "unicycle", "--seed", 3, "--episodes", 2]
    pairs = ["--kv_overrides", "task_config.episode_len_sec=0.1", "algo_config.level=1"]
    assert foresee("run", *flags, *pairs, "--output_dir", first) == 0
    assert foresee("run", "--overrides", first / "config.yaml", "--output_dir", again) == 0
    costs = [
        [episode["cost"] for episode in json.loads((run / "metrics.json").read_text())["episodes"]]
        for run in (first, again)
    ]
    assert costs[0] == costs[1] and len(costs[0]) == 2
    assert {"state", "action", "step_seconds", "reward", "violation"} <= set(
        np.load(first / "episode_001.npz")
    )
    assert (first / "scene.npz").exists()
    assert foresee("report", first, again, "--output_dir", tmp_path / "both") == 0
    written = {path.name for path in (tmp_path / "both").iterdir()}
    assert written >= {"results.csv", "results.md", "results.tex", "report.html", "figures"}


def test_bench(tmp_path):
    (tmp_path / "short.yaml").write_text("task_config: {episode_len_sec: 0.1}")
    (tmp_path / "other.yaml").write_text("title: Nothing more")
    entrant = {"algo": STEADY, "name": "mine", "algo_config": {"level": 1}, "needs_host": False}
    scenario = {
        "task": "unicycle", "name": "short", "overrides": ["short.yaml"], "needs_host": False,
        "task_config": {"input_limit": 2}, "algo_config": {"horizon": 2}, "algorithms": [entrant],
        "seeds": [4], "episodes": 2,
    }  # fmt: skip
    suite = {
        "format_version": 1, "title": "Mine", "algorithms": ["foresee"], "scenarios": [scenario],
        "seeds": 2, "episodes": 1, "timeout": 600, "include": ["other.yaml"], "studies": {},
    }  # fmt: skip
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump(suite))
    assert foresee("bench", tmp_path / "suite.yaml", "--jobs", 1, "--output_dir", tmp_path) == 0
    with open(tmp_path / "results.csv", newline="", encoding="utf-8") as file:
        assert [(row["algorithm"], row["episodes"]) for row in csv.DictReader(file)] == [
            ("mine", "2")
        ]
    assert (tmp_path / "suite.json").exists()


def test_the_studies_keys(tmp_path, capsys):
    studies = dict.fromkeys(["prediction", "trajectory", "speed", "growth"])
    (suite := tmp_path / "suite.yaml").write_text(yaml.safe_dump({"studies": studies}))
    # The folder is tried after the suite has been checked, and a file will not do for one.
    assert foresee("bench", suite, "--scheduler", "unused", "--output_dir", suite) == 2
    assert "as a folder" in capsys.readouterr().err


def test_the_built_in_suites_are_known(capsys):
    assert foresee("bench", "zzz") == 2
    known = capsys.readouterr().err.partition("expected one of ")[2].strip().split(", ")
    assert set(known) >= {
        "paper", "quadrotor", "prediction", "unicycle", "leader_follower", "leaderboard", "stock",
        "risk", "speed", "growth", "memory",
    }  # fmt: skip


def test_host_takes_a_script_and_its_arguments(tmp_path, capsys):
    assert foresee("host", tmp_path / "missing.py", "--algo", "foresee") == 2
    message = capsys.readouterr().err
    assert "needs safe-control-gym" in message or "no such script" in message
