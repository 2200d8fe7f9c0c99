"""Every script in examples/ runs here, once, except those that need Stable-Baselines3."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from foresee_agent import Problem
from support import ROOT

SCRIPTS = [
    path
    for path in sorted((ROOT / "examples").glob("*.py"))
    if not re.search(r"^\s*(from|import) stable_baselines3", path.read_text(), re.MULTILINE)
]


def pendulum(found):
    for total, angle in found["results"]:
        assert total > -260 and abs(angle) < 0.02  # doing nothing earns about -1200


def realised_risk(found):
    assert found["RISK"] / 10 < found["risks"][-10:].mean() < found["RISK"]


def moving_obstacle(found):
    assert found["RADIUS"] <= min(found["distances"]) < 1.2 * found["RADIUS"]
    np.testing.assert_allclose(found["state"], [3, 0], atol=0.05)


def learn_from_a_log(found):
    assert abs(found["position"] - 1) < 0.01 and 0.75 < found["fastest"] <= 0.8


def lagging_motor(found):
    plain, adapted, learned = found["errors"]
    assert found["agent"].validation.memory and learned < adapted / 2 and adapted < plain
    assert (
        found["flagged"] == [True, True, False] and Path("validation.png").stat().st_size > 10_000
    )


def safety_filter(found):
    assert 0.95 < max(found["positions"]) <= 1 and found["untouched"] >= 5


def position_only(found):
    assert 0.9 < found["positions"][-1] <= max(found["positions"]) <= found["WALL"]
    assert found["estimate"].constants[0] == pytest.approx(found["SLOPE"], abs=0.05)


def battery(found):
    assert found["spent"] < -3 and 0 < found["charge"][0] < found["CAPACITY"]


def tanks(found):
    """test_own_task.py takes it on to a report."""
    assert isinstance(found["make"]()[1], Problem)


def export_to_c(found):
    assert found["check"].returncode == 0 and "passed" in found["check"].stdout


CHECKS = {
    check.__name__: check
    for check in (
        pendulum,
        moving_obstacle,
        learn_from_a_log,
        tanks,
        export_to_c,
        safety_filter,
        position_only,
        lagging_motor,
        battery,
        realised_risk,
    )
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({path.stem for path in SCRIPTS} | set(CHECKS)))
def test_an_example_runs(name, tmp_path, monkeypatch, capfd):
    script = str(ROOT / "examples" / f"{name}.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    found = runpy.run_path(script, run_name="__main__")
    if name in CHECKS:
        CHECKS[name](found)
    else:
        assert capfd.readouterr().out
