"""The tuner of the safety filter: from a warm start to the next one, and to an action."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, finite
from foresee_agent.backends.packed import if_alike, zeros
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.tuning.filtering.forecast import UNSAFE
from foresee_agent.tuning.filtering.model_error import WithError
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan, shifted
from foresee_agent.tuning.filtering.search import Iterate, Start, going, opening, owed, turn
from foresee_agent.tuning.filtering.system import FilterSystem, Situation
from foresee_agent.tuning.margins import reported
from foresee_agent.tuning.result import Findings
from foresee_agent.tuning.tuner import Present, Result, Search, Tuner


class WarmStart(NamedTuple):
    """All zero before an episode's first step."""

    plan: Plan
    multipliers: Array  # as in a Direction
    clearance: Array  # (2r,), the most slack that the state has had
    damping: Array
    corrected: Array  # whether the last action was
    age: Array  # the steps that have had a plan


class Filtering(Tuner[FilterSystem, WarmStart, Findings]):
    def blank(self) -> tuple[WarmStart, Findings]:
        grid, n, m, r = self.system.grid, self.system.n, self.system.m, len(self.system.lower)
        rest = zeros((grid.stages, 4 * r + 2 * m), 2 * r, (), (), ())
        findings = Findings.blank(grid, n, r)._replace(drift=zeros(n)[0])
        return WarmStart._make([Plan.blank(grid.stages, n, m), *rest]), findings

    def search(
        self, lift: Lift, model: Model, now: Present, warm: WarmStart
    ) -> Search[Iterate, WarmStart, Findings]:
        tightening = self.system.tightening
        uncertain = WithError(model, tightening.model_error, lift.problem.angles)
        system = self.system.posed(lift.model(uncertain), now)
        if now.excess is not None:
            factor = jnp.minimum(jnp.sqrt(1 + now.excess.max()), OPTIONS.most_widening)
            tightening = tightening._replace(share=factor * tightening.share)
            system = dataclasses.replace(system, tightening=tightening)
        situation = _situate(system, warm, now)
        moved = shifted(system, situation, warm.plan)
        multipliers = system.grid.moved_on(warm.plan.phase, warm.multipliers)
        posed = (
            system,
            situation,
            Start(warm.plan, moved, multipliers, warm.damping, warm.corrected == 0),
        )
        each, last = functools.partial(turn, *posed), functools.partial(_finish, *posed, warm)
        return Search(opening(*posed), each, going, last, owed)

    def continuing(self, old: WarmStart) -> WarmStart:
        blank = self.blank()[0]
        return if_alike(blank._replace(plan=old.plan, age=old.age), blank)


def _situate(system: FilterSystem, warm: WarmStart, now: Present) -> Situation:
    assert now.request is not None
    slack = finite(system.slack(system.state_rows(now.state, now.stages[0])))
    clearance = jnp.where(np.tile(system.on_state, 2), jnp.maximum(warm.clearance, slack), jnp.inf)
    asked = jnp.clip(now.request, *system.bounds)
    situation = Situation(now.state, now.step, now.stages, asked, clearance, warm.age)
    if now.adaptation is None:
        return situation
    of_trim = system.input_slack(jnp.asarray(system.terminal.steady)[None, system.n :]).reshape(
        2, -1
    )
    unused = jnp.minimum(OPTIONS.gain_sds * now.adaptation.sd_at_bounds, of_trim / 2)
    return situation._replace(unused=unused, adapted=now.adaptation.begun)


def _finish(
    system: FilterSystem, now: Situation, last: Start, warm: WarmStart, s: Iterate
) -> Result[WarmStart, Findings]:
    at, line = s.best, s.progress.line
    sound = jnp.isfinite(at.cost)
    safe = (at.rank < UNSAFE) & (s.progress.relaxed == 0)
    # If the forecast failed, the last good plan goes on, with its feedback.
    plan, trim = choose(sound, at.plan, last.shifted), system.terminal.steady[system.n :]
    action = system.first_input(plan.schedule, now.state, sound | (warm.age > 0), trim)
    # Only a safe step sets the clearance, so that one wild observation does not.
    clearance = jnp.where(safe & np.tile(system.on_state, 2), now.clearance, warm.clearance)
    multipliers = finite(s.direction.multipliers) * (line.iterations > 0)
    corrected = 1.0 * jnp.any(action != now.asked)
    warm = WarmStart(plan, multipliers, clearance, line.damping, corrected, warm.age + sound)

    steps = system.grid.live_steps(plan.phase)
    margins, mean = reported(at.margins[steps]), jnp.concatenate([at.mean[:1], at.mean[steps + 1]])
    counts = safe, line.solved | safe, line.iterations
    findings = Findings(*counts, at.cost, margins, mean, at.cov, at.drift)
    return Result(warm, action, findings, (margins, at.sd[steps]))
