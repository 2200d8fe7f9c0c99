"""The growth study: the control step at ten times the usual sizes."""

import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
import numpy as np
from pydantic import Field

from foresee_agent import Agent, Constraint, GaussianProcess, Problem, Transitions, collect
from foresee_agent.config.schema import Integer, Section
from foresee_bench.studies.common import Table, table
from foresee_envs import PlanarQuadrotor

Sizes = list[Annotated[Integer, Field(ge=1, le=5000)]]
_STEPS = 30


class Settings(Section):
    horizons: Sizes = [10, 30, 100]
    samples: Sizes = [150, 1500]
    # Of the geometric policy at horizon 30, with 6 gains and 2 inputs.
    knots: list[Annotated[Integer, Field(ge=0, le=30)]] = [0, 7, 27]
    masses: Sizes = [1, 3, 6, 12]  # two states each
    rounds: Annotated[Integer, Field(ge=1, le=1000)] = 5


class _Chain(eqx.Module):
    """Masses joined by springs, with a force on the first."""

    matrix: np.ndarray

    def __init__(self, masses: int, stiffness: float, dt: float = 0.1) -> None:
        springs = stiffness * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses))
        velocity = np.hstack([dt * springs, 0.98 * np.eye(masses), dt * np.eye(masses, 1)])
        self.matrix = np.vstack([np.eye(masses, 2 * masses + 1) + dt * velocity, velocity])

    def __call__(self, x: Any, u: Any) -> Any:
        return self.matrix[:, :-1] @ x + self.matrix[:, -1:] @ u


def _chain(masses: int) -> tuple[Agent, np.ndarray, Any]:
    n, plant, rng = 2 * masses, _Chain(masses, 2.0), np.random.default_rng(0)
    problem = Problem(
        _Chain(masses, 3.0), dt=0.1, reference=np.zeros(n), input_bounds=([-3.0], [3.0]), R=0.1,
        constraints=[Constraint.linear(np.eye(1, n), lower=-0.1)],
    )  # fmt: skip
    x, u = rng.normal(size=(150, n)), rng.normal(size=(150, 1))
    agent = Agent(problem)
    agent.learn(Transitions(x, u, plant(x.T, u.T).T + 1e-3 * rng.normal(size=x.shape)))
    return agent, np.eye(n)[0], plant


def _times(agent: Agent, x: np.ndarray, advance: Any) -> list[float]:
    agent.reset()
    times = []
    for _ in range(_STEPS):
        began = time.perf_counter()
        u = agent.select_action(x)
        times.append(time.perf_counter() - began)
        x = advance(x, u)
    return times


def conduct(settings: Settings, folder: Path) -> list[Table]:
    with closing(PlanarQuadrotor()) as env:
        problem = env.problem(env.defaults()["algo_config"]["prior_info"]["prior_prop"])
        gps = {
            size: GaussianProcess.fit(problem, collect(env, problem, size))
            for size in {150, *settings.samples}
        }
        cases: list[tuple[str, int, Agent, Any]] = []
        cases += [
            ("horizon", h, Agent(problem, model=gps[150], horizon=h), None)
            for h in settings.horizons
        ]
        cases += [
            ("training points", size, Agent(problem, model=gps[size]), None)
            for size in settings.samples
        ]
        for agent in (Agent(problem, model=gps[150], horizon=30, knots=k) for k in settings.knots):
            cases.append(("parameters (geometric policy)", len(agent.parameter_names), agent, None))
        for agent, *chain in map(_chain, settings.masses):
            cases.append(("states (a chain of masses)", agent.problem.n, agent, chain))
        times: list[list[float]] = [[] for _ in cases]
        for _ in range(settings.rounds):
            for (_, _, agent, chain), found in zip(cases, times, strict=True):
                found += _times(agent, *(chain or (env.reset()[0], lambda x, u: env.step(u)[0])))
    rows, smallest = [], {}  # type: ignore[var-annotated]
    for (name, size, _, _), found in zip(cases, times, strict=True):
        mean = float(np.mean(found))
        ratio = mean / smallest.setdefault(name, mean)
        rows.append(
            {
                "what grows": name,
                "size": size,
                "mean ms": 1e3 * mean,
                "× smallest": ratio,
                "median ms": 1e3 * np.median(found),
            }
        )
    return [
        table(
            "growth of foresee's step",
            rows,
            f"{settings.rounds} interleaved episodes of {_STEPS} steps each.",
        )
    ]
