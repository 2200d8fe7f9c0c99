"""One control step, as a pure function of arrays of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose
from foresee_agent.tuning.planned.forecast import feasible, margins, reported
from foresee_agent.tuning.planned.memory import Memory
from foresee_agent.tuning.planned.merit import repeated_risk
from foresee_agent.tuning.planned.search import WARM, Search, opening, restart_timing, turn
from foresee_agent.tuning.planned.system import Present, Situation, System, situate
from foresee_agent.tuning.planned.terminal import faded, tightened
from foresee_agent.tuning.result import status_number


class Findings(NamedTuple):
    """What is expected of the plan that is acted on. Its cost is NaN if the model failed."""

    feasible: Array
    solved: Array
    iterations: Array
    cost: Array
    margins: Array  # (H, 2r)
    mean: Array  # (H + 1, n)
    cov: Array  # (H + 1, n, n)
    sd: Array  # (H, r)
    spare: Array  # (H, 2r), the margins less the back-off for repeated risk

    def status(self, xp: Any) -> Any:
        return status_number(xp.isfinite(self.cost), self.solved, self.feasible, xp)

    @staticmethod
    def blank(horizon: int, n: int, rows: int) -> "Findings":
        zeros: Any = np.zeros
        truth, path = zeros((), bool), (zeros((horizon + 1, n)), zeros((horizon + 1, n, n)))
        margins, sd = zeros((horizon, 2 * rows)), zeros((horizon, rows))
        return Findings(truth, truth, zeros(()), zeros(()), margins, *path, sd, margins)


def step(system: System, memory: Memory, present: Present) -> tuple[Memory, Array, Findings]:
    """The new memory, the action, and what is expected of it."""
    now, memory = begin(system, memory, present)
    search = jax.lax.while_loop(
        lambda s: s.progress.going, lambda s: turn(system, now, memory, s), opening(system, memory)
    )
    return _finish(system, now, memory, search)


def one_turn(
    system: System, memory: Memory, present: Present, search: Search
) -> tuple[Memory, Array, Findings, Search, Array]:
    """`step` for a caller with a deadline: its results if it stopped after one more turn, the search
    to pass to the next, and whether there is a next. A search of zeros starts the step."""
    now, memory = begin(system, memory, present)
    search = turn(
        system, now, memory, choose(search.progress.going, search, opening(system, memory))
    )
    return *_finish(system, now, memory, search), search, search.progress.going


def begin(system: System, memory: Memory, present: Present) -> tuple[Situation, Memory]:
    """What lies ahead, and the warm start."""
    final = jnp.where(memory.begun == 0, present.state, memory.final)
    now = faded(system, situate(system, present), final)
    now = tightened(system, now, system.beta * jnp.tile(memory.spread, 2), memory.move[: system.n])
    return now, memory.shifted()


def _finish(
    system: System, now: Situation, memory: Memory, s: Search
) -> tuple[Memory, Array, Findings]:
    at, p = s.best.forecast, s.progress
    safe = feasible(system, at)
    # Only a feasible step sets the episode's scales, so that one wild observation does not.
    scales = s.best.move, at.sd[-1], jnp.maximum(memory.peak_cost, at.size)
    scales = choose(safe, scales, (memory.move, memory.spread, memory.peak_cost))
    damping = jnp.where(p.start > WARM, 0.0, p.damping)
    plan = at.schedule, at.mean[-1], s.best.duals, s.best.widths
    timing = restart_timing(system.options, memory, p)
    found = Memory(*plan, *scales, at.size, damping, *timing, jnp.ones(()))
    # If the forecast failed, the last good plan goes on, with its feedback.
    memory = choose(jnp.isfinite(at.cost), found, memory)
    kept = reported(margins(system, at))
    path = kept, at.mean, at.cov, at.sd, kept - repeated_risk(system, at) * jnp.tile(at.sd, 2)
    return (
        memory,
        memory.action(system, now),
        Findings(safe & p.credible, p.solved, p.iterations, at.cost, *path),
    )
