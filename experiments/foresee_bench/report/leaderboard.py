"""Runs, pooled over seeds into ranked rows."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from foresee_bench.records import Record, violations_by_step
from foresee_bench.report.intervals import mean_of, share_of

Row = dict[str, Any]
_EXTRAS = ("safety_filter", "sf_config", "algo_checkpoint", "sf_checkpoint")
_MEANS = ("cost", "rmse", "roughness", "mean_reward", "final_error")


@dataclass(frozen=True)
class Entry:
    """One algorithm's runs in one scenario."""

    label: str
    runs: list[Record]

    def episodes(self) -> dict[tuple[int, int], dict[str, Any]]:
        return {
            (run.config["seed"], i): episode
            for run in self.runs
            for i, episode in enumerate(run.metrics["episodes"])
        }

    def first_flown(self) -> Record:
        return next(run for run in self.runs if run.metrics["episodes"])

    def arrays(self) -> Iterator[dict[str, np.ndarray]]:
        """In the order of `episodes`."""
        for run in self.runs:
            yield from run.arrays()

    def costs(self) -> dict[tuple[int, int], float]:
        """Of whole episodes only: an early end would look cheap."""
        return {
            k: e["cost"]
            for k, e in self.episodes().items()
            if not e["failure"] and e["cost"] is not None
        }


def _distinct(name: str, setup: Any, taken: dict[str, str]) -> str:
    """`name`, numbered if it already stands for another setup."""
    text, candidate, count = json.dumps(setup, sort_keys=True), name, 1
    while taken.setdefault(candidate, text) != text:
        count += 1
        candidate = f"{name} ({count})"
    return candidate


def group(records: Sequence[Record]) -> dict[str, list[Entry]]:
    """Entries by scenario. Runs are pooled only if they differ in nothing but their seeds."""
    runs: dict[str, dict[str, dict[int, Record]]] = {}
    scenarios: dict[str, str] = {}
    labels: dict[str, dict[str, str]] = {}
    for record in (record for record in records if "algo" in record.config):
        c, metrics = record.config, record.metrics
        scenario = _distinct(metrics["scenario"], [c["task"], c["task_config"]], scenarios)
        setup = [c["algo"], c["algo_config"], metrics["versions"].get("code")]
        setup += [c.get(key) for key in _EXTRAS]
        label = _distinct(metrics["label"], setup, labels.setdefault(scenario, {}))
        by_seed = runs.setdefault(scenario, {}).setdefault(label, {})
        # The same seed again is the same flight; the longer run holds the shorter.
        if c["seed"] not in by_seed or by_seed[c["seed"]].config["episodes"] < c["episodes"]:
            by_seed[c["seed"]] = record
    return {
        scenario: [
            Entry(label, [seeds[s] for s in sorted(seeds)]) for label, seeds in entries.items()
        ]
        for scenario, entries in runs.items()
    }


def rows(scenario: str, entries: Sequence[Entry]) -> list[Row]:
    """Ranked by failures, then by violations, and only then by cost."""
    rivals = [
        e
        for algo in ("gp_mpc", "cautious_mpc")
        for e in entries
        if e.runs[0].config["algo"] == algo
    ]
    reference = next((entry for entry in rivals if entry.costs()), None)
    made = [_row(entry, reference) for entry in entries]
    made.sort(
        key=lambda r: (
            r["failures"] / r["episodes"],
            r["unsafe_episodes"] / r["episodes"],
            r["violations"] or 0.0,
            np.inf if r["cost"] is None else r["cost"],
        )
    )
    return [{"scenario": scenario, "rank": rank, **row} for rank, row in enumerate(made, 1)]


def _row(entry: Entry, reference: Entry | None) -> Row:
    recorded, first = list(entry.episodes().values()), entry.runs[0]
    whole = [episode for episode in recorded if not episode["failure"]]
    asked = sum(run.config["episodes"] for run in entry.runs)
    by_step = violations_by_step(recorded)
    costs, theirs = entry.costs(), reference.costs() if reference and reference is not entry else {}
    estimates = {key: mean_of([episode[key] for episode in whole]) for key in _MEANS} | {
        "violations": mean_of([episode["violations"] for episode in recorded]),
        "cost_difference": mean_of([costs[key] - theirs[key] for key in costs if key in theirs]),
        "realised_risk": share_of(max(by_step.values(), default=0), len(recorded)),
        "coverage": mean_of([episode["coverage"] for episode in recorded]),
    }
    row: Row = {
        "algorithm": entry.label,
        "algo": first.config["algo"],
        "task": first.config["task"],
        "episodes": asked,
        "failures": asked - len(whole),
        "unsafe_episodes": sum(episode["violations"] > 0 for episode in recorded),
        "infeasible_episodes": sum(episode["infeasible_steps"] > 0 for episode in recorded),
        "promised_risk": first.metrics.get("risk"),
        "reference": reference.label if reference else None,
    }
    for key, estimate in estimates.items():
        row |= dict(zip((key, f"{key}_low", f"{key}_high"), estimate, strict=True))
    for key, pool in (
        ("median", np.median),
        ("mean", np.mean),
        ("first", np.median),
        ("max", np.max),
    ):
        times = [episode[f"{key}_step_seconds"] for episode in recorded]
        row[f"{key}_step_ms"] = 1e3 * float(pool(times)) if times else None  # type: ignore[operator]
    for key, pool in (
        ("learn_seconds", np.median),
        ("compile_seconds", np.max),
        ("peak_memory_mb", np.max),
    ):
        values = [run.metrics[key] for run in entry.runs if run.metrics.get(key) is not None]
        row[key] = float(pool(values)) if values else None  # type: ignore[operator]
    for key in ("training_steps", "training_violations"):
        row[key] = sum(run.metrics.get(key, 0) for run in entry.runs)
    if "safety_filter" in first.config:
        row |= {"safety_filter": first.config["safety_filter"], **_corrections(recorded)}
    return row | {
        "timed_in_parallel": any(run.metrics["parallel"] for run in entry.runs),
        "workarounds": "; ".join(first.metrics.get("workarounds", [])),
    }


def _corrections(recorded: Sequence[dict[str, Any]]) -> Row:
    """What a safety filter did, in a mean episode."""

    def mean(key: str, unit: float = 1.0) -> float | None:
        values = [episode[key] for episode in recorded if episode.get(key) is not None]
        return unit * float(np.mean(values)) if values else None

    counts = "correction_norm", "max_correction", "corrected_steps", "uncertified_steps"
    times = {f"{k}_filter_ms": mean(f"{k}_filter_seconds", 1e3) for k in ("median", "mean")}
    return {key: mean(key) for key in counts} | times
