import time

from foresee_bench import config, progress, runner, suites
from foresee_bench.worker import Worker


def test_a_worker_says_what_it_is_doing(tmp_path):
    given = {"algo": "controllers:Records", "task": "tasks:tank", "episodes": 2}
    resolved = config.resolve([config.Layer("test", given | {"algo_config": {"train_samples": 4}})])
    heard, worker = [], Worker()
    try:
        with progress.heard_by(heard.append):
            worker.do(runner.Job(resolved, "tank\x1b", "mine"), tmp_path, 200)
    finally:
        worker.close()
    stages = "starting", "building the controller", "collecting transitions", "fitting the model"
    stages += "compiling", "episode 1 of 2", "episode 2 of 2"
    assert heard == [*(f"tank , mine: {stage}" for stage in stages), ""]


def test_a_log_gets_lines_while_nothing_finishes(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.01)
    said, deadline = "", time.monotonic() + 30
    with progress.shown("suite", 3, logged=True) as tick:
        tick()
        progress.doing("[red]compiling")
        while said.count("1/3] [red]compiling\n") < 2:
            assert time.monotonic() < deadline, said
            time.sleep(0.01)
            said += capsys.readouterr().err


def test_the_papers_noisy_runs_are_those_of_the_noise_suite():
    noise = suites.load("noise").jobs
    pair = suites.load(str(suites.BUILT_IN / "parts" / "noise_pair.yaml")).jobs
    assert noise[: len(pair)] == pair
    flown = {(job.scenario, job.config["task"], job.config["episodes"]) for job in noise}
    assert len(flown) == 2 and {job.config["seed"] for job in noise} == {0}
