"""Doing one job: a run of some episodes, or a study."""

import functools
import hashlib
import importlib
import json
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from foresee_agent import ConfigError, Transitions, collect
from foresee_agent.internal import (
    SharedSettings,
    WriteError,
    dump_yaml,
    registry,
    sent_to,
    state_log,
    violating,
    with_prior,
    write_atomic,
)
from foresee_bench import algorithms, episodes, filters, progress, provenance, records
from foresee_bench.host_algorithms import HostController
from foresee_bench.plants import Plant
from foresee_bench.scenes import scene


def label_of(algo: str, safety_filter: str | None) -> str:
    return f"{algo} + {safety_filter}" if safety_filter else algo


class Job(NamedTuple):
    config: dict[str, Any]  # a resolved run config, or {"study": name, ...its settings}
    scenario: str = ""
    label: str = ""
    parallel: bool = False  # whether other jobs may share the machine
    source: str = ""  # a hash of the file that holds a user's task

    def folder(self) -> Path:
        """A place that changes whenever the config or the code does."""
        text = json.dumps([self[:3], provenance.code_digest() + self.source], sort_keys=True)
        name = f"{records.slug(self.label)}-{self.config.get('seed', 0)}"
        digest = hashlib.sha256(text.encode()).hexdigest()[:12]
        return Path("runs", records.slug(self.scenario), f"{name}-{digest}")

    def header(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario or self.config["task"],
            "label": self.label or label_of(self.config["algo"], self.config.get("safety_filter")),
            "parallel": self.parallel,
            "versions": provenance.versions(),
            "machine": provenance.machine(),
        }


def record_failure(job: Job, folder: Path, error: str) -> None:
    """For a job whose process died or ran out of time."""
    write_atomic(folder / "config.yaml", dump_yaml(job.config))
    records.write_metrics(folder, {**job.header(), "error": error, "episodes": []})


def execute(job: Job, folder: Path, tick: Callable[[], None] = lambda: None) -> None:
    """Write the job's results into `folder`, metrics.json last. A crash is a result too."""
    write_atomic(folder / "config.yaml", dump_yaml(job.config))
    result: dict[str, Any] = {**job.header(), "error": None, "episodes": []}
    try:
        if "study" in job.config:
            study = importlib.import_module(f"foresee_bench.studies.{job.config['study']}")
            settings = study.Settings.parse({k: v for k, v in job.config.items() if k != "study"})
            result["tables"] = study.conduct(settings, folder)
        else:
            _run(job.config, folder, result, tick)
    except WriteError:
        raise  # which says nothing of the job, so a later run must do it again
    except (Exception, SystemExit) as error:  # the host's controllers call exit()
        result["error"] = f"{type(error).__name__}: {error}"
        write_atomic(folder / "traceback.txt", traceback.format_exc())
    records.write_metrics(folder, {**result, "peak_memory_mb": provenance.peak_memory_mb()})


def _collected(
    plant: Plant, shared: SharedSettings, seed: int, tally: dict[str, float]
) -> Transitions:
    progress.doing("collecting transitions")
    began = time.perf_counter()
    with closing(plant.for_training()) as practice:
        problem = with_prior(practice.problem, shared, seed)  # before any controller's changes
        rows = practice.training_log(shared.train_samples, seed)
        if rows is None:
            rows = collect(practice, problem, shared.train_samples, seed)
    tally["collect_seconds"] = time.perf_counter() - began
    tally["training_steps"] = len(rows)
    tally["training_violations"] = int(violating(*state_log(problem, rows, filtered=False)).sum())
    progress.doing("fitting the model")
    return rows


