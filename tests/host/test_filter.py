import csv
import re
import subprocess
from functools import partial

import numpy as np
import pytest
from safe_control_gym.safety_filters.base_safety_filter import BaseSafetyFilter
from safe_control_gym.utils.registration import get_config, make

from foresee_agent.config.settings import FullFilterSettings
from foresee_agent.config.yaml_text import dump_yaml, read_yaml
from foresee_bench import suites
from support import COMMAND, ENV, foresee


def test_the_default_yaml_says_the_defaults():
    assert FullFilterSettings.parse(get_config("foresee_filter")) == FullFilterSettings()


@pytest.mark.parametrize(
    ("task", "system", "goal", "algo", "unfiltered", "linear_mpsc"),
    [
        ("cartpole", "cartpole", "stab", "lqr", 11, 8.95),
        ("quadrotor", "quadrotor_2D", "track", "ppo", 29, 0.067),
    ],
)
def test_the_hosts_script_runs_unchanged_with_linear_mpscs_files(
    examples, tmp_path, task, system, goal, algo, unfiltered, linear_mpsc
):
    folder = examples / "mpsc"
    names = f"{system}_{goal}", f"{algo}_{system}", f"linear_mpsc_{system}"
    files = [folder / "config_overrides" / system / f"{name}.yaml" for name in names]
    flags = "--task", task, "--algo", algo, "--safety_filter", "foresee_filter", "--overrides"
    done = subprocess.run(
        [*COMMAND, "host", folder / "mpsc_experiment.py", *flags, *files],
        cwd=tmp_path,
        env={**ENV, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    said = {key: float(n) for key, n in re.findall(r"^(.+):\s+([\d.]+)$", done.stdout, re.M)}
    assert said["Number of Violations"] == unfiltered
    assert said["Number of Certified Violations"] == 0
    assert 0 < said["Sum of Corrections"] <= linear_mpsc
    assert done.stderr.count("so the filter learns from the env") == 1


def test_only_the_scripts_missing_file_is_forgiven(tmp_path):
    env_func = partial(make, "cartpole", **get_config("cartpole"))
    safety_filter = make("foresee_filter", env_func, train_samples=0)
    assert isinstance(safety_filter, BaseSafetyFilter)
    with pytest.raises(Exception, match=r"mine\.npz"):
        safety_filter.load(str(tmp_path / "mine.npz"))
    safety_filter.save(str(tmp_path / "mine.pkl"))
    safety_filter.load(str(tmp_path / "mine.pkl"))
    safety_filter.close()


def test_a_suite_sets_ours_beside_linear_mpsc(examples, tmp_path):
    pytest.importorskip("pytope")
    suite = read_yaml(suites.BUILT_IN / "filter.yaml")
    (tmp_path / "one.yaml").write_text(dump_yaml(suite | {"scenarios": suite["scenarios"][:1]}))
    assert foresee("bench", tmp_path / "one.yaml", "--output_dir", tmp_path) == 0
    with open(tmp_path / "results.csv") as file:
        rows = {row["algorithm"]: row for row in csv.DictReader(file)}
    plain, ours, theirs = (rows[f"lqr{s}"] for s in ("", " + foresee_filter", " + linear_mpsc"))
    assert [float(row["violations"]) for row in (plain, ours, theirs)] == [11, 0, 0]
    np.testing.assert_allclose(float(theirs["correction_norm"]), 8.95, atol=0.01)
    assert float(ours["correction_norm"]) <= float(theirs["correction_norm"])
