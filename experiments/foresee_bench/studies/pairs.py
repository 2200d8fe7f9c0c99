"""What a feature costs or saves: pairs of agents that differ in it alone, interleaved in one process."""

import functools
import os
import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import casadi as ca
import numpy as np

from foresee_agent import Agent, Constraint, Problem, discretise
from foresee_bench import progress
from foresee_bench.studies.common import Table, table

_RATE = 100  # steps in a second
_STEPS = 400
_NOISE = np.array([0, 0.005, 0, 0.005])  # of the cart-pole's speeds, in a step
_LEAN = 0.15  # radians, the most that the pole may


class _Side(NamedTuple):
    agent: Agent
    reads: bool = False  # whether the report is read in each step


def _rates(x: Any, u: Any, gain: Any = 1.0) -> Any:
    sin, cos = ca.sin(x[2]), ca.cos(x[2])
    push = (gain * u[0] + 0.05 * x[3] ** 2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - cos**2 / 11))
    return ca.vertcat(x[1], push - turn * cos / 22, x[3], turn)


def _cart_pole(constants: int = 0, constraints: Any = None) -> Problem:
    """With `constants`, the motor's gain is their sum, and only the first is uncertain."""
    x, u, c = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("c", constants)
    terms: dict[str, Any] = {}
    rates = ca.Function("rates", [x, u], [_rates(x, u)])
    if constants:
        rates = ca.Function(
            "rates", [x, u, c], [_rates(x, u, ca.sum1(c))], ["x", "u", "constants"], ["y"]
        )
        terms = {"constants": np.eye(constants)[0], "constants_cov": 0.01 * np.eye(constants)[0]}
    return Problem(
        discretise(rates, 1 / _RATE), dt=1 / _RATE, reference=np.zeros(4), Q=[10, 0.1, 1, 0.1], R=0.01,
        input_bounds=([-10], [10]), process_cov=_NOISE**2, **terms,
        constraints=constraints or [Constraint.linear([0, 0, 1, 0], -_LEAN, _LEAN)],
    )  # fmt: skip


def _pairs() -> Iterator[tuple[str, _Side, _Side]]:
    plain, usual = _cart_pole(), functools.partial(Agent, horizon=20)
    long = _Side(Agent(plain, horizon=200))
    yield "stride 10 and horizon 20, against horizon 200", _Side(usual(plain, stride=10)), long
    yield (
        "tune_every auto at horizon 200",
        _Side(Agent(plain, horizon=200, tune_every="auto")),
        long,
    )
    yield "reading the report", _Side(usual(plain), reads=True), _Side(usual(plain))
    many, few = (_Side(usual(_cart_pole(count))) for count in (25, 2))
    yield "25 constants against 2, with one uncertain", many, few


def _episode(side: _Side, seed: int) -> tuple[float, ...]:
    """The cost, the steps beyond the limit, the mean step, and the mean and the longest later one."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    plant = ca.simpleRK(ca.Function("rates", [x, u], [_rates(x, u)]), 1, 4)
    agent, rng, x = side.agent, np.random.default_rng(seed), np.array([-1, 0, 0.1, 0])
    cost, beyond, seconds = 0.0, 0, []
    agent.reset()
    for _ in range(_STEPS):
        began = time.perf_counter()
        u = agent.select_action(x)
        _ = side.reads and agent.report
        seconds.append(time.perf_counter() - began)
        x = plant(x, u, 1 / _RATE).full().ravel() + _NOISE * rng.standard_normal(4)
        cost += (x @ agent.problem.Q @ x + u @ agent.problem.R @ u) / 2
        beyond += abs(x[2]) > _LEAN
    return cost, beyond, float(np.mean(seconds)), float(np.mean(seconds[1:])), max(seconds[1:])


def _start_up(count: int) -> float:
    """With an empty cache, for so many constraints of one form."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, FORESEE_CACHE_DIR=cache),
    ):
        began = time.perf_counter()
        discs = [
            Constraint(lambda x, at=2.0 + k: (x[0] - at) ** 2 + x[2] ** 2 - 0.1)
            for k in range(count)
        ]
        Agent(_cart_pole(constraints=discs)).reset()
        return time.perf_counter() - began


def compare(rounds: int) -> Table:
    rows: list[dict[str, Any]] = []
    for name, *sides in _pairs():
        progress.doing(f"growth: {name}")
        runs = np.array([[_episode(side, seed) for side in sides] for seed in range(rounds)])
        (cost, _, mean, later, _), (_, beyond, *_) = runs.mean(axis=0).T, runs.sum(axis=0).T
        worst = np.median(runs[..., -1], axis=0)
        ratios = {
            "× time": mean,
            "× later steps": later,
            "× worst later step": worst,
            "× cost": cost,
        }
        rows.append({"pair": name} | {key: a / b for key, (a, b) in ratios.items()})
        rows[-1]["violating steps"] = f"{beyond[0]:.0f} and {beyond[1]:.0f}"
    progress.doing("growth: compiling for many constraints")
    rows.append(
        {"pair": "start-up with 100 constraints against 1", "× time": _start_up(100) / _start_up(1)}
    )
    note = f"A cart-pole at {_RATE} Hz under noise, whose pole may lean by {_LEAN}, over {rounds} episodes"
    note += f" of {_STEPS} steps."
    return table("what a feature costs or saves", rows, note)
