"""Where a native step's time goes, from programs that each stop at one more of its stages."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent import Agent
from foresee_agent.backends.packed import Packed
from foresee_agent.tuning.planned.backward import backward
from foresee_agent.tuning.planned.direction import Options, Point, direction
from foresee_agent.tuning.planned.forecast import forecast
from foresee_agent.tuning.planned.memory import Memory
from foresee_agent.tuning.planned.slopes import sites
from foresee_agent.tuning.planned.step import begin, step
from foresee_agent.tuning.planned.system import Present, System

_REPEATS = 30
_PARTS = (
    "the call into C",
    "forecasting the last plan",
    "slopes and the backward pass",
    "the QP",
    "forecasting the new plan, and judging it",
    "the rest of select_action",
)


def _until(stages: int, system: System, memory: Memory, present: Present) -> Any:
    """A number that depends on the work so far, so that none of it is left out."""
    found: Any = present.step
    now, last = begin(system, memory, present)
    at, no, yes = forecast(system, now, last.schedule), jnp.array(False), jnp.array(True)
    if stages == 1:
        found = at
    elif stages == 2:
        found = at, backward(system, now, at, sites(now, at, last.probe), last.duals, no, yes)
    elif stages == 3:
        options = Options(no, yes, last.damping, jnp.array(jnp.inf), jnp.zeros(()))
        found = at, direction(system, now, Point(at, last.duals, last.probe), options)
    elif stages == 4:
        found = step(system, memory, present)
    return sum(jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(found) if leaf.size)


def _seconds(call: Any) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def profile(agent: Agent, states: np.ndarray) -> list[dict[str, Any]]:
    """The median over an episode's later steps of each one's least time, with warm caches."""
    pilot: Any = agent._pilot
    system, _, blank = pilot.onboard()
    table = np.zeros((system.horizon + 1, 0))
    example = Present(states[0], np.zeros(()), np.zeros(()), table)  # type: ignore[arg-type]
    programs = [
        Packed(functools.partial(_until, k), system, [blank, example], [np.zeros(())], "native")
        for k in range(len(_PARTS) - 1)
    ]
    seconds = np.zeros((_REPEATS, len(states), len(_PARTS)))
    for times in seconds:
        agent.reset()
        for k, x in enumerate(states):
            calls = [functools.partial(program, pilot._memory, x, k, k) for program in programs]
            times[k] = [*map(_seconds, [*calls, functools.partial(agent.select_action, x)])]
    totals = np.median(seconds.min(axis=0)[1:], axis=0)
    return [
        {"part": name, "µs": 1e6 * part, "share": part / totals[-1]}
        for name, part in zip(_PARTS, np.diff(totals, prepend=0.0), strict=True)
    ]
