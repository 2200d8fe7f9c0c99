"""What each subcommand does."""

import functools
import runpy
import sys
from argparse import Namespace
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from foresee_agent import ConfigError, Log
from foresee_agent.internal import PRESETS, check_target
from foresee_bench import (
    config,
    episodes,
    executors,
    filters,
    from_logs,
    progress,
    records,
    runner,
    suites,
    tuning,
)
from foresee_bench.plants import require_host


def _folder(path: str | Path) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(
            f"cannot use '{path}' as a folder ({error.strerror})", "--output_dir"
        ) from None
    return Path(path)


def _publish(results: list[records.Record], folder: Path, title: str) -> int:
    from foresee_bench.report.publish import publish  # Matplotlib is slow to import

    publish(results, folder, title)
    failed = [result for result in results if result.error]
    for result in failed:
        print(f"foresee: {result.name} failed: {result.error}", file=sys.stderr)
    return int(bool(failed))


def _layers(args: Namespace) -> list[config.Layer]:
    layers = [config.file_layer(path) for path in args.overrides]
    layers += [config.pair_layer(pair) for pair in args.kv_overrides]
    for key in ("algo", "task", "safety_filter", "seed", "episodes"):
        if getattr(args, key, None) is not None:
            layers.append(config.Layer(f"--{key}", {key: getattr(args, key)}))
    return layers


def _resolved(args: Namespace) -> dict[str, Any]:
    return config.resolve(_layers(args), from_files=bool(args.overrides))


def _refuse_earlier(args: Namespace, *names: str) -> None:
    folder = Path(args.output_dir)
    if records.holds_results(folder) or any((folder / name).exists() for name in names):
        raise ConfigError(
            f"'{folder}' holds earlier results; choose another folder", "--output_dir"
        )


def run(args: Namespace) -> int:
    resolved = _resolved(args)
    _refuse_earlier(args)
    folder = _folder(args.output_dir)
    with progress.shown(f"{resolved['algo']} on {resolved['task']}", resolved["episodes"]) as tick:
        runner.execute(runner.Job(resolved), folder, tick)
    result = records.read(folder)
    return _publish([result], folder, f"{resolved['algo']} on {resolved['task']}")


def export(args: Namespace) -> int:
    """The check replays the first episode that `run` would give. With a filter, that is exported."""
    resolved = _resolved(args)
    if (guard := resolved.get("safety_filter")) not in (None, filters.OURS):
        raise ConfigError(f"only '{filters.OURS}' can be exported, not '{guard}'", "safety_filter")
    if guard is None and resolved["algo"] not in PRESETS:
        raise ConfigError(f"only 'foresee' can be exported, not '{resolved['algo']}'", "algo")
    check_target(args.output_dir, args.precision, args.name)
    with progress.shown(f"exporting for {resolved['task']}"), ExitStack() as stack:
        plant, agent, _ = runner.prepare(resolved, stack)
        filtering = runner.prepare_filter(resolved, plant, stack)
        episode, failure = episodes.run(plant, agent, resolved["seed"], filtering)
        if len(episode["state"]) < 2:
            print(f"foresee: the episode to record failed: {failure}", file=sys.stderr)
            return 1
        given = args.output_dir, args.precision, episode["state"][:-1]
        if filtering and isinstance(filtering.guard, filters.Ours):
            filtering.guard.filter.export(*given, episode["asked_action"], name=args.name)
        else:
            agent.export(*given, name=args.name)
    print(f"Wrote {args.output_dir}. Run `make check` there; README.md says how to use it.")
    return 0


def learn(args: Namespace) -> int:
    _refuse_earlier(args, from_logs.CHECKPOINT, from_logs.PAGE, from_logs.CONFIG)
    time, columns = args.time, (args.observations, args.actions)
    with suppress(TypeError, ValueError):
        time = float(time)
    constants = [None if name == "-" else name for name in args.constants]
    log = Log(
        args.logs, observations=columns[0], actions=columns[1], constants=constants, time=time
    )
    layers = [config.Layer("the default", {"algo": "foresee"}), *_layers(args)]
    agent, resolved = from_logs.agent_for(layers, bool(args.overrides))
    names = ", ".join(Path(path).name for path in args.logs[:3]) + ", …" * (len(args.logs) > 3)
    folder = _folder(args.output_dir)
    from_logs.learn(agent, resolved, log, args.fit, folder, columns, f"Learning from {names}")
    print(agent.validation)
    print(f"Wrote {folder / from_logs.CHECKPOINT} and {folder / from_logs.PAGE}.")
    return 0


def _executor(args: Namespace, folder: Path, timeout: float) -> closing[executors.Executor]:
    return closing(executors.Executor(folder, timeout, args.jobs, args.scheduler))


def _check_jobs(args: Namespace) -> None:
    if not 1 <= args.jobs <= 1024:
        raise ConfigError(f"expected 1 to 1024, got {args.jobs}", "--jobs")


def tune(args: Namespace) -> int:
    """Every algorithm is checked before any is tuned, and each gets the same tries and seeds."""
    _check_jobs(args)
    searches, failed = [], False
    for algo in dict.fromkeys(args.algos or [None]):
        resolved = _resolved(Namespace(**vars(args), algo=algo))
        searches.append(tuning.Tuned(resolved, args.metric, args.tries, Path(args.output_dir)))
    with _executor(args, _folder(Path(args.output_dir, tuning.TRIES)), suites.TIMEOUT) as executor:
        for tuned in searches:
            with progress.shown(f"tuning {tuned.name}", args.tries, logged=True) as tick:
                tuned.run(functools.partial(executor.complete, tick=tick))
            if tuned.found:
                print(f"{tuned.name}: {tuned.summary()}. Pass {tuned.file} to --overrides.")
            else:
                print(
                    f"foresee: every try of {tuned.name} failed: {tuned.trouble}", file=sys.stderr
                )
                failed = True
    return int(failed)


def bench(args: Namespace) -> int:
    _check_jobs(args)
    with progress.shown("checking the suite"):
        suite = suites.load(args.suite)
    folder = _folder(args.output_dir or Path("results") / records.slug(Path(args.suite).stem))
    if suite.notice:
        print(suite.notice)
    with (
        progress.shown(suite.title, len(suite.jobs), logged=True) as tick,
        _executor(args, folder, suite.timeout) as executor,
    ):
        paths = executor.complete(suite.jobs, tick)
    records.write_manifest(folder, suite.title, paths)
    return _publish([records.read(path) for path in paths], folder, suite.title)


def report(args: Namespace) -> int:
    titles, results = zip(*(records.find(Path(folder)) for folder in args.dirs), strict=True)
    everything = [result for found in results for result in found]
    _publish(everything, _folder(args.output_dir or args.dirs[0]), "; ".join(dict.fromkeys(titles)))
    return 0


def host(args: Namespace) -> int:
    require_host("foresee host")
    script = Path(args.script)
    if not script.is_file():
        raise ConfigError("no such script", source=args.script)
    sys.argv = [args.script, *args.args]
    sys.path.insert(0, str(script.resolve().parent))
    runpy.run_path(args.script, run_name="__main__")
    return 0
