import re
import subprocess

import pytest

from foresee_agent import Status
from foresee_agent.config.settings import FullFilterSettings, FullSettings, GPSettings
from foresee_bench.suites import Entrant, Scenario, SuiteFile
from foresee_envs import TASKS
from support import ROOT, run_examples


def test_the_readmes_ten_lines(tmp_path):
    found = run_examples("README.md", tmp_path)
    assert abs(found["x"][0] - 1) < 0.02 and found["agent"].report.status == Status.FEASIBLE
    assert len([line for line in (tmp_path / "example.py").read_text().splitlines() if line]) <= 10


@pytest.mark.slow
def test_bring_your_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_examples("docs/your-own-system.md", tmp_path)
    assert found["fastest"] <= 1.5 and abs(found["obs"][0] - 1) < 0.05
    assert found["tuned"].report.status == Status.FEASIBLE and found["result"].feasible
    assert found["follower"].report.status == Status.FEASIBLE


@pytest.mark.slow
def test_costs_and_constraints(tmp_path):
    found = run_examples("docs/costs-and-constraints.md", tmp_path)
    assert min(found["levels"]) > 0 and 1.5 < min(found["levels"][19:22]) < 1.6
    assert 0 < found["agent"].report.risk_left < 0.05


@pytest.mark.slow
def test_from_a_real_system_to_a_controller(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_examples("docs/real-system.md", tmp_path)
    validation, positions = found["agent"].validation, found["positions"]
    assert (validation.error[-1] < validation.prior_error[-1] / 1.5).all()
    assert validation.error[-1, 0] < 0.012 and abs(validation.constants[0] - 1.6) < 0.1
    assert "the equations miss a part" in repr(validation).lower()
    assert validation.coverage[-1].min() > 0.85 and abs(found["miss"]) < 3 * found["sd"]
    assert abs(found["estimate"].constants[2] - 0.4) < 0.1
    assert positions.max() < 1.05 and abs(positions[:, -1] - 1).max() < 0.02
    assert not any(report.model_mismatch for report in found["reports"])
    subprocess.run(["make", "-s", "-C", "carriage", "check", "CFLAGS=-O0"], check=True)


@pytest.mark.slow
def test_the_functional_page(tmp_path):
    found = run_examples("docs/functional.md", tmp_path)
    assert abs(found["ends"] - found["goals"]).max() < 0.01 and found["feasible"].all()


@pytest.mark.slow
def test_fast_loops(tmp_path):
    found = run_examples("docs/fast-loops.md", tmp_path)
    assert abs(found["x"][0] - 1) < 0.03 and found["plans"] < 5


@pytest.mark.slow
def test_tuning(tmp_path):
    tuning = run_examples("docs/tuning.md", tmp_path)["tuning"]
    assert tuning.after < 0.6 * tuning.before


def test_prediction(tmp_path):
    found = run_examples("docs/prediction.md", tmp_path)
    assert found["result"].cov.shape == (11, 2, 2) and found["plan"].status == Status.FEASIBLE


@pytest.mark.parametrize(
    "section",
    [
        FullSettings,
        GPSettings,
        SuiteFile,
        Scenario,
        Entrant,
        *(task.Settings for task in TASKS.values()),
    ],
)
def test_every_key_is_in_the_reference(section):
    page = (ROOT / "docs" / "config.md").read_text()
    assert [key for key in section.model_fields if not re.search(rf"`(\w+\.)?{key}`", page)] == []


def test_every_key_of_the_filter_is_on_a_page():
    pages = "".join(
        (ROOT / "docs" / name).read_text() for name in ("config.md", "safety-filter.md")
    )
    assert [key for key in FullFilterSettings.model_fields if f"`{key}`" not in pages] == []


def test_the_safety_filter(tmp_path):
    found = run_examples("docs/safety-filter.md", tmp_path)
    assert found["info"]["certified"] and not found["info"]["constraint_violation"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
