"""The figure of eight on the axes of safe-control-gym's lab: error, other speeds, time, data and noise.

Each controller is built and trained on the plain task, and is not told how the plant then differs.
The path of another speed is given as `info["reference"]`.
"""

import warnings
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from foresee_agent.internal import Integer, Positive, Section, write_atomic
from foresee_bench import config, episodes, progress, runner
from foresee_bench.baselines import compiler
from foresee_bench.plants import Plant
from foresee_bench.studies import figure_eight_figures
from foresee_bench.studies.common import Table, table

TASK = "figure_eight"
_UNCERTAIN = "beta_1", "beta_2", "alpha_1", "alpha_2", "alpha_3"  # those that the lab varies
Levels = Annotated[list[Positive], Field(min_length=1)]


class Row(Section):
    name: str
    algo: str
    algo_config: dict[str, Any] = Field(default_factory=dict)

    def resolved(self, seed: int) -> dict[str, Any]:
        given = {"algo": self.algo, "task": TASK, "seed": seed, "algo_config": self.algo_config}
        resolved = config.resolve([config.Layer(self.name, given)], False)
        if "compiled" in resolved["algo_config"] and "compiled" not in self.algo_config:
            resolved["algo_config"]["compiled"] = not compiler.trouble()  # its fastest setting
        return resolved


class Settings(Section):
    algorithms: Annotated[list[Row], Field(min_length=1)]
    seeds: Annotated[Integer, Field(ge=1, le=100)] = 5
    seconds: Levels = [9, 10, 12, 13, 14, 15]  # for the two laps
    sensor_noise: Levels = [5, 10, 20, 30, 45, 70, 100, 150, 220, 330, 500]  # times the task's
    process_noise: Levels = [5, 10, 15, 20, 30, 40, 55, 75, 100, 140]
    parameter_error: Levels = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7, 0.8]
    failing_rmse: Positive = 0.25  # m; a quarter of the figure's height


class Flight(NamedTuple):
    rmse: float  # infinite if it was lost
    second_lap: float
    violations: int
    step_seconds: float


class _Redirected:
    """A controller that is told of another path as each episode begins."""

    def __init__(self, controller: Any, reference: np.ndarray) -> None:
        self._controller, self._told = controller, {"reference": reference}
        self.reset = getattr(controller, "reset", lambda: None)

    def select_action(self, obs: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        return self._controller.select_action(
            obs, info if info["current_step"] else info | self._told
        )


def _fly(controller: Any, seed: int, plain: dict[str, Any], changes: dict[str, Any]) -> Flight:
    with closing(Plant(TASK, plain | changes)) as plant:
        if "episode_len_sec" in changes:
            controller = _Redirected(controller, plant.problem({}).reference)
        record, failure = episodes.run(plant, controller, seed)
    mse = record["mse"] + (np.inf if failure else 0.0)
    whole, second = np.sqrt([mse.mean(), mse[len(mse) // 2 :].mean()]).tolist()
    return Flight(whole, second, int(record["violation"].sum()), record["step_seconds"].mean())


def _changes(plain: dict[str, Any], sweep: str, level: float, seed: int) -> dict[str, Any]:
    if sweep == "seconds":
        return {"episode_len_sec": level}
    if sweep == "sensor_noise":
        return {"observation_std": [level * sd for sd in plain["observation_std"]]}
    if sweep == "process_noise":
        return {"force_std": level * plain["force_std"]}
    signs, true = np.random.default_rng([seed, 3]).choice([-1, 1], 5), plain["inertial_prop"]
    wrong = {
        key: true[key] * (1 + sign * level)
        for key, sign in zip(_UNCERTAIN, signs.tolist(), strict=True)
    }
    return {"inertial_prop": true | wrong}


def _measured(row: Row, s: Settings) -> tuple[dict[str, Any], figure_eight_figures.Curves]:
    """Its line of the table, and its mean error at each level of each sweep."""
    configs = [row.resolved(seed) for seed in range(s.seeds)]
    plain = configs[0]["task_config"]
    curves: figure_eight_figures.Curves = {}

    with ExitStack() as stack:
        _, controllers, tallies = zip(*(runner.prepare(c, stack) for c in configs), strict=True)
        usual = Flight(*np.transpose([_fly(c, i, plain, {}) for i, c in enumerate(controllers)]))
        for sweep in ("seconds", *figure_eight_figures.SWEEPS):
            curve = curves[sweep] = {}
            for level in sorted(getattr(s, sweep)):
                progress.doing(f"{row.name}: {sweep} of {level:g}")
                changes = (_changes(plain, sweep, level, seed) for seed in range(s.seeds))
                errors = [
                    _fly(controllers[i], i, plain, change).rmse for i, change in enumerate(changes)
                ]
                curve[level] = float(np.mean(errors))
                if curve[level] > s.failing_rmse and sweep != "seconds":
                    break
    worst = max(curves["seconds"].values())
    curves["seconds"].setdefault(plain["episode_len_sec"], float(np.mean(usual.rmse)))
    line = {
        "algorithm": row.name,
        "RMSE": np.mean(usual.rmse),
        "second lap": np.mean(usual.second_lap),
        "worst speed": worst,
        "violations": int(np.sum(usual.violations)),
        "step ms": 1e3 * np.mean(usual.step_seconds),
        "samples": int(tallies[0].get("training_steps", 0)),
    }
    for sweep, name in figure_eight_figures.SWEEPS.items():
        level, error = list(curves[sweep].items())[-1]
        line[name] = level if error > s.failing_rmse else None
    return line, curves


def conduct(settings: Settings, folder: Path) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the plant is meant to differ from the model
        lines, curves = zip(*(_measured(row, settings) for row in settings.algorithms), strict=True)
    for name, image in figure_eight_figures.draw(lines, curves, settings.failing_rmse).items():
        write_atomic(folder / f"{name}.png", image)
    note = (
        f"Means of {settings.seeds} seeds, with errors in m. The last three columns are the first level "
        f"at which a flight is lost or the mean RMSE exceeds {settings.failing_rmse:g}; none if it never "
        "does. Noise is in multiples of the task's, and each coefficient is off by that share."
    )
    return [table("The figure of eight, on the lab's axes", list(lines), note)]
