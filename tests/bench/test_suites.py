import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from foresee_agent.config.yaml_text import dump_yaml
from foresee_bench import suites
from foresee_bench.report import intervals
from support import COMMAND, ENV, FIXTURES, foresee, metrics, untimed

STEADY = "controllers:Steady"


def write_suite(folder, gate=None, **changes):
    entrants = [
        {"algo": "cautious_mpc", "algo_config": {"solver": "rti"}},
        {"algo": STEADY, "algo_config": {"gate": gate and str(gate)}},
    ]
    scenario = {"task": "unicycle", "task_config": {"episode_len_sec": 0.5}}
    (path := folder / "suite.yaml").write_text(
        dump_yaml(
            {"algorithms": entrants, "seeds": 2, "episodes": 2, "scenarios": [scenario]} | changes
        )
    )
    return path


def rows(folder):
    with open(folder / "results.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def numbers(folder):
    return [untimed(row) for row in rows(folder)]


def wait_for(path):
    for _ in range(2400):
        if path.exists():
            return
        time.sleep(0.05)
    raise AssertionError(f"{path} never appeared")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert foresee("bench", write_suite(folder), "--output_dir", folder) == 0
    return folder


def test_the_statistics_match_scipys(serial):
    ours, rival = (
        [
            e["cost"]
            for run in sorted(serial.glob(f"runs/*/{name}*"))
            for e in metrics(run)["episodes"]
        ]
        for name in ("controllers", "cautious")
    )
    row = next(row for row in rows(serial) if row["algo"] == STEADY)
    for key, test in (
        ("cost", stats.ttest_1samp(ours, 0)),
        ("cost_difference", stats.ttest_rel(ours, rival)),
    ):
        np.testing.assert_allclose(
            [float(row[f"{key}_low"]), float(row[f"{key}_high"])], test.confidence_interval()
        )
    for count in (0, 5, 200):
        np.testing.assert_allclose(
            intervals.share_of(count, 200)[1:],
            stats.binomtest(count, 200).proportion_ci(),
            atol=1e-9,
        )


@pytest.mark.slow
def test_parallel_runs_give_the_same_numbers_and_are_marked(serial, tmp_path):
    assert foresee("bench", write_suite(tmp_path), "--jobs", 2, "--output_dir", tmp_path) == 0
    assert numbers(tmp_path) == numbers(serial)
    assert (
        "†" in (tmp_path / "results.md").read_text()
        and "†" not in (serial / "results.md").read_text()
    )


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_the_same_command_resumes(how, serial, tmp_path):
    args = ["bench", write_suite(tmp_path, tmp_path / "gate"), "--output_dir", tmp_path]
    with subprocess.Popen(
        [*COMMAND, *args], env=ENV, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_for(tmp_path / "gate.reached")
        process.send_signal(how)
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    finished = {path: path.read_bytes() for path in tmp_path.glob("runs/*/*/metrics.json")}
    (tmp_path / "gate").touch()
    assert foresee(*args) == 0 and numbers(tmp_path) == numbers(serial)
    assert finished and all(path.read_bytes() == content for path, content in finished.items())
    assert not list(tmp_path.glob(".unfinished*"))


def test_a_changed_config_is_run_afresh_and_the_old_results_are_kept(serial, tmp_path):
    folder = shutil.copytree(serial, tmp_path / "copy")
    changed = [{"algo": STEADY, "algo_config": {"gate": None, "level": 1.0}}]
    assert foresee("bench", write_suite(folder, algorithms=changed), "--output_dir", folder) == 0
    assert rows(folder)[0]["cost"] not in [row["cost"] for row in rows(serial)]
    assert rows(next(folder.glob("earlier/*"))) == rows(serial)

    assert foresee("report", serial, folder, serial, "--output_dir", tmp_path / "merged") == 0
    merged = {row["algorithm"]: row["episodes"] for row in rows(tmp_path / "merged")}
    assert merged == {"cautious_mpc": "4", STEADY: "4", f"{STEADY} (2)": "4"}


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }

    def worker(name):
        (tmp_path / name).mkdir()
        flags = [
            "--no-nanny",
            "--no-dashboard",
            "--nthreads",
            "1",
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        return subprocess.Popen(
            [sys.executable, "-m", "distributed.cli.dask_worker", address, *flags],
            env=ENV,
            cwd=tmp_path / name,
        )

    with distributed.LocalCluster(**local) as cluster, ThreadPoolExecutor(1) as pool:
        address, workers = cluster.scheduler_address, []
        try:
            workers.append(worker("first"))
            done = pool.submit(
                foresee,
                "bench",
                write_suite(tmp_path, tmp_path / "gate"),
                "--scheduler",
                address,
                "--output_dir",
                tmp_path / "out",
            )
            wait_for(tmp_path / "gate.reached")
            workers[0].kill()
            workers[0].wait()
            (tmp_path / "gate").touch()
            workers.append(worker("second"))
            assert done.result(200) == 0
        finally:
            for process in workers:
                process.kill()
                process.wait()
    assert numbers(tmp_path / "out") == numbers(serial)


@pytest.mark.slow
def test_crashes_time_outs_and_early_ends_are_failures_and_rank_last(tmp_path):
    entrants = [f"controllers:{name}" for name in ("Raises", "Dies", "Hangs")] + [
        {"algo": STEADY, "name": name, "algo_config": {"level": level}}
        for name, level in (("leaves", 0.19), ("unsafe", 0.1341), ("safe", 0.1323))
    ]
    scenarios = [{"task": "planar_quadrotor"}]
    assert (
        foresee(
            "bench",
            write_suite(tmp_path, algorithms=entrants, scenarios=scenarios, seeds=1, timeout=10),
            "--output_dir",
            tmp_path,
        )
        == 1
    )
    safe, unsafe, *failed = rows(tmp_path)
    assert [safe["algorithm"], unsafe["algorithm"]] == ["safe", "unsafe"] and float(
        unsafe["cost"]
    ) < float(safe["cost"])
    assert [(row["failures"], row["cost"]) for row in failed] == [("2", "")] * 4
    page = (tmp_path / "report.html").read_text()
    assert (
        "timed out after 10 s" in page and "died with status 3" in page and "&lt;b&gt;oops" in page
    )


def test_names_stay_text_and_inside_the_folder(tmp_path, capsys):
    name = r"=1+1 ../../<script>$\input{x}_ [/red] | é"
    scenarios = [{"name": f"../../{name}", "task": "benchmark_2d"}]
    out = tmp_path / "a" / "b" / "out"
    assert (
        foresee(
            "bench",
            write_suite(
                tmp_path, algorithms=[{"algo": STEADY, "name": name}], scenarios=scenarios, seeds=1
            ),
            "--output_dir",
            out,
        )
        == 0
    )
    assert [path for path in tmp_path.rglob("*") if path.is_file() and out not in path.parents] == [
        tmp_path / "suite.yaml"
    ]
    assert rows(out)[0]["algorithm"] == f"'{name}" and "[/red]" in capsys.readouterr().out
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and 'src="data:image/png' in page
    assert r"\$\textbackslash{}input\{x\}\_" in (out / "results.tex").read_text()
    assert r"\<script\>" in (out / "results.md").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithms": ["forsee"]}, "did you mean 'foresee'"),
        ({"algorithms": [STEADY, STEADY]}, "appears twice"),
        ({"algorithms": [{"algo": STEADY, "algo_config": {"levl": 1}}]}, "levl"),
        (
            {"scenarios": [{"task": "unicycle", "task_config": {"gaol": [1, 1]}}]},
            "scenarios.0: task_config.gaol: unknown key",
        ),
        ({"seeds": 10**12}, "seeds: expected a list of seeds or a count"),
        ({"studies": {"speed": {"round": 1}}}, "studies.speed.round: unknown key"),
        ({"scenarios": []}, "at least one scenario"),
    ],
)
def test_a_mistake_in_a_suite_shows_before_any_run(changes, message, tmp_path, capsys):
    assert foresee("bench", write_suite(tmp_path, **changes), "--output_dir", tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "suite.yaml" in said and message in said and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("metrics.json", lambda text: text[:50], "truncated"),
        (
            "metrics.json",
            lambda text: text.replace(b'"format_version": 1', b'"format_version": 2'),
            "is newer",
        ),
        ("episode_000.npz", lambda text: text[:300], "truncated"),
        ("suite.json", lambda text: text.replace(b"runs/", b"../"), "outside its folder"),
    ],
)
def test_damaged_results_get_a_message(name, damage, message, tmp_path, capsys):
    path = next(shutil.copytree(FIXTURES / "suite_v1", tmp_path / "copy").rglob(name))
    path.write_bytes(damage(path.read_bytes()))
    assert foresee("report", tmp_path / "copy") == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["paper", "leaderboard", "risk", "speed", "growth", "memory", "fast_loops", "batch"]
)
def test_the_built_in_suites_are_valid(name):
    suite = suites.load(name)
    assert len({job.folder() for job in suite.jobs}) == len(suite.jobs) > 0


