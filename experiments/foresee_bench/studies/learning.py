"""The learning study: calibration, cost against the amount of data, and what exploring risks."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field
from scipy.stats import chi2

from foresee_agent import Agent, GaussianProcess, collect
from foresee_agent.internal import Integer, Section, call, limits, registry, violating, write_atomic
from foresee_bench import config, drawing, episodes, progress, runner
from foresee_bench.studies.common import Table, table
from foresee_envs import PlanarQuadrotor, TurbulentQuadrotor

Size = Annotated[Integer, Field(ge=10, le=limits.TRAINING_POINTS)]
_LEVELS = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_VELOCITY = [1, 3]


class Settings(Section):
    calibration_samples: Size = 1000
    held_out: Size = 3000
    samples: list[Size] = [40, 100, 300]
    host_samples: list[Size] = [40, 100]  # its training grows with their cube
    exploration_seeds: Annotated[Integer, Field(ge=0, le=100)] = 3


def _predict(model: Any, x: Any, u: Any) -> Any:
    return jax.vmap(model)(x, u)[:2]


def _calibration(settings: Settings, folder: Path) -> Table:
    with closing(TurbulentQuadrotor(declare_noise=False)) as env:
        problem, gusts = env.problem(), env.settings.turbulence
        data = collect(env, problem, settings.calibration_samples)
        fresh = collect(env, problem, settings.held_out, seed=1)
    rough = gusts.strength(fresh.state.T, np.exp) > gusts.calm + gusts.peak / 4
    rows = []
    with drawing.styled():
        figure, axes = drawing.panels(2, 2, sharey=True)
        for noise in ("constant", "learned"):
            progress.doing(f"fitting {noise} noise")
            began = time.perf_counter()
            gp = GaussianProcess.fit(problem, data, noise=noise)
            row = {"noise": noise, "fit s": time.perf_counter() - began}
            mean, cov = call(_predict, gp.model(problem), fresh.state, fresh.action)
            miss, cov = (fresh.next_state - mean)[:, _VELOCITY], cov[:, _VELOCITY][:, :, _VELOCITY]
            distance = np.sum(miss * np.linalg.solve(cov, miss[..., None])[..., 0], axis=1)
            for ax, name, where in zip(
                axes, ("in the gusts", "elsewhere"), (rough, ~rough), strict=True
            ):
                covered = np.mean(distance[where, None] <= chi2.ppf(_LEVELS, 2), axis=0)
                ax.plot(_LEVELS, covered, marker=".", label=f"{noise} noise")
                ax.set(title=f"{name} ({where.sum()} transitions)", xlabel="promised coverage")
                row[name] = float(covered[_LEVELS == 0.95][0])
            rows.append(row)
        for ax in axes:
            ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, linestyle="--", zorder=0)
        axes[0].set_ylabel("realised coverage")
        axes[0].legend()
        write_atomic(folder / "calibration.png", drawing.png(figure))
    note = "The share of held-out next velocities inside the 95% ellipse, on turbulent_quadrotor."
    return table("calibration", rows, note)


def _flown(algo: str, **algo_config: Any) -> tuple[float, int]:
    """The cost of one episode, and its violating steps."""
    run = {"algo": algo, "task": "low_quadrotor", "algo_config": algo_config}
    with ExitStack() as stack:
        plant, controller, _ = runner.prepare(config.resolve([config.Layer("study", run)]), stack)
        progress.doing(f"flying {algo}")
        arrays, failure = episodes.run(plant, controller, 0)
    return np.nan if failure else float(-arrays["reward"].sum()), int(arrays["violation"].sum())


def _cost_by_samples(settings: Settings, folder: Path) -> Table:
    entrants: dict[str, tuple[str, dict[str, Any], list[int]]] = {
        "foresee": ("foresee", {}, settings.samples),
        "foresee (trend only)": ("foresee", {"gp": {"kernel": "none"}}, settings.samples),
        "cautious_mpc": ("cautious_mpc", {}, settings.samples),
        "gp_mpc": ("gp_mpc", {}, settings.host_samples if registry.available() else []),
    }
    rows: dict[int, dict[str, Any]] = {}
    with drawing.styled():
        figure, (ax,) = drawing.panels(1, 1, (5.0, 3.0))
        for (name, (algo, own, sizes)), marker in zip(entrants.items(), "osx^", strict=True):
            flown = [_flown(algo, train_samples=size, **own) for size in sizes]
            for size, (cost, violations) in zip(sizes, flown, strict=True):
                row = rows.setdefault(size, {"transitions": size, "violating steps": 0})
                row[f"{name} cost"] = cost
                row["violating steps"] += violations
            if sizes:
                ax.plot(sizes, [cost for cost, _ in flown], marker=marker, label=name)
        ax.update_datalim([(min(rows), 0.0)])
        ax.set(xscale="log", xlabel="training transitions", ylabel="cost")
        drawing.plain_log(ax.xaxis)
        ax.set_xticks(list(rows))
        ax.legend()
        write_atomic(folder / "transitions.png", drawing.png(figure))
    note = "One episode of low_quadrotor. Every algorithm has the same transitions. A failure is -."
    note += " The violating steps are those of all the algorithms together."
    return table("cost against transitions", [rows[size] for size in sorted(rows)], note)


def _exploration(settings: Settings) -> Table:
    rows = []
    with closing(PlanarQuadrotor()) as env:
        problem = env.problem(env.defaults()["algo_config"]["prior_info"]["prior_prop"])
        for name in ("collect", "Agent.learn"):
            broken, costs, violations = [], [], 0
            for seed in range(settings.exploration_seeds):
                progress.doing(f"exploring by {name}, seed {seed}")
                agent = Agent(problem, seed=seed)
                if name == "collect":
                    agent.learn(data := collect(env, problem, seed=seed))
                    broken.append(violating(problem, data).mean())
                else:
                    agent.learn(env)
                    assert agent.training is not None
                    broken.append(agent.training.violations / agent.training.steps)
                agent.reset()
                obs, cost = env.reset(seed=seed)[0], 0.0
                for _ in range(env.steps):
                    obs, reward, *_, info = env.step(agent.select_action(obs))
                    cost -= float(reward)
                    violations += int(info["constraint_violation"])
                costs.append(cost)
            share = float(np.mean(broken))
            after = {"cost after": np.mean(costs), "violating steps after": violations}
            rows.append({"explorer": name, "violating share": share, **after})
    return table("exploration", rows, "Training on the wall study, and the episode that follows.")


def conduct(settings: Settings, folder: Path) -> list[Table]:
    tables = [_calibration(settings, folder)]
    tables += [_cost_by_samples(settings, folder)] if settings.samples else []
    return tables + ([_exploration(settings)] if settings.exploration_seeds else [])
