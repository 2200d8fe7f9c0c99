"""The growth study: the control step at ten times the usual sizes."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import equinox as eqx
import numpy as np
from pydantic import Field

from foresee_agent import Agent, Constraint, GaussianProcess, Problem, Transitions, collect
from foresee_agent.internal import Integer, Section
from foresee_bench import progress
from foresee_bench.studies import pairs
from foresee_bench.studies.common import Table, median_seconds, table
from foresee_envs import PlanarQuadrotor

Sizes = list[Annotated[Integer, Field(ge=1, le=5000)]]
_STEPS = 30


class Settings(Section):
    horizons: Sizes = [10, 25, 50, 100]
    samples: Sizes = [150, 1500]
    # Of the geometric policy at horizon 30, with 6 gains and 2 inputs.
    knots: list[Annotated[Integer, Field(ge=0, le=30)]] = [0, 7, 27]
    masses: Sizes = [1, 3, 6, 12]  # two states each
    obstacles: Sizes = []
    moving: bool = False  # whether to time a problem in which one thing changes at every step
    pairs: bool = False  # whether to add the table of what a feature costs or saves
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


class _Case(NamedTuple):
    grows: str
    size: int
    agent: Agent
    start: Callable[[], np.ndarray]
    advance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    info: Callable[[int], Any] = lambda step: None


def _puck(x: Any, u: Any, constants: Any = 0.0) -> Any:
    """A mass in the plane, under a force and a load."""
    return np.kron([[1, 0.1], [0, 1]], np.eye(2)) @ x + np.kron([[0.005], [0.1]], np.eye(2)) @ (
        u - constants
    )


def _puck_case(grows: str, size: int, info: Any = lambda step: None, **terms: Any) -> _Case:
    given: dict[str, Any] = {
        "Q": [1, 1, 0.1, 0.1],
        "R": 0.1,
        "input_bounds": ([-2, -2], [2, 2]),
        "constants": [0, 0],
    }
    agent = Agent(Problem(_puck, dt=0.1, reference=[4, 0, 0, 0], **given, **terms))
    return _Case(grows, size, agent, lambda: np.zeros(4), _puck, info)


def _among_obstacles(count: int) -> _Case:
    """One disc is in the way, and the others line it."""
    k = np.arange(count)
    centres = np.c_[2 + 0.3 * (k // 2) * (-1) ** (k // 2), np.where(k, 1.5 * (-1) ** k, 0.2)]
    discs = Constraint(lambda x: ((x[:2] - centres) ** 2).sum(axis=1) - 0.4**2)
    return _puck_case("obstacles", count, constraints=[discs])


def _moving() -> Iterator[_Case]:
    """The size is 0 where the thing stays as it is, and 1 where it moves."""
    fixed = [Constraint(lambda x: 2 - x[0])]
    path = [4, 0, 0, 0.1] + 0.01 * np.arange(_STEPS + 21)[:, None] * np.eye(4)[1]
    moves: dict[str, dict[str, Any]] = {
        "a constraint moves": {"constraints": [Constraint(lambda x, t: 2 + 0.01 * t - x[0])]},
        "a constant changes": {"info": lambda k: {"constants": [1e-3 * k, 0]}},
        "the reference rolls": {"info": lambda k: {"reference": path[k : k + 21]}},
    }
    for name, change in moves.items():
        yield _puck_case(name, 0, constraints=fixed)
        yield _puck_case(name, 1, **{"constraints": fixed} | change)


def _chain(masses: int) -> _Case:
    n, plant, rng = 2 * masses, _Chain(masses, 2.0), np.random.default_rng(0)
    problem = Problem(
        _Chain(masses, 3.0), dt=0.1, reference=np.zeros(n), input_bounds=([-3.0], [3.0]), R=0.1,
        constraints=[Constraint.linear(np.eye(1, n), lower=-0.1)],
    )  # fmt: skip
    x, u = rng.normal(size=(150, n)), rng.normal(size=(150, 1))
    agent = Agent(problem)
    agent.learn(Transitions(x, u, plant(x.T, u.T).T + 1e-3 * rng.normal(size=x.shape)))
    return _Case("states (a chain of masses)", n, agent, lambda: np.eye(n)[0], plant)


def _cases(settings: Settings, env: PlanarQuadrotor) -> Iterator[_Case]:
    problem = env.problem(env.defaults()["algo_config"]["prior_info"]["prior_prop"])
    gps = {
        size: GaussianProcess.fit(problem, collect(env, problem, size))
        for size in sorted({150, *settings.samples})
    }
    plant = (lambda: env.reset()[0]), (lambda x, u: env.step(u)[0])
    for horizon in sorted(set(settings.horizons)):
        yield _Case("horizon", horizon, Agent(problem, model=gps[150], horizon=horizon), *plant)
    for size in sorted(set(settings.samples)):
        yield _Case("training points", size, Agent(problem, model=gps[size]), *plant)
    for knots in sorted(set(settings.knots)):
        agent = Agent(problem, model=gps[150], horizon=30, knots=knots)
        yield _Case("parameters (geometric policy)", len(agent.parameter_names), agent, *plant)
    yield from map(_chain, sorted(set(settings.masses)))
    yield from map(_among_obstacles, sorted(set(settings.obstacles)))
    yield from _moving() if settings.moving else ()


def _episode(case: _Case) -> list[tuple[float, int]]:
    """Each step's seconds and iterations."""
    case.agent.reset()
    x, steps = case.start(), []
    for info in map(case.info, range(_STEPS)):
        began = time.perf_counter()
        u = case.agent.select_action(x, info)
        seconds, report = time.perf_counter() - began, case.agent.report
        assert report is not None
        steps.append((seconds, report.iterations))
        x = case.advance(x, u)
    return steps


def conduct(settings: Settings, folder: Path) -> list[Table]:
    with closing(PlanarQuadrotor()) as env:
        cases = list(_cases(settings, env))
        builds = []
        for case in cases:
            progress.doing(f"growth: compiling for {case.grows} {case.size}")
            builds.append(median_seconds(case.agent.reset, repeats=1))
        progress.doing("growth: running")
        rounds = [[_episode(case) for case in cases] for _ in range(settings.rounds)]
    rows: list[dict[str, Any]] = []
    for case, build, *episodes in zip(cases, builds, *rounds, strict=True):
        ms, iterations = 1e3 * np.array(episodes)[..., 0], np.array(episodes)[..., 1]
        smaller = [row for row in rows if row["what grows"] == case.grows]
        median, power = float(np.median(ms)), math.nan
        if smaller and case.size > smaller[-1]["size"] > 0:
            power = math.log(median / smaller[-1]["median ms"], case.size / smaller[-1]["size"])
        rows.append(
            {
                "what grows": case.grows,
                "size": case.size,
                "mean ms": ms.mean(),
                "× smallest": ms.mean() / smaller[0]["mean ms"] if smaller else 1.0,
                "median ms": median,
                "power": power,
                "first ms": np.median(ms[:, 0]),
                "iterations": iterations[:, 1:].mean(),
                "build s": round(build, 2),
            }
        )
    note = f"{settings.rounds} interleaved episodes of {_STEPS} steps each. "
    note += "'Power' is the exponent of the size that takes the median from the row before to this "
    note += "one, so 1 is linear. 'Iterations' is the mean over the steps after the first."
    more = [pairs.compare(settings.rounds)] if settings.pairs else []
    return [table("growth of foresee's step", rows, note), *more]
