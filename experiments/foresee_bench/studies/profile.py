"""Where a native step's time goes, from programs that each stop at one more of its stages."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent import Agent
from foresee_agent.internal import (
    Controller,
    Forecast,
    Inputs,
    Packed,
    Planned,
    Point,
    Request,
    State,
    backward,
    direction,
    forecast,
    pack,
)

_REPEATS = 30
_PARTS = (
    "the call into C",
    "forecasting the last plan",
    "derivatives and the backward pass",
    "the QP",
    "forecasting the new plan, and judging it",
    "the rest of select_action",
)


def _until(stages: int, c: Controller, state: State, inputs: Inputs) -> Any:
    """A number that depends on the work so far, so that none of it is left out."""
    found: Any = inputs.step
    present, no, yes = c.aim(c.estimate(state, inputs)).present, jnp.array(False), jnp.array(True)
    assert isinstance(c.tuner, Planned) and present is not None
    system, now, last = c.tuner.posed(c.lift, c.model, present, state.warm_start)
    at = forecast(system, now, last.schedule, Forecast.blank(system, last.schedule))
    point = Point(at, last.duals, last.widths, last.move)
    if stages == 1:
        found = at
    elif stages == 2:
        found = at, backward(system, now, point, no, yes)
    elif stages == 3:
        ask = Request(no, yes, last.damping, jnp.array(jnp.inf), jnp.zeros(()))
        found = at, direction(system, now, last, point, ask)
    elif stages == 4:
        found = c.step(state, inputs)
    return sum(jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(found) if leaf.size)


def _seconds(call: Any) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def profile(agent: Agent, states: np.ndarray) -> list[dict[str, Any]]:
    """The median over an episode's later steps of each one's least time, with warm caches."""
    setup = agent._setup
    programs = [
        Packed(
            functools.partial(_until, k), setup.controller, setup.blank, [np.zeros(())], "native"
        )
        for k in range(len(_PARTS) - 1)
    ]
    seconds = np.zeros((_REPEATS, len(states), len(_PARTS)))
    for times in seconds:
        agent.reset()
        for k, x in enumerate(states):
            given = pack((agent._episode.state, setup.blank[1]._replace(observation=x)))
            calls = [functools.partial(program, given) for program in programs]
            times[k] = [*map(_seconds, [*calls, functools.partial(agent.select_action, x)])]
    totals = np.median(seconds.min(axis=0)[1:], axis=0)
    return [
        {"part": name, "µs": 1e6 * part, "share": part / totals[-1]}
        for name, part in zip(_PARTS, np.diff(totals, prepend=0.0), strict=True)
    ]
