"""Results on disk: one folder for each run or study, and a manifest for each suite."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from foresee_agent import ConfigError, FormatError
from foresee_agent.internal import Validation, read_yaml, storage

FORMAT_VERSION = 1
_EPISODE_KEYS = {
    "seed", "failure", "cost", "rmse", "violations", "violating_steps", "infeasible_steps",
    "roughness", "steps", "mean_reward", "final_error", "coverage", "first_step_seconds",
    "median_step_seconds", "mean_step_seconds", "max_step_seconds",
}  # fmt: skip
_VALIDATION_KEYS = "error", "coverage", "prior_error", "prior_coverage"


def slug(name: str) -> str:
    """A name that is safe as one part of a path."""
    ascii_only = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_]+", "-", ascii_only).strip("-")[:60] or "unnamed"


def episode_name(index: int) -> str:
    return f"episode_{index:03d}.npz"


def write_arrays(path: Path, kind: str, arrays: dict[str, Any]) -> None:
    storage.write_atomic(path, storage.pack(kind, FORMAT_VERSION, arrays))


def write_validation(folder: Path, validation: Any) -> None:
    """A controller's, if it has one of ours."""
    if isinstance(validation, Validation):
        arrays = {key: getattr(validation, key) for key in _VALIDATION_KEYS}
        write_arrays(folder / "validation.npz", "validation", arrays)


def _write_json(path: Path, values: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **values}, indent=1, allow_nan=False)
    storage.write_atomic(path, text)


def _read_json(path: Path, keys: set[str]) -> dict[str, Any]:
    try:
        values = dict(json.loads(path.read_bytes()))
    except OSError as error:
        raise FormatError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, TypeError):
        raise FormatError(f"{path}: is truncated or damaged") from None
    storage.check_version(path, values.get("format_version"), FORMAT_VERSION)
    if missing := keys - values.keys():
        raise FormatError(f"{path}: lacks '{min(missing)}'")
    return values


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    _write_json(folder / "metrics.json", metrics)


def violations_by_step(episodes: Iterable[dict[str, Any]]) -> Counter[int]:
    """How many of the episodes in some metrics violate at each step."""
    return Counter(step for episode in episodes for step in episode["violating_steps"])


def holds_results(folder: Path) -> bool:
    names = ("metrics.json", "suite.json", "results.csv", episode_name(0))
    return any((folder / name).exists() for name in names)


@dataclass(frozen=True)
class Record:
    """One finished job."""

    folder: Path
    config: dict[str, Any]
    metrics: dict[str, Any]

    @property
    def error(self) -> str | None:
        return self.metrics["error"]

    @property
    def name(self) -> str:
        seed = f", seed {self.config['seed']}" if "algo" in self.config else ""
        return f"{self.metrics['scenario']}: {self.metrics['label']}{seed}"

    def arrays(self) -> Iterator[dict[str, np.ndarray]]:
        """Its episodes, one at a time."""
        for index in range(len(self.metrics["episodes"])):
            yield storage.unpack(self.folder / episode_name(index), "episode", FORMAT_VERSION)[1]

    def scene(self) -> dict[str, np.ndarray]:
        return storage.unpack(self.folder / "scene.npz", "scene", FORMAT_VERSION)[1]

    def validation(self) -> dict[str, np.ndarray] | None:
        """The learned model's held-out errors and coverage, if the run has them."""
        if not (path := self.folder / "validation.npz").exists():
            return None
        arrays = storage.unpack(path, "validation", FORMAT_VERSION)[1]
        shape = (*np.shape(arrays.get("error", ())), 1, 1)[:2]
        return storage.checked(arrays, dict.fromkeys(_VALIDATION_KEYS, shape), path)


def read(folder: Path) -> Record:
    path = folder / "metrics.json"
    metrics = _read_json(
        path, {"scenario", "label", "error", "episodes", "parallel", "versions", "machine"}
    )
    listed = metrics["episodes"]
    if not (
        isinstance(listed, list)
        and all(isinstance(e, dict) and e.keys() >= _EPISODE_KEYS for e in listed)
    ):
        raise FormatError(f"{path}: its episodes are incomplete")
    try:
        config = read_yaml(folder / "config.yaml")
    except ConfigError as error:
        raise FormatError(str(error)) from None
    if (
        "study" not in config
        and not {"algo", "task", "seed", "episodes", "task_config", "algo_config"} <= config.keys()
    ):
        raise FormatError(f"{folder / 'config.yaml'}: is no resolved config")
    return Record(folder, config, metrics)


def write_manifest(folder: Path, title: str, runs: Sequence[Path]) -> None:
    """List the runs of the latest suite. Runs of earlier configs stay where they are."""
    listed = [run.relative_to(folder).as_posix() for run in runs]
    _write_json(folder / "suite.json", {"title": title, "runs": listed})


def find(folder: Path) -> tuple[str, list[Record]]:
    """A title, and the results that a folder holds: its suite's, or else all that lie under it."""
    if (folder / "suite.json").exists():
        manifest = _read_json(folder / "suite.json", {"title", "runs"})
        runs = [folder / str(run) for run in manifest["runs"]]
        if not all(run.resolve().is_relative_to(folder.resolve()) for run in runs):
            raise FormatError(f"{folder / 'suite.json'}: lists a run outside its folder")
        return str(manifest["title"]), [read(run) for run in runs]
    paths = sorted(folder.rglob("metrics.json"))
    runs = [
        p.parent
        for p in paths
        if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    ]
    if not runs:
        raise FormatError(
            f"{folder}: holds no results" if folder.is_dir() else f"{folder}: no such folder"
        )
    return folder.resolve().name, [read(run) for run in runs]