@pytest.mark.slow
def test_the_default_suites_short_forms_can_stand_beside_the_whole_ones(tmp_path):
    (tmp_path / "both.yaml").write_text("include: [paper, figure_eight, prediction]")
    jobs = suites.load(str(tmp_path / "both.yaml")).jobs
    flown = {job.scenario for job in jobs if job.config.get("task") == "figure_eight"}
    assert flown == {"figure of eight", "the lab's weights"}
    variants = [variant for job in jobs for variant in job.config.get("variants", [])]
    assert sorted(variants) == ["gamma", "gaussian", "literal"]


@pytest.mark.slow
def test_the_studies_write_their_tables_and_figures(tmp_path):
    small = {
        "variants": ["gamma"],
        "other_a": [],
        "truth_samples": 20_000,
        "samples": [50],
        "budgets": [30],
        "repeats": 2,
    }
    growth = {"horizons": [], "samples": [], "knots": [], "masses": [1], "rounds": 1}
    studies = {"prediction": small, "trajectory": {"samples": 2000}, "growth": growth}
    assert (
        foresee(
            "bench", write_suite(tmp_path, scenarios=[], studies=studies), "--output_dir", tmp_path
        )
        == 0
    )
    errors = {row["method"]: float(row["error"]) for row in rows(tmp_path) if row["method"]}
    assert errors["EC-GenUT"] < errors["Monte Carlo"] < errors["mean-only Gaussian"]
    assert (
        len(os.listdir(tmp_path / "figures")) == 4
        and sum(bool(row["median ms"]) for row in rows(tmp_path)) == 1
    )


def test_a_row_whose_package_is_missing_is_left_out_with_a_notice(tmp_path):
    entrants = [
        {"algo": STEADY, "needs": ["numpy"]},
        {"algo": "absent_one:Controller", "name": "theirs", "needs": ["absent_one"]},
    ]
    scenarios = [
        {"task": "unicycle"},
        {"task": "absent_two:make", "name": "their plant", "needs": ["absent_two"]},
    ]
    suite = suites.load(str(write_suite(tmp_path, algorithms=entrants, scenarios=scenarios)))
    assert {(job.scenario, job.label) for job in suite.jobs} == {("unicycle", STEADY)}
    assert suite.notice.splitlines() == [
        "absent_one is not installed, so these rows are missing: theirs",
        "absent_two is not installed, so these rows are missing: their plant",
    ]
