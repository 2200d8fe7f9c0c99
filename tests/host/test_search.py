"""The host's own search for hyperparameters, through its example script."""

import subprocess

import pytest
import yaml

from foresee_agent.host.controller import Foresee
from support import COMMAND, ENV, ROOT

pytest.importorskip("optuna_dashboard")
CONFIG = ROOT / "examples" / "hpo_cartpole.yaml"


def test_the_hosts_script_searches_and_then_trains_with_what_it_found(examples, tmp_path):
    def script(*flags):
        task = examples / "mpc" / "config_overrides" / "cartpole" / "cartpole_stab.yaml"
        command = [*COMMAND, "host", examples / "hpo" / "hpo_experiment.py", *flags]
        command += ["--algo", "foresee", "--task", "cartpole", "--seed", "1", "--output_dir", "out"]
        command += ["--overrides", task, CONFIG, "--kv_overrides", "hpo_config.trials=3"]
        done = subprocess.run(command, cwd=tmp_path, env=ENV, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    script("--func", "hpo")
    (found,) = tmp_path.rglob("hyperparameters_*.yaml")
    assert (
        yaml.safe_load(found.read_text()).keys()
        == yaml.safe_load(CONFIG.read_text())["algo_config"].keys()
    )
    script("--func", "train", "--opt_hps", found)


def search(tmp_path, trials):
    from munch import munchify
    from safe_control_gym.hyperparameters.hpo import HPO
    from safe_control_gym.utils.registration import get_config

    settings = yaml.safe_load(CONFIG.read_text())["hpo_config"] | {"trials": trials}
    settings["hps_config"] = {"r_factor_0": 1.0}
    task = get_config("cartpole") | {"cost": "quadratic", "episode_len_sec": 0.2}
    given = "foresee", "cartpole", "RandomSampler", False, str(tmp_path), task, munchify(settings)
    return HPO(*given, train_samples=0)


def test_a_failed_training_cannot_win(tmp_path, monkeypatch):
    fit, weights = Foresee._fit, []

    def fails_at_first(self, env):
        weights.append(self.agent.problem.R[0, 0] / self.env.R[0, 0])
        if len(weights) == 1:
            raise ValueError("no data")
        fit(self, env)

    monkeypatch.setattr(Foresee, "_fit", fails_at_first)
    (hpo := search(tmp_path, 2)).hyperparameter_optimization()
    failed, *others = sorted(hpo.study.trials, key=lambda trial: trial.number)
    assert failed.value is None and len(others) == 2 and hpo.study.best_value > 0
    assert weights == pytest.approx([trial.params["r_factor_0"] for trial in (failed, *others)])


def test_a_search_in_which_every_training_fails_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(Foresee, "_fit", lambda self, env: 1 / 0)
    with pytest.raises(ValueError, match="the first 10 trials all failed"):
        search(tmp_path, 2).hyperparameter_optimization()
