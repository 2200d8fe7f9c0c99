import json

import pytest

from foresee_agent.config.yaml_text import read_yaml
from foresee_bench import executors
from support import foresee, metrics

LQR = "foresee_bench.baselines.tracking_lqr:TrackingLqr"
SHORT = "--task", "figure_eight", "--kv_overrides", "algo_config.prior_info=null"
TUNE = "tune", *SHORT, "--algo", LQR, "--metric", "rmse", "--tries", 24


def tries(folder):
    return {path: path.read_bytes() for path in folder.glob(".tries/runs/*/*/metrics.json")}


def test_the_file_is_better_on_other_seeds_and_an_interrupted_search_resumes(tmp_path, monkeypatch):
    complete, calls = executors.Executor.complete, []

    def interrupted(self, jobs, tick):
        if calls:
            raise KeyboardInterrupt
        calls.append(jobs)
        return complete(self, jobs, tick)

    with monkeypatch.context() as patch:
        patch.setattr(executors.Executor, "complete", interrupted)
        assert foresee(*TUNE, "--output_dir", tmp_path) == 130
    (file,), earlier = tmp_path.glob("*-rmse.yaml"), tries(tmp_path)
    assert "in 7 tries" in file.read_text() and len(earlier) == 7
    assert foresee(*TUNE, "--jobs", 2, "--output_dir", tmp_path) == 0
    assert tries(tmp_path).items() > earlier.items() and "fresh seeds" in file.read_text()
    assert set(read_yaml(file)["algo_config"]) == {"q_mpc", "r_mpc"}
    errors = []
    for name, files in (("plain", []), ("tuned", ["--overrides", file])):
        assert foresee("run", *SHORT, "--algo", LQR, *files, "--output_dir", tmp_path / name) == 0
        errors.append(metrics(tmp_path / name)["episodes"][0]["rmse"])
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.slow
def test_baselines_get_the_same_tries_and_no_cost_is_bought_with_violations(tmp_path):
    task = "--task", "planar_quadrotor", "--kv_overrides", "algo_config.prior_info=null"
    task += ("algo_config.train_samples=0", "algo_config.r_mpc=3000")
    algorithms = "--algo", "foresee", LQR
    assert foresee("tune", *task, *algorithms, "--tries", 30, "--output_dir", tmp_path) == 0
    ours, theirs = (
        [json.loads(path.read_text()) for path in folder.glob("*/metrics.json")]
        for folder in sorted(tmp_path.glob(".tries/runs/*"))
    )
    assert len(ours) == len(theirs) == 30
    (start,) = [run["episodes"][0] for run in theirs if run["label"] == "try 1"]
    (file,) = tmp_path.glob("*Lqr-cost.yaml")
    task = task[:-1]
    assert (
        foresee("run", *task, "--algo", LQR, "--overrides", file, "--output_dir", tmp_path / "run")
        == 0
    )
    tuned = metrics(tmp_path / "run")["episodes"][0]
    cheapest = min(
        (run["episodes"][0] for run in theirs if not run["episodes"][0]["failure"]),
        key=lambda e: e["cost"],
    )
    assert cheapest["violations"] > start["violations"] >= tuned["violations"]
    assert tuned["cost"] <= start["cost"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tries", 3], "tries: expected a whole number of at least 10"),
        (["--algo", "forsee"], "did you mean"),
        (["--kv_overrides", "algo_config.q_mpc=0", "algo_config.r_mpc=0"], "nothing to tune"),
    ],
)
def test_a_mistake_shows_before_any_try(flags, message, tmp_path, capsys):
    assert foresee(*TUNE, *flags, "--output_dir", tmp_path) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_users_file_is_not_replaced(tmp_path, capsys):
    (file := tmp_path / "foresee-cost.yaml").write_text("mine")
    assert foresee("tune", *SHORT, "--algo", "foresee", "--output_dir", tmp_path) == 2
    assert "is not from this command" in capsys.readouterr().err and file.read_text() == "mine"


def test_a_search_in_which_every_try_fails_says_why(tmp_path, capsys):
    storm = "--kv_overrides", "task_config.force_std=100", "--tries", 10
    assert foresee(*TUNE, *storm, "--output_dir", tmp_path) == 1
    assert "failed: ended early" in capsys.readouterr().err and not list(tmp_path.glob("*.yaml"))
