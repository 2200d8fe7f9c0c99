"""The prediction study: every method against a large Monte Carlo run, on `benchmark_2d`."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from foresee_agent import Prediction, predict
from foresee_agent.internal import Integer, Number, Section, predictor, write_atomic
from foresee_bench import progress
from foresee_bench.studies import prediction_figures
from foresee_bench.studies.common import Table, median_seconds, table
from foresee_envs import Benchmark2D

Count = Annotated[Integer, Field(ge=3, le=10_000_000)]
_STEPS, _EXPANDED = 10, 6  # expansion alone has 5^(steps + 1) points
_NAMES = {
    "ut": "EC-UT",
    "genut": "EC-GenUT",
    "gaussian_linearised": "linearised Gaussian",
    "gaussian_mean_only": "mean-only Gaussian",
    "expansion": f"expansion only ({_EXPANDED} steps)",
    "mixture": "mixture",
    "monte_carlo": "Monte Carlo",
}


class Settings(Section):
    variants: list[Literal["gaussian", "literal", "gamma"]] = ["gaussian", "literal", "gamma"]
    other_a: list[Number] = [10.0, 30.0]
    truth_samples: Count = 1_000_000
    samples: Annotated[list[Count], Field(min_length=1)] = [50, 500, 5_000, 50_000]
    budgets: Annotated[list[Count], Field(min_length=1)] = [25, 100, 500]
    repeats: Annotated[Integer, Field(ge=1, le=1000)] = 20
    name: str = ""  # so that a suite can hold the study twice

    def parts(self) -> dict[str, "Settings"]:
        return {self.name: self}


class Trial(NamedTuple):
    method: str
    points: int
    moments: np.ndarray  # (runs, steps, 4 kinds, 2 states)
    error: float
    seconds: float
    first: Prediction


def standard_moments(p: Prediction) -> np.ndarray:
    """Mean, standard deviation, skewness and kurtosis at each step after the start."""
    sd = np.sqrt(np.diagonal(p.cov[1:], axis1=1, axis2=2))
    return np.stack([p.mean[1:], sd, p.third[1:] / sd**3, p.fourth[1:] / sd**4], axis=1)


def error(moments: np.ndarray, truth: np.ndarray) -> float:
    """The root mean square of the means' and standard deviations' errors, in true deviations."""
    truth = truth[: len(moments)]
    return float(np.sqrt(np.mean(((moments - truth)[:, :2] / truth[:, 1:2]) ** 2)))


def _sampled(env: Benchmark2D, points: int, **options: Any) -> Prediction:
    progress.doing(f"{env.settings.variant}, drawing {points:,} samples")
    return predict(
        env.moments, [0, 0], 0, _STEPS, "monte_carlo", points=points, sampler=env.sample, **options
    )


def _trial(
    env: Benchmark2D, truth: np.ndarray, method: str, repeats: int = 1, **options: Any
) -> Trial:
    progress.doing(f"{env.settings.variant}, {_NAMES[method]}")
    drawn = method != "monte_carlo"
    options |= {"keep_points": True} if drawn else {"sampler": env.sample}
    run = predictor(
        env.moments, [0, 0], 0, _EXPANDED if method == "expansion" else _STEPS, method, **options
    )
    results = [run(seed) for seed in range(1, repeats + 1)]
    moments = np.array([standard_moments(result) for result in results])
    own = 1 if method.startswith("gaussian") else drawn and len(results[0].points[-1].x)  # type: ignore[index]
    mean_error = float(np.mean([error(one, truth) for one in moments]))
    return Trial(
        _NAMES[method],
        options.get("points", own),
        moments,
        mean_error,
        median_seconds(run),
        results[0],
    )


def conduct(settings: Settings, folder: Path) -> list[Table]:
    tables, s = [], settings
    for variant in s.variants:
        env = Benchmark2D(variant=variant)
        truth = standard_moments(_sampled(env, s.truth_samples))
        trials = [_trial(env, truth, method) for method in list(_NAMES)[:5]]
        trials += [_trial(env, truth, "mixture", points=count) for count in s.budgets]
        trials += [
            _trial(env, truth, "monte_carlo", s.repeats, points=count) for count in s.samples
        ]
        rows = [
            {
                "method": t.method,
                "points": t.points,
                "error": t.error,
                "skewness error": float(
                    np.sqrt(np.mean((t.moments - truth[: t.moments.shape[1]])[:, :, 2] ** 2))
                ),
                "ms": 1e3 * t.seconds,
            }
            for t in trials
        ]
        note = (
            f"Errors are against {s.truth_samples:,} samples, in true standard deviations; Monte Carlo's "
            f"are the mean of {s.repeats} runs. "
            "Times are of compiled code, with the overhead of one call."
        )
        tables.append(table(f"prediction: {variant}", rows, note))
        cloud = _sampled(env, 2000, keep_points=True)
        for name, content in prediction_figures.draw(variant, truth, cloud, trials):
            write_atomic(folder / f"{variant}-{name}.png", content)

    rows = []
    for a in s.other_a:
        env, budget, count = Benchmark2D(a=a), max(s.budgets), sorted(s.samples)[-2:][0]
        truth = standard_moments(_sampled(env, s.truth_samples))
        rows.append(
            {
                "a": a,
                f"mixture, {budget} points": _trial(env, truth, "mixture", points=budget).error,
                f"Monte Carlo, {count} samples": _trial(
                    env, truth, "monte_carlo", s.repeats, points=count
                ).error,
            }
        )
    return tables + ([table("prediction: error at other values of a", rows)] if rows else [])
