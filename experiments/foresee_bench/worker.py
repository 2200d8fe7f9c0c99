"""A process that does jobs, so that a crash or a hang in one cannot stop the others."""

import contextlib
import gc
import json
import os
import queue
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO

from foresee_agent.internal import WriteError
from foresee_bench import notices, progress, runner
from foresee_bench.environment import prepare_environment

_DOING = "doing "  # begins each line that the process sends before its job is done
_UNWRITTEN = "unwritten "  # and the line that names a file which it could not write
# New objects between garbage collections. At Python's 700, those take a tenth of the time of compiling.
_GARBAGE_THRESHOLD = 50_000


class Worker:
    """The parent's end. The process is kept between a scenario's jobs, with what it has compiled."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._retired, self._scenario = False, ""

    def do(self, job: runner.Job, folder: Path, timeout: float) -> None:
        """Leave the job's results in `folder`, or a record of how it failed."""
        if job.scenario != self._scenario:  # compiled code piles up, and little of it would serve
            self.close()
        self._scenario, name = job.scenario, f"{job.scenario}, {job.label}"
        progress.doing(f"{name}: starting")
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        if self._retired:  # while it was starting
            self.close()
        late = threading.Event()

        def stop() -> None:
            late.set()
            process.kill()

        timer = threading.Timer(timeout, stop)
        timer.daemon = True
        timer.start()
        line = ""
        with contextlib.suppress(OSError, ValueError):
            print(json.dumps([job, str(folder)]), file=process.stdin, flush=True)
            while (line := process.stdout.readline()).startswith(_DOING):
                progress.doing(f"{name}: {json.loads(line.removeprefix(_DOING))}")
        timer.cancel()
        progress.doing("")
        if line.startswith(_UNWRITTEN):
            self.close()
            raise WriteError(*json.loads(line.removeprefix(_UNWRITTEN)))
        finished = (folder / "metrics.json").exists()
        if late.is_set() or not finished:
            self.close()
        if not finished:
            shutil.rmtree(folder, ignore_errors=True)
            died = f"its process died with status {process.returncode}"
            runner.record_failure(
                job, folder, f"timed out after {timeout:g} s" if late.is_set() else died
            )

    def retire(self) -> None:
        """Stop for good, from any thread."""
        self._retired = True
        if (process := self._process) is not None:
            process.kill()

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(OSError), process:
                process.kill()

    @staticmethod
    def _start() -> "subprocess.Popen[str]":
        prepare_environment()
        env = {**os.environ, "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path)}
        process = subprocess.Popen(
            [sys.executable, "-m", "foresee_bench.worker"], env=env, text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is the parent's to handle
        )  # fmt: skip
        assert process.stdout
        process.stdout.readline()  # start-up counts against no job's time
        return process


def _listen(jobs: "queue.Queue[str]", source: IO[str]) -> None:
    for line in source:
        jobs.put(line)
    os._exit(0)  # the parent has gone, and nobody wants the job in hand


def _serve() -> None:
    # Keep the pipes for ourselves; controllers read and print into nothing.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    notices.install()
    gc.set_threshold(_GARBAGE_THRESHOLD)
    jobs: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(jobs, requests), daemon=True).start()
    with progress.heard_by(lambda text: print(_DOING + json.dumps(text), file=replies, flush=True)):
        while True:
            print("ready", file=replies, flush=True)
            job, folder = json.loads(jobs.get())
            try:
                runner.execute(runner.Job(*job), Path(folder))
            except WriteError as error:
                said = json.dumps([error.errno, error.strerror, error.filename])
                print(_UNWRITTEN + said, file=replies, flush=True)


if __name__ == "__main__":
    _serve()