def prepare(config: dict[str, Any], stack: ExitStack) -> tuple[Plant, Any, dict[str, float]]:
    """A plant and a controller that is ready to run, each stage's seconds, and the training's tally."""
    seed, shared = config["seed"], SharedSettings.among(config["algo_config"])
    plant = stack.enter_context(closing(Plant(config["task"], config["task_config"])))
    tally = {"collect_seconds": 0.0}

    data = functools.partial(_collected, plant, shared, seed, tally)
    progress.doing("building the controller")
    began = time.perf_counter()
    controller = algorithms.find(config["algo"]).build(config["algo_config"], plant, seed)
    if hasattr(controller, "close"):
        stack.callback(controller.close)
    built = time.perf_counter()
    if "algo_checkpoint" in config:
        if not hasattr(controller, "load"):
            raise ConfigError(f"'{config['algo']}' has no method load(path)", "algo_checkpoint")
        controller.load(str(registry.located(config["algo_checkpoint"])))
    elif isinstance(controller, HostController):
        controller.train(data)
    elif (
        hasattr(controller, "learn")
        and getattr(controller, "learns", True)
        and shared.train_samples
    ):
        controller.learn(data())
    learned = time.perf_counter()
    progress.doing("compiling")
    if hasattr(controller, "reset"):
        controller.reset()
    tally["learn_seconds"] = learned - built - tally["collect_seconds"]
    tally["compile_seconds"] = built - began + time.perf_counter() - learned
    return plant, controller, tally


def prepare_filter(
    config: dict[str, Any], plant: Plant, stack: ExitStack
) -> episodes.Filtering | None:
    if "safety_filter" not in config:
        return None
    progress.doing("preparing the safety filter")
    settings, seed = config["sf_config"], config["seed"]
    guard = stack.enter_context(
        closing(filters.build(config["safety_filter"], settings, plant, seed))
    )
    if "sf_checkpoint" in config:
        guard.load(str(registry.located(config["sf_checkpoint"])))
    else:
        guard.train(functools.partial(_collected, plant, SharedSettings.among(settings), seed, {}))
    guard.reset()
    task = plant.problem({})
    return episodes.Filtering(guard, task.declared.actuator_bounds or task.input_bounds)


def _run(
    config: dict[str, Any], folder: Path, result: dict[str, Any], tick: Callable[[], None]
) -> None:
    with ExitStack() as stack:
        stack.enter_context(sent_to(lambda stage: progress.doing(f"learning: {stage}")))
        plant, controller, tally = prepare(config, stack)
        records.write_validation(folder, getattr(controller, "validation", None))
        filtering = prepare_filter(config, plant, stack)
        result |= tally | {
            "workarounds": plant.workarounds
            + getattr(controller, "workarounds", [])
            + getattr(filtering and filtering.guard, "workarounds", []),
            "risk": _promised_risk(config),
            "state_labels": plant.state_labels,
            "action_labels": plant.action_labels,
            "parameter_names": list(getattr(controller, "parameter_names", ())),
            "position": list(plant.position),
            "constraint_labels": plant.constraint_labels,
        }
        for index in range(config["episodes"]):
            progress.doing(f"episode {index + 1} of {config['episodes']}")
            seed = episodes.episode_seed(config["seed"], index)
            arrays, failure = episodes.run(plant, controller, seed, filtering)
            records.write_arrays(folder / records.episode_name(index), "episode", arrays)
            result["episodes"].append(
                {"seed": seed, "failure": failure, **episodes.measure(arrays, plant.position)}
            )
            if index == 0:
                problem = algorithms.problem_of(config["algo_config"], plant, config["seed"])
                drawn = scene(problem, plant.position, arrays["state"], plant.padding)
                records.write_arrays(folder / "scene.npz", "scene", drawn)
            tick()


def _promised_risk(config: dict[str, Any]) -> float | None:
    settings = config["algo_config"]
    if config.get("safety_filter") == filters.OURS:
        own = config["sf_config"]
        return None if own["chance"] == "expectation" else own["risk"]
    keeps = (
        config["algo"] not in ("nominal_mpc", "linearized_mpc") and settings.get("update") != "none"
    )
    return settings.get("risk") if keeps and settings.get("chance") != "expectation" else None
