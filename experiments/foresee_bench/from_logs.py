"""`foresee learn`: from a task and CSV files to a checkpoint and a page."""

import copy
import functools
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from foresee_agent import Agent, ConfigError, Log
from foresee_agent.internal import (
    PRESETS,
    AgentSettings,
    FullSettings,
    customise,
    dump_yaml,
    log_forecasts,
    merged,
    sent_to,
    under,
    write_atomic,
)
from foresee_bench import algorithms, config, progress, user_tasks
from foresee_bench.plants import Plant

CHECKPOINT, PAGE, CONFIG = "checkpoint.npz", "learning.html", "config.yaml"


def agent_for(
    layers: Sequence[config.Layer], from_files: bool
) -> tuple[Agent, dict[str, Any] | None]:
    """And the run's config. There is none for a factory that returns a problem with no env."""
    with config.blaming(layers):
        run = config.RunSettings.parse(functools.reduce(merged, [layer.values for layer in layers]))
        if run.algo not in PRESETS:
            raise ConfigError(f"only 'foresee' learns from logs here, not '{run.algo}'", "algo")
        if ":" in run.task and (problem := user_tasks.problem_alone(run.task, run.task_config)):
            with under("algo_config"):
                settings = FullSettings.parse(merged(PRESETS[run.algo], run.algo_config))
                own = settings.model_dump(include=set(AgentSettings.model_fields))
                return Agent(customise(problem, settings), **own), None
    resolved = config.resolve(layers, from_files)
    with closing(Plant(resolved["task"], resolved["task_config"])) as plant:
        build = algorithms.find(resolved["algo"]).build
        return build(resolved["algo_config"], plant, resolved["seed"]), resolved


def learn(
    agent: Agent, resolved: dict[str, Any] | None, log: Log, fit: Sequence[int], folder: Path,
    columns: tuple[Sequence[str], Sequence[str]], title: str,
) -> None:  # fmt: skip
    """`columns` are the names of the observations and of the actions."""
    from foresee_bench.report.learning_page import page  # Matplotlib is slow to import

    prior = copy.copy(agent)
    with progress.shown(title), sent_to(progress.doing):
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", UserWarning)
            agent.learn(log, fit)
        agent.save(folder / CHECKPOINT)
        if resolved is not None:
            stored = resolved | {"algo_checkpoint": str((folder / CHECKPOINT).resolve())}
            write_atomic(folder / CONFIG, dump_yaml(stored))
        progress.doing("drawing forecasts")
        forecasts = [log_forecasts(controller, log, tuple(fit)) for controller in (prior, agent)]
    said = list(dict.fromkeys(str(notice.message) for notice in notices))
    for text in said:
        warnings.warn(text, stacklevel=2)
    write_atomic(folder / PAGE, page(title, agent, prior.problem, forecasts, columns, said))
