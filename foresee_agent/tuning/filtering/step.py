"""One step of the filter, as a pure function of arrays of fixed size."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, diagonal, finite
from foresee_agent.problem.stage import clocks
from foresee_agent.tuning.filtering.forecast import UNSAFE
from foresee_agent.tuning.filtering.model_error import Calibration, widened
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan, moved_on, shifted
from foresee_agent.tuning.filtering.search import Start, search
from foresee_agent.tuning.filtering.system import FilterSystem, Situation
from foresee_agent.tuning.planned.forecast import reported
from foresee_agent.tuning.result import status_number


class WarmStart(NamedTuple):
    """What one step leaves to the next. All zero before an episode's first."""

    plan: Plan
    multipliers: Array  # as in a Direction
    clearance: Array  # (2r,), the most slack that the state has had
    damping: Array
    corrected: Array  # whether the last action was
    age: Array  # the steps that have had a plan
    calibration: Calibration

    @staticmethod
    def blank(system: FilterSystem) -> "WarmStart":
        zeros: Any = np.zeros
        stages, r = system.grid.stages, len(system.lower)
        multipliers, plan = (
            zeros((stages, 4 * r + 2 * system.m)),
            Plan.blank(stages, system.n, system.m),
        )
        return WarmStart(
            plan,
            multipliers,
            zeros(2 * r),
            zeros(()),
            zeros(()),
            zeros(()),
            Calibration.blank(system.n),
        )


class Request(NamedTuple):
    state: Array
    step: Array
    constants: Array  # (N + 1, k)
    action: Array
    last_action: Array  # as it was applied


class Findings(NamedTuple):
    """What is expected of the plan that is acted on. Its cost is NaN if the model failed."""

    feasible: Array
    solved: Array
    iterations: Array
    cost: Array
    drift: Array  # (n,), as in a Forecast
    margins: Array  # (N, 2r), with the last step repeated where the plan is shorter
    sd: Array  # (N, r)
    mean: Array  # (N + 1, n)
    cov: Array  # (S + 1, n, n), as each stage begins

    @property
    def spare(self) -> Array:
        """The margins that an episode's risk is charged by."""
        return self.margins

    def status(self, xp: Any) -> Any:
        return status_number(xp.isfinite(self.cost), self.solved, self.feasible, xp)

    @staticmethod
    def blank(system: FilterSystem) -> "Findings":
        N, n, r = system.grid.steps, system.n, len(system.lower)
        shapes = (), (), n, (N, 2 * r), (N, r), (N + 1, n), (system.grid.stages + 1, n, n)
        return Findings._make([np.zeros((), bool)] * 2 + [np.zeros(shape) for shape in shapes])


def step(
    system: FilterSystem, warm: WarmStart, request: Request
) -> tuple[WarmStart, Array, Findings]:
    """The new backup, the action, and what is expected of it."""
    now, grid = _situate(system, warm, request), system.grid
    excess = _excess(system, warm, request)
    if system.calibrates:
        factor = jnp.minimum(jnp.sqrt(1 + excess.max()), OPTIONS.most_widening)
        tightening = system.tightening._replace(share=factor * system.tightening.share)
        system = dataclasses.replace(
            system, model=widened(system.model, excess), tightening=tightening
        )
    multipliers = moved_on(grid, warm.plan.phase, warm.multipliers)
    moved = shifted(system, now, warm.plan)
    s = search(system, now, Start(warm.plan, moved, multipliers, warm.damping, warm.corrected == 0))
    at, p = s.best, s.progress
    safe, sound = at.rank < UNSAFE, jnp.isfinite(at.cost)

    # If the forecast failed, the last good plan goes on, with its feedback.
    plan = choose(sound, at.plan, moved)
    first = jax.tree.map(lambda a: a[0], plan.schedule)
    action = first.act(now.state, system.bounds, system.problem.angles)
    usable = jnp.isfinite(action).all() & (sound | (warm.age > 0))
    action = jnp.where(usable, action, system.terminal.steady[system.n :])
    # Only a safe step sets the clearance, so that one wild observation does not.
    clearance = jnp.where(safe & _of_state(system), now.clearance, warm.clearance)
    corrected = 1.0 * jnp.any(action != now.asked)
    multipliers = finite(s.direction.multipliers) * (p.iterations > 0)
    expected = Calibration(excess, finite(at.mean[1]), finite(diagonal(at.cov[1])), now.step + 1)
    warm = WarmStart(plan, multipliers, clearance, p.damping, corrected, warm.age + sound, expected)

    index = np.arange(grid.steps)
    rows = jnp.minimum(index + (index >= grid.singles) * plan.phase, grid.steps - 1).astype(int)
    mean = jnp.concatenate([at.mean[:1], at.mean[rows + 1]])
    path = at.drift, reported(at.margins[rows]), at.sd[rows], mean, at.cov
    return warm, action, Findings(safe, p.solved | safe, p.iterations, at.cost, *path)


def _excess(system: FilterSystem, warm: WarmStart, request: Request) -> Array:
    last = warm.calibration
    if not system.calibrates:
        return last.excess
    change = jnp.abs(request.last_action - warm.plan.schedule.inputs[0])
    valid = (request.step == last.step) & jnp.all(change <= OPTIONS.near * system.span)
    return last.after(system.error(request.state, last.mean), valid)


def _of_state(system: FilterSystem) -> np.ndarray:
    return np.tile(system.on_state, 2)


def _situate(system: FilterSystem, warm: WarmStart, request: Request) -> Situation:
    times = clocks(request.step, system.problem.dt, request.constants)
    slack = finite(system.slack(system.state_rows(request.state, times[0])))
    clearance = jnp.where(_of_state(system), jnp.maximum(warm.clearance, slack), jnp.inf)
    asked = jnp.clip(request.action, *system.bounds)
    return Situation(request.state, request.step, times, asked, clearance, warm.age)
