"""`foresee tune`: the search for an algorithm's weights, in which each try is a stored run."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from foresee_agent import ConfigError
from foresee_agent.internal import Try, WeightSearch, dump_yaml, vector, weights, write_atomic
from foresee_bench import algorithms, records, suites
from foresee_bench.host_algorithms import HostAlgorithm
from foresee_bench.plants import Plant
from foresee_bench.runner import Job

TRIES = ".tries"  # hidden from `foresee report`, since their episodes are not kept
_HEADER = "# Written by foresee tune."
Complete = Callable[[Sequence[Job]], list[Path]]


class Tuned:
    """The search for one resolved config."""

    def __init__(self, config: dict[str, Any], metric: str, tries: int, folder: Path) -> None:
        self._config, self._metric, self.name = config, metric, config["algo"]
        self._start = _weights_of(config)
        self.search = WeightSearch(weights.count(list(self._start.values())), tries, config["seed"])
        self.file = folder / f"{records.slug(self.name)}-{metric}.yaml"
        if self.file.exists() and not self.file.read_bytes().startswith(_HEADER.encode()):
            raise ConfigError(f"'{self.file}' is not from this command; move it", "--output_dir")
        self._violations: dict[int, int] = {}  # of the start, for each seed
        self.found = False  # whether any try has a score
        self.trouble: str | None = None  # why the first try that failed did so

    def run(self, complete: Complete) -> None:
        """Write the best weights, even if the search is interrupted."""
        try:
            self.search.run(lambda batch: self._scores(batch, complete))
        finally:
            if self.found:
                text = dump_yaml({"algo_config": self._keys(self.search.best)})
                write_atomic(self.file, f"{_HEADER} {self.summary()}.\n{text}")

    def summary(self) -> str:
        s = self.search
        where = ", on fresh seeds" * s.confirmed
        return f"{self._metric} {s.before:.4g} to {s.after:.4g} in {s.tries} tries{where}"

    def _keys(self, decades: np.ndarray) -> dict[str, list[float]]:
        changed = weights.multiplied(list(self._start.values()), decades)
        digits = 3 if decades.any() else 17  # the file then has the very weights that were tried
        rounded = ([float(f"{w:.{digits}g}") for w in np.diag(weight)] for weight in changed)
        return dict(zip(self._start, rounded, strict=True))

    def _scores(self, batch: list[Try], complete: Complete) -> list[float]:
        config, source = self._config, suites.sources_digest(self._config)
        jobs = []
        for i, attempt in enumerate(batch, self.search.tries + 1):
            changed = {"algo_config": config["algo_config"] | self._keys(attempt.decades)}
            changed["seed"] = weights.episode_seed(config["seed"], attempt)
            jobs.append(Job(config | changed, self.name, f"try {i}", source=source))
        runs = [records.read(path) for path in complete(jobs)]
        for attempt, run in zip(batch, runs, strict=True):
            for path in run.folder.glob("*.npz"):
                path.unlink()
            if not attempt.decades.any() and not _failure(run):
                self._violations[attempt.seed] = _violations(run)
        return [self._score(attempt, run) for attempt, run in zip(batch, runs, strict=True)]

    def _score(self, attempt: Try, run: records.Record) -> float:
        """Safety comes first: a try fails if it breaks the risk, and more often than the start did."""
        episodes, failure = run.metrics["episodes"], _failure(run)
        if not failure and any(episode[self._metric] is None for episode in episodes):
            failure = f"the task gives no {self._metric}"
        if failure:
            self.trouble = self.trouble or failure
            return np.inf
        steps = records.violations_by_step(episodes)
        broken = max(steps.values(), default=0) > (run.metrics["risk"] or 0.0) * len(episodes)
        if broken and _violations(run) > self._violations.get(attempt.seed, np.inf):
            return np.inf
        self.found = True
        return float(np.mean([episode[self._metric] for episode in episodes]))


def _failure(run: records.Record) -> str | None:
    return run.error or next(filter(None, (e["failure"] for e in run.metrics["episodes"])), None)


def _violations(run: records.Record) -> int:
    return sum(episode["violations"] for episode in run.metrics["episodes"])


def _weights_of(config: dict[str, Any]) -> dict[str, np.ndarray]:
    """The two keys that weigh the states and the inputs, with their matrices."""
    own, name = config["algo_config"], config["algo"]
    keys = ("q_lqr", "r_lqr") if "q_lqr" in own else ("q_mpc", "r_mpc")
    if isinstance(algorithms.find(name), HostAlgorithm) and keys[0] not in own:
        raise ConfigError(f"'{name}' has no weights of a cost to tune", "algo")
    plant = Plant(config["task"], config["task_config"])
    problem = algorithms.problem_of(own, plant, config["seed"])
    plant.close()
    start = {}
    for key, weight in zip(keys, (problem.Q, problem.R), strict=True):
        if own.get(key) is not None:
            weight = np.diag(vector(own[key], len(weight), key))
        if (weight != np.diag(np.diag(weight))).any():
            raise ConfigError(
                f"{key} holds only a diagonal, and the task's weights have more; use tune_weights"
            )
        start[key] = weight
    return start
