import re
import runpy
import subprocess

import pytest

from foresee_agent import Status
from foresee_agent.config.settings import FullFilterSettings, FullSettings, GPSettings
from foresee_bench.suites import BUILT_IN, Entrant, Scenario, SuiteFile
from foresee_envs import TASKS
from support import ROOT, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    assert (tmp_path / "carriage.png").exists()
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


@pytest.mark.slow
def test_symptoms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agent = run_examples("docs/symptoms.md", tmp_path)["agent"]
    assert agent.report.mean[:, 0].max() < 0.98 and 0 < agent.report.worst.size < 0.01
    agent.reset()
    agent.select_action([0.4, 1.7])
    assert agent.report.status == Status.INFEASIBLE and len(list(tmp_path.glob("*.png"))) == 2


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
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_one_command_draws_every_picture_that_a_page_shows():
    drawn = runpy.run_path(str(ROOT / "docs" / "redraw.py"))["SOURCES"].values()
    shown = re.findall(r"!\[.*\]\((.*)\)", "".join(page.read_text() for page in PAGES))
    stored = {path.name for path in (ROOT / "docs" / "pictures").iterdir()}
    assert {name for names in drawn for name in names} == stored
    assert {path.rpartition("pictures/")[2] for path in shown} == stored


def test_each_table_of_results_has_its_command():
    for section in re.split(r"^#+ ", (ROOT / "docs" / "results.md").read_text(), flags=re.M):
        before, table, _ = section.partition("| --- |")
        command = re.search(r"`(foresee (bench|export)|python|pytest|make) ", before)
        assert command or not table, section.splitlines()[0]
        for suite in re.findall(r"foresee bench (\w+)", section):
            assert (BUILT_IN / f"{suite}.yaml").exists(), suite


@pytest.mark.parametrize("page", [p for p in PAGES if p.stem != "glossary"], ids=lambda p: p.stem)
def test_the_first_use_of_a_term_links_to_the_glossary(page):
    # Code, headings, pictures, the heads of tables and other links cannot hold one.
    other = r"(?s:```.*?```)|`[^`]*`|^#.*|^.*\n\| ---.*|\[[^]]*\]\((?![^)]*glossary)[^)]*\)"
    prose = re.sub(other, "", page.read_text(), flags=re.M)
    for term in re.findall(r"^## (.*)", (ROOT / "docs" / "glossary.md").read_text(), re.M):
        link = rf"(\]\((docs/)?glossary\.md#{term.lower().replace(' ', '-')}\))?"
        first = re.search(rf"(?<![\w#-]){term}(?:s|-QP|-CLF-QP)?(?![\w-]){link}", prose, re.I)
        assert first is None or first[1], term
