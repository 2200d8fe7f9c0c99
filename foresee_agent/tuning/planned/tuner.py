"""The tuner of the `planned` policy: from a warm start to the next one, and to an action."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import choose
from foresee_agent.backends.packed import if_alike
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.tuning.margins import reported
from foresee_agent.tuning.planned.forecast import feasible, margins
from foresee_agent.tuning.planned.merit import repeated_risk
from foresee_agent.tuning.planned.search import WARM, Iterate, opening, restart_timing, turn
from foresee_agent.tuning.planned.system import Situation, System, situate
from foresee_agent.tuning.planned.terminal import faded, tightened
from foresee_agent.tuning.planned.warm_start import WarmStart
from foresee_agent.tuning.result import Findings
from foresee_agent.tuning.tuner import Present, Result, Search, Tuner


class Planned(Tuner[System, WarmStart, Findings]):
    def blank(self) -> tuple[WarmStart, Findings]:
        system = self.system
        return WarmStart.blank(system), Findings.blank(system.grid, system.n, len(system.lower))

    def posed(
        self, lift: Lift, model: Model, present: Present, warm: WarmStart
    ) -> tuple[System, Situation, WarmStart]:
        system = self.system.posed(lift.model(model), present)
        final = jnp.where(warm.begun == 0, present.state, warm.final)
        now, spread = faded(system, situate(system, present), final), jnp.tile(warm.spread, 2)
        end = tightened(system, now.end, now.later[-1], system.beta * spread, warm.move[: system.n])
        return system, now._replace(end=end), warm.shifted(system.grid)

    def search(
        self, lift: Lift, model: Model, now: Present, warm: WarmStart
    ) -> Search[Iterate, WarmStart, Findings]:
        system, _, warm = posed = self.posed(lift, model, now, warm)
        each, last = functools.partial(turn, *posed), functools.partial(_finish, *posed)
        return Search(opening(system, warm), each, _going, last)

    def continuing(self, old: WarmStart) -> WarmStart:
        blank = self.blank()[0]
        plan = blank._replace(schedule=old.schedule, final=old.final, widths=old.widths)
        return if_alike(plan._replace(begun=old.begun), blank)


def _going(s: Iterate) -> Array:
    return s.progress.going


def _finish(
    system: System, now: Situation, warm: WarmStart, s: Iterate
) -> Result[WarmStart, Findings]:
    at, p = s.best.forecast, s.progress
    safe = feasible(system, at)
    # Only a feasible step sets the episode's scales, so that one wild observation does not.
    scales = s.best.move, at.sd[-1], jnp.maximum(warm.peak_cost, at.size)
    scales = choose(safe, scales, (warm.move, warm.spread, warm.peak_cost))
    damping = jnp.where(p.start > WARM, 0.0, p.line.damping)
    plan = at.schedule, at.mean[-1], s.best.duals, s.best.widths
    timing = restart_timing(system.options, warm, p)
    renewed = WarmStart(*plan, *scales, at.size, damping, *timing, jnp.ones(()))
    # If the forecast failed, the last good plan goes on, with its feedback.
    warm = choose(jnp.isfinite(at.cost), renewed, warm)
    trim = jnp.clip(now.trims[0], *system.bounds)
    action = system.first_input(warm.schedule, now.state, warm.begun > 0, trim)
    kept = reported(margins(system, at))
    counts = safe & p.credible, p.line.solved, p.line.iterations
    spare = kept - repeated_risk(system, at) * jnp.tile(at.sd, 2)
    return Result(warm, action, Findings(*counts, at.cost, kept, at.mean, at.cov), (spare, at.sd))
