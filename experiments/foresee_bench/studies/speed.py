"""The speed study: whole control steps on the quadrotor's wall, interleaved in one process."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any
from unittest import mock

import daqp
import numpy as np
from pydantic import Field

from foresee_agent.internal import Integer, Section, registry
from foresee_bench import config, episodes, progress, runner
from foresee_bench.baselines import acados_install, compiler
from foresee_bench.baselines.stages import Buffered
from foresee_bench.studies import zoro
from foresee_bench.studies.common import Table, table
from foresee_bench.studies.profile import profile

_PREPARED = "after prepare"  # in a row's name
OURS: dict[str, tuple[str, dict[str, Any]]] = {
    "foresee": ("foresee", {}),
    "foresee (tune_every auto)": ("foresee", {"tune_every": "auto"}),
    f"foresee ({_PREPARED})": ("foresee", {}),
    "foresee (jax backend)": ("foresee", {"backend": "jax"}),
    "foresee (online learning)": ("foresee", {"online_learning": True}),
    "foresee (geometric policy)": ("foresee", {"policy": "geometric"}),
    "cautious_mpc": ("cautious_mpc", {}),
    "cautious_mpc (IPOPT)": ("cautious_mpc", {"solver": "ipopt"}),
    "cautious_mpc (real-time iteration)": ("cautious_mpc", {"solver": "rti"}),
    "nominal_mpc": ("nominal_mpc", {}),
    "nominal_mpc (true model)": ("nominal_mpc", {"prior_info": None}),
}
RTI = "cautious_mpc (real-time iteration, compiled)"
COMPILED: dict[str, tuple[str, dict[str, Any]]] = {
    "cautious_mpc (compiled)": ("cautious_mpc", {"compiled": True}),
    RTI: ("cautious_mpc", {"solver": "rti", "compiled": True}),
}
_ACADOS = "foresee_bench.baselines.acados_mpc:AcadosMpc"
ACADOS: dict[str, tuple[str, dict[str, Any]]] = {
    "acados (real-time iteration, true model)": (_ACADOS, {"prior_info": None}),
    f"acados (feedback phase, {_PREPARED})": (_ACADOS, {"prior_info": None}),
    **{
        f"acados (one step in {every})": (_ACADOS, {"prior_info": None, "every": every})
        for every in (2, 3, 5)
    },
}
HOSTS: dict[str, tuple[str, dict[str, Any]]] = {
    "host gp_mpc (40 inducing points)": ("gp_mpc", {}),
    "host mpc (true model)": ("mpc", {"prior_info": None}),
}


class Settings(Section):
    rounds: Annotated[Integer, Field(ge=1, le=1000)] = 10
    start_up: bool = True
    profile: bool = True
    gust_episodes: Annotated[Integer, Field(ge=0, le=10_000)] = 200  # against zoRO, if it is there


def _resolved(algo: str, algo_config: dict[str, Any], task: str) -> dict[str, Any]:
    return config.resolve(
        [config.Layer("speed", {"algo": algo, "task": task, "algo_config": algo_config})], False
    )


def entrants() -> tuple[dict[str, dict[str, Any]], str]:
    """The config of each row that can run here, and a note on those that cannot."""
    groups = [
        (OURS, "planar_quadrotor", None, ""),
        (
            COMPILED,
            "planar_quadrotor",
            compiler.trouble(),
            "The compiled MPCs' rows are missing: {}.",
        ),
        (ACADOS, "planar_quadrotor", acados_install.trouble(), "acados {}, so its row is missing."),
        (HOSTS, "quadrotor", registry.trouble(), "safe-control-gym {}, so its rows are missing."),
    ]
    configs: dict[str, dict[str, Any]] = {}
    note = ""
    for rows, task, trouble, sentence in groups:
        if trouble:
            note += " " + sentence.format(trouble)
        else:
            configs |= {name: _resolved(*entry, task) for name, entry in rows.items()}
    return configs, note


@contextmanager
def timing_compiled_code(seconds: list[float]) -> Iterator[None]:
    """Add the time of each call that an MPC makes into CasADi's code or DAQP to `seconds`."""

    def timed(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        result = function(*args, **keywords)
        seconds.append(time.perf_counter() - began)
        return result

    def call(buffered: Any, *args: Any, plain: Any = Buffered.__call__) -> Any:
        evaluate = buffered._evaluate
        buffered._evaluate = functools.partial(timed, evaluate)
        try:
            return plain(buffered, *args)
        finally:
            buffered._evaluate = evaluate

    solve = functools.partial(timed, daqp.solve)
    with mock.patch.object(Buffered, "__call__", call), mock.patch.object(daqp, "solve", solve):
        yield


def conduct(settings: Settings, folder: Path) -> list[Table]:
    configs, missing = entrants()
    flights = defaultdict(list)
    compiled: list[float] = []
    with ExitStack() as stack:
        ready = {}
        for name, one in configs.items():
            progress.doing(f"speed: getting {name} ready")
            ready[name] = runner.prepare(one, stack)
        for k in range(settings.rounds):
            progress.doing(f"speed: round {k + 1} of {settings.rounds}")
            for name, (plant, controller, _) in ready.items():
                with timing_compiled_code(compiled) if name == RTI else nullcontext():
                    flights[name].append(
                        episodes.run(plant, controller, 0, prepares=_PREPARED in name)[0]
                    )

    rows, ours = [], np.mean([flight["step_seconds"] for flight in flights["foresee"]])
    for name, recorded in flights.items():
        steps = np.concatenate([flight["step_seconds"] for flight in recorded])
        later = np.array([flight["step_seconds"][1:] for flight in recorded])
        share = sum(compiled) / steps.sum() if name == RTI else np.nan
        rows.append(
            {
                "algorithm": name,
                "cost": round(-recorded[0]["reward"].sum(), 2),
                "violations": int(recorded[0]["violation"].sum()),
                "mean ms": 1e3 * steps.mean(),
                "× foresee": steps.mean() / ours,
                "later ms": 1e3 * later.mean(),
                "heaviest ms": 1e3 * np.median(later, axis=0).max(),
                "compiled ms": 1e3 * steps.mean() * share,
                "compiled share": share,
                "p99 ms": 1e3 * np.percentile(later, 99),
                "median ms": 1e3 * np.median(steps),
                "first ms": 1e3 * max(flight["step_seconds"][0] for flight in recorded),
                "fit s": round(ready[name][2]["learn_seconds"], 2),
            }
        )
    note = f"{settings.rounds} interleaved episodes each. "
    note += "'Later' and p99 leave out first steps; 'first' is the slowest of them. "
    note += "'Heaviest' is the later step with the largest median over the episodes."
    if compiled:
        note += (
            " 'Compiled' is the time that the real-time iteration spends in CasADi's code and DAQP."
        )
        note += " The rest is Python, so its ratio to foresee does not compare the algorithms."
    tables = [table("speed: one control step", rows, note + missing)]
    if settings.profile and not compiler.trouble():
        progress.doing("speed: profiling")
        rows = profile(ready["foresee"][1], flights["foresee"][0]["state"][:-1])
        note = "Steps back to back, without the simulator between them; the least of 30 times each."
        tables.append(table("speed: where foresee's step goes", rows, note))
    if settings.gust_episodes and acados_install.zoro_description():
        tables.append(zoro.compare(settings.gust_episodes))
    if settings.start_up:
        progress.doing("speed: starting new processes")
        with tempfile.TemporaryDirectory() as scratch:
            rows = _start_ups(configs, Path(scratch))
        note = "Each in a new process. 'Ready' runs from its launch to just before the first step."
        tables.append(table("speed: start-up and memory", rows, note))
    return tables


def _start_ups(configs: dict[str, dict[str, Any]], scratch: Path) -> list[dict[str, Any]]:
    ours, checkpoint = configs["foresee"], str(scratch / "agent.npz")
    runs = [
        ("foresee, empty cache", ours, {"save": checkpoint}),
        ("foresee, second process", ours, {}),
        ("foresee, second process, from a checkpoint", ours, {"load": checkpoint}),
        *((name, configs[name], {}) for name in ("cautious_mpc", *HOSTS) if name in configs),
    ]
    env = {
        **os.environ,
        "FORESEE_CACHE_DIR": str(scratch / "cache"),
        "JAX_COMPILATION_CACHE_DIR": str(scratch / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, rows = [sys.executable, "-m", "foresee_bench.studies.start_up"], []
    for name, *given in runs:
        text = json.dumps([time.time(), *given])
        done = subprocess.run(
            command, input=text, env=env, text=True, capture_output=True, check=True
        )
        rows.append({"algorithm": name, **json.loads(done.stdout.splitlines()[-1])})
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax"], check=True)
    return [
        *rows,
        {"algorithm": "Python importing JAX alone", "import s": time.perf_counter() - began},
    ]
