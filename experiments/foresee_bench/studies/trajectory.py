"""The unicycle study: open-loop plans under each chance constraint, checked by sampling."""

from pathlib import Path
from statistics import NormalDist
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from foresee_agent import Plan, Planner
from foresee_agent.internal import Integer, Section, write_atomic
from foresee_bench import drawing, progress
from foresee_bench.scenes import scene
from foresee_bench.studies.common import Table, median_seconds, table
from foresee_envs import Unicycle

CASES: dict[str, dict[str, Any]] = {
    "case 1: in expectation": {"chance": "expectation"},
    "case 2: less 2 sd": {"risk": NormalDist().cdf(-2)},
}


class Settings(Section):
    samples: Annotated[Integer, Field(ge=10, le=2_000_000)] = 50_000


class Check(NamedTuple):
    cost: float
    safe: np.ndarray  # the share of samples, at each step
    mean: np.ndarray  # of the position
    cov: np.ndarray


def check(env: Unicycle, inputs: np.ndarray, samples: int) -> Check:
    """Fly the inputs many times on the env's own distribution."""
    s, rng, problem = env.settings, np.random.default_rng(0), env.problem()
    x, cost, safe, means, covs = np.tile(s.init_state, (samples, 1)), 0.0, [], [], []
    for u in inputs:
        x = env.sample(rng, x, u)
        cost += (np.mean((x - problem.reference) ** 2 @ np.diag(problem.Q)) + u @ problem.R @ u) / 2
        safe.append(
            np.mean(np.linalg.norm(x[:, :2] - s.obstacle_centre, axis=1) >= s.obstacle_radius)
        )
        means.append(x[:, :2].mean(axis=0))
        covs.append(np.cov(x[:, :2].T))
    return Check(float(cost), np.array(safe), np.array(means), np.array(covs))


def spread_ratio(plan: Plan, checked: Check) -> np.ndarray:
    """Predicted over sampled standard deviation, for each step and coordinate of the position."""
    return np.sqrt(
        np.diagonal(plan.cov[1:, :2, :2], axis1=1, axis2=2)
        / np.diagonal(checked.cov, axis1=1, axis2=2)
    )


def conduct(settings: Settings, folder: Path) -> list[Table]:
    env, rows, results = Unicycle(), [], {}
    start = env.settings.init_state
    for name, options in CASES.items():
        progress.doing(f"compiling and solving {name}")
        planner = Planner(env.problem(), env.steps, **options)
        plan = planner.solve(start)
        checked = check(env, plan.inputs, settings.samples)
        results[name], ratio = (plan, checked), spread_ratio(plan, checked)
        rows.append(
            {
                "plan": name,
                "status": str(plan.status),
                "predicted cost": plan.cost,
                "sampled cost": checked.cost,
                "lowest safe share": checked.safe.min(),
                "least spread ratio": ratio.min(),
                "greatest spread ratio": ratio.max(),
                "solve s": median_seconds(lambda planner=planner: planner.solve(start), 3),  # type: ignore[misc]
            }
        )
    with drawing.styled():
        write_atomic(folder / "plans.png", _figure(env, results))
    note = f"Checked on {settings.samples:,} samples. "
    note += "A spread ratio is predicted over sampled standard deviation."
    return [table("unicycle: open-loop plans", rows, note)]


def _figure(env: Unicycle, results: dict[str, tuple[Plan, Check]]) -> bytes:
    figure, (*maps, shares) = drawing.panels(len(results) + 1, 3, (3.6, 3.2))
    for axes, (name, (plan, checked)) in zip(maps, results.items(), strict=True):
        drawing.forbid(axes, scene(env.problem(), env.position, plan.mean))
        for k in range(3, len(checked.mean), 4):
            sampled = drawing.ellipse(checked.mean[k], checked.cov[k], color="C0", alpha=0.25, lw=0)
            predicted = drawing.ellipse(
                plan.mean[k + 1], plan.cov[k + 1, :2, :2], ec="C1", fill=False
            )
            axes.add_patch(sampled)
            axes.add_patch(predicted)
        axes.plot(*plan.mean[:, :2].T, color="black", lw=1)
        axes.plot(*env.settings.goal, "*", color="tab:green", ms=9)
        axes.set(title=name, xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.legend([sampled, predicted], ["sampled 95%", "predicted 95%"], loc="upper left")
        shares.plot(
            np.arange(1, len(checked.safe) + 1),
            checked.safe,
            label=name,
            color=f"C{2 + len(shares.lines)}",
        )
    shares.axhline(0.95, color="black", lw=0.6, ls=":")
    shares.set(xlabel="step", ylabel="share of safe samples", ylim=(0, 1.02))
    shares.legend(loc="lower left")
    return drawing.png(figure)
