"""`foresee learn`."""

import numpy as np
import pandas as pd
import pytest

from foresee_agent import Agent, collect
from foresee_envs import PlanarQuadrotor
from logged import DRAG, MASS, carriage, carriage_table
from support import foresee, metrics


@pytest.fixture
def flags(tmp_path):
    table = pd.DataFrame(carriage_table(np.arange(1000) / 50)).rename(columns={"speed": "<b>$v^$"})
    table.to_csv(tmp_path / "run.csv", sep=";", decimal=",", index=False)
    columns = "--observations", "position", "<b>$v^$", "--actions", "force", "--time", "time"
    return tmp_path / "run.csv", "--task", "logged:task", *columns, "--output_dir", tmp_path / "out"


@pytest.mark.slow
def test_from_a_file_to_a_checkpoint_and_a_page(flags, tmp_path, capsys):
    assert foresee("learn", *flags, "--fit", 0, 1, "--kv_overrides", "algo_config.horizon=15") == 0
    (agent := Agent(carriage())).load(tmp_path / "out" / "checkpoint.npz")
    np.testing.assert_allclose(agent.problem.constants, [MASS, DRAG], rtol=0.01)
    page = (tmp_path / "out" / "learning.html").read_text()
    assert f"<td>{agent.problem.constants[0]:.5g}</td>" in page and "15 steps ahead" in page
    assert page.count("<img") == 2 and "&lt;b&gt;$v^$" in page and "<b>$" not in page
    assert foresee("learn", *flags) == 2 and "holds earlier results" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--actions", "forse"], "run.csv: line 1: unknown column 'forse'"),
        (["--fit", 5], "fit: expected distinct indices"),
        (["--kv_overrides", "algo_config.horizn=3"], "did you mean 'horizon'"),
        (["--kv_overrides", "algo=nominal_mpc"], "only 'foresee' learns"),
    ],
)
def test_a_bad_command_says_why(flags, more, cause, capsys):
    assert foresee("learn", *flags, *more) == 2 and cause in capsys.readouterr().err


@pytest.mark.slow
def test_a_task_with_an_env_gets_a_config_that_runs_the_checkpoint(tmp_path):
    env = PlanarQuadrotor()
    rows, states = collect(env, env.problem(), 150), [f"x{i}" for i in range(6)]
    runs = np.cumsum(np.r_[0, (rows.state[1:] != rows.next_state[:-1]).any(axis=1)])
    table = pd.DataFrame(np.c_[rows.state, rows.action], columns=[*states, "a", "b"])
    table.assign(t=np.arange(150) / 10 + runs).to_csv(tmp_path / "flight.csv")
    columns = "--observations", *states, "--actions", "a", "b", "--time", "t"
    out = "--task", "planar_quadrotor", "--output_dir", tmp_path / "out"
    assert foresee("learn", tmp_path / "flight.csv", *columns, *out) == 0
    config = tmp_path / "out" / "config.yaml"
    assert foresee("run", "--overrides", config, "--output_dir", tmp_path / "run") == 0
    result = metrics(tmp_path / "run")
    assert "training_steps" not in result and result["episodes"][0]["cost"] < 62
