import numpy as np
import pytest

from support import foresee, metrics

FLAGS = "--algo", "controllers:Steady", "--task", "planar_quadrotor"
FULL_THRUST = "--kv_overrides", "algo_config.level=0.2"


@pytest.mark.slow
def test_a_run_records_what_the_filter_did_and_repeats_from_its_config(tmp_path):
    first, again = tmp_path / "first", tmp_path / "again"
    flags = *FLAGS, "--safety_filter", "foresee_filter", *FULL_THRUST, "sf_config.risk=0.01"
    assert foresee("run", *flags, "--output_dir", first) == 0
    found, arrays = metrics(first), np.load(first / "episode_000.npz")
    episode, moved = found["episodes"][0], arrays["action"] - arrays["asked_action"]
    assert found["risk"] == 0.01 and episode["violations"] == 0 and not episode["failure"]
    assert episode["correction_norm"] == pytest.approx(np.linalg.norm(moved))
    assert 0 < episode["corrected_steps"] == moved.any(axis=1).sum() < 30
    assert "norm of corrections" in (first / "report.html").read_text()
    assert foresee("run", "--overrides", first / "config.yaml", "--output_dir", again) == 0
    assert (np.load(again / "episode_000.npz")["action"] == arrays["action"]).all()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--safety_filter", "foresee_fliter"], "foresee_filter"),
        (["--kv_overrides", "sf_config.risk=0.1"], "no effect without a safety_filter"),
        (["--safety_filter", "foresee_filter", "--kv_overrides", "sf_config.riks=0.1"], "riks"),
        (["--safety_filter", "foresee_filter", "--kv_overrides", "sf_checkpoint=x"], "no file"),
    ],
)
def test_a_mistake_is_named(tmp_path, capsys, flags, cause):
    assert foresee("run", *FLAGS, *flags, "--output_dir", tmp_path) == 2
    assert cause in capsys.readouterr().err
