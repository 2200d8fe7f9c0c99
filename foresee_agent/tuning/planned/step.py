"""One control step, as a pure function of arrays of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose
from foresee_agent.tuning.planned.forecast import feasible, margins, reported
from foresee_agent.tuning.planned.merit import repeated_risk
from foresee_agent.tuning.planned.search import WARM, Search, opening, restart_timing, turn
from foresee_agent.tuning.planned.system import Present, Situation, System, situate
from foresee_agent.tuning.planned.terminal import faded, tightened
from foresee_agent.tuning.planned.warm_start import WarmStart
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


def step(system: System, warm: WarmStart, present: Present) -> tuple[WarmStart, Array, Findings]:
    """The new memory, the action, and what is expected of it."""
    now, warm = begin(system, warm, present)
    search = jax.lax.while_loop(
        lambda s: s.progress.going, lambda s: turn(system, now, warm, s), opening(system, warm)
    )
    return _finish(system, now, warm, search)


def one_turn(
    system: System, warm: WarmStart, present: Present, search: Search
) -> tuple[WarmStart, Array, Findings, Search, Array]:
    """`step` for a caller with a deadline: its results if it stopped after one more turn, the search
    to pass to the next, and whether there is a next. A search of zeros starts the step."""
    now, warm = begin(system, warm, present)
    search = turn(system, now, warm, choose(search.progress.going, search, opening(system, warm)))
    return *_finish(system, now, warm, search), search, search.progress.going


def begin(system: System, warm: WarmStart, present: Present) -> tuple[Situation, WarmStart]:
    """What lies ahead, and the warm start."""
    final = jnp.where(warm.begun == 0, present.state, warm.final)
    now = faded(system, situate(system, present), final)
    now = tightened(system, now, system.beta * jnp.tile(warm.spread, 2), warm.move[: system.n])
    return now, warm.shifted()


def _finish(
    system: System, now: Situation, warm: WarmStart, s: Search
) -> tuple[WarmStart, Array, Findings]:
    at, p = s.best.forecast, s.progress
    safe = feasible(system, at)
    # Only a feasible step sets the episode's scales, so that one wild observation does not.
    scales = s.best.move, at.sd[-1], jnp.maximum(warm.peak_cost, at.size)
    scales = choose(safe, scales, (warm.move, warm.spread, warm.peak_cost))
    damping = jnp.where(p.start > WARM, 0.0, p.damping)
    plan = at.schedule, at.mean[-1], s.best.duals, s.best.widths
    timing = restart_timing(system.options, warm, p)
    found = WarmStart(*plan, *scales, at.size, damping, *timing, jnp.ones(()))
    # If the forecast failed, the last good plan goes on, with its feedback.
    warm = choose(jnp.isfinite(at.cost), found, warm)
    kept = reported(margins(system, at))
    path = kept, at.mean, at.cov, at.sd, kept - repeated_risk(system, at) * jnp.tile(at.sd, 2)
    return (
        warm,
        warm.action(system, now),
        Findings(safe & p.credible, p.solved, p.iterations, at.cost, *path),
    )
