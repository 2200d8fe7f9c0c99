"""Getting a suite's jobs done: resuming, on local processes or on a Dask cluster."""

import queue
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from foresee_agent import ConfigError
from foresee_agent.internal import write_atomic
from foresee_bench import provenance, runner
from foresee_bench.runner import Job
from foresee_bench.worker import Worker

Finished = Iterator[tuple[Job, Path]]


class Executor:
    """Its processes last from one call of `complete` to the next, until it is closed."""

    def __init__(self, folder: Path, timeout: float, processes: int, scheduler: str | None) -> None:
        self._folder, self._timeout, self._scheduler = folder, timeout, scheduler
        self._workers = [Worker() for _ in range(processes)]

    def complete(self, jobs: Sequence[Job], tick: Callable[[], None]) -> list[Path]:
        """Do the jobs that the folder does not hold yet, and return every job's folder.

        A job is written to a hidden place and then renamed, so its folder is whole or absent.
        """
        folder, scheduler = self._folder, self._scheduler
        parallel = scheduler is not None or len(self._workers) > 1
        waiting = [
            job._replace(parallel=parallel) for job in jobs if not (folder / job.folder()).exists()
        ]
        for _ in range(len(jobs) - len(waiting)):
            tick()
        for stale in folder.glob(".unfinished-*"):
            shutil.rmtree(stale, ignore_errors=True)
        staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder)).resolve()
        try:
            finished: Any = (
                _on_cluster(waiting, staging, self._timeout, scheduler)
                if scheduler
                else self._locally(waiting, staging)
            )
            with closing(finished):
                for job, made in finished:
                    (folder / job.folder()).parent.mkdir(parents=True, exist_ok=True)
                    made.rename(folder / job.folder())
                    tick()
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return [folder / job.folder() for job in jobs]

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _locally(self, jobs: Sequence[Job], staging: Path) -> Finished:
        idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._workers:
            idle.put(worker)

        def do(job: Job) -> tuple[Job, Path]:
            worker = idle.get()
            try:
                worker.do(job, staging / job.folder(), self._timeout)
            finally:
                idle.put(worker)
            return job, staging / job.folder()

        pool = ThreadPoolExecutor(len(self._workers))
        try:
            for future in as_completed([pool.submit(do, job) for job in jobs]):
                yield future.result()
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in self._workers:
                worker.retire()
            raise
        finally:
            pool.shutdown()


_remote = threading.local()


def _do_remotely(job: Job, timeout: float, digest: str) -> dict[str, bytes]:
    """On a Dask worker: the job's files, to be sent back since no disk is shared."""
    if digest != provenance.code_digest():
        raise ConfigError(
            "a worker has another version of foresee-agent than this one", "--scheduler"
        )
    if not hasattr(_remote, "worker"):
        _remote.worker = Worker()
    with tempfile.TemporaryDirectory() as scratch:
        _remote.worker.do(job, Path(scratch, "job"), timeout)
        return {path.name: path.read_bytes() for path in Path(scratch, "job").iterdir()}


def _on_cluster(jobs: Sequence[Job], staging: Path, timeout: float, address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise ConfigError(
            "needs Dask: pip install '.[dask]' in the checkout", "--scheduler"
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot reach '{address}' ({error})", "--scheduler") from None
    with client:
        digest = provenance.code_digest()
        futures = {
            client.submit(_do_remotely, job, timeout, digest, pure=False): job for job in jobs
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            job = futures.pop(future)
            made = staging / job.folder()
            try:
                for name, content in future.result().items():
                    write_atomic(made / Path(name).name, content)
            except distributed.KilledWorker:
                runner.record_failure(job, made, "every worker that tried it died")
            future.release()
            yield job, made
