"""The tuner of the `planned` policy: from a warm start to the next one, and to an action."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, finite, when
from foresee_agent.backends.packed import if_alike
from foresee_agent.policies.planned import Schedule
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import with_error
from foresee_agent.tuning.margins import reported
from foresee_agent.tuning.planned.following import followed, tube_of
from foresee_agent.tuning.planned.forecast import Forecast, feasible, margins
from foresee_agent.tuning.planned.merit import repeated_risk
from foresee_agent.tuning.planned.search import WARM, Iterate, opening, restart_timing, turn
from foresee_agent.tuning.planned.system import Situation, System, situate
from foresee_agent.tuning.planned.terminal import faded, tightened
from foresee_agent.tuning.planned.warm_start import WarmStart
from foresee_agent.tuning.result import Findings
from foresee_agent.tuning.tuner import BLOCK, Present, Result, Search, Tuner


class Planned(Tuner[System, WarmStart, Findings]):
    follows = True

    def blank(self) -> tuple[WarmStart, Findings]:
        system, warm = self.system, WarmStart.blank(self.system)
        findings = Findings.blank(system.grid, system.n, len(system.lower))
        return warm, findings._replace(schedule=warm.schedule)

    def posed(
        self, lift: Lift, model: Model, present: Present, warm: WarmStart
    ) -> tuple[System, Situation, WarmStart]:
        system = self.system.posed(lift.model(model), present)

        # The observation will differ from its prediction by one step's noise.
        def noise(_: Array) -> Array:
            return finite(system.model(present.state, present.last_action, present.stages[0]).cov)

        unseen = when(present.predicted, noise, jnp.zeros((system.n, system.n)))
        system = dataclasses.replace(system, problem=with_error(system.problem, unseen))
        warm = warm.moved_on(system, self.age(present, warm))
        final = jnp.where(warm.begun == 0, present.state, warm.final)
        now, spread = faded(system, situate(system, present), final), jnp.tile(warm.spread, 2)
        end = tightened(system, now.end, now.later[-1], system.beta * spread, warm.move[: system.n])
        return system, now._replace(end=end), warm

    def search(
        self, lift: Lift, model: Model, now: Present, warm: WarmStart
    ) -> Search[Iterate, WarmStart, Findings]:
        posed = self.posed(lift, model, now, warm)
        last = functools.partial(_finish, *posed, self.age(now, warm))
        return Search(opening(posed[0], posed[2]), functools.partial(turn, *posed), _going, last)

    def age(self, now: Present, warm: WarmStart) -> Array:
        """A plan from a later step, as after a rewind, counts as the last step's."""
        age = (now.tick - warm.tube.tick) % BLOCK
        return jnp.where((warm.tube.dated > 0) & (age < BLOCK / 2), age, 1.0)

    def follow(
        self, lift: Lift, model: Model, now: Present, warm: WarmStart
    ) -> tuple[Array, Result[WarmStart, Findings]]:
        system, age = self.system.posed(lift.model(model), now), self.age(now, warm)
        situation, forced = situate(system, now)._replace(predicted=False), now.planning < 0

        def checked(_: Any) -> Any:
            moved = warm.moved_on(system, age)
            at, serves = followed(system, situation, moved, age)
            action = _action(system, situation, moved.schedule, warm.begun)
            unexpired = (warm.tube.dated > 0) & (age < system.horizon)
            return serves | forced, action, *_findings(system, at, serves, unexpired, jnp.zeros(()))

        findings, sd = self.blank()[1], np.zeros((system.horizon, len(system.lower)))
        blank = np.array(False), np.zeros(system.m), findings, (findings.margins, sd)
        due = (age >= warm.tube.lasts) | (now.planning > 0)
        serves, *rest = when(forced | ~due, checked, jax.tree.map(jnp.asarray, blank))
        return serves, Result(warm, *rest)

    def continuing(self, old: WarmStart) -> WarmStart:
        blank = self.blank()[0]
        plan = blank._replace(schedule=old.schedule, final=old.final, widths=old.widths)
        tube = blank.tube._replace(dated=old.tube.dated, tick=old.tube.tick)
        return if_alike(plan._replace(begun=old.begun, tube=tube), blank)


def _going(s: Iterate) -> Array:
    return s.progress.going


def _action(system: System, now: Situation, schedule: Schedule, begun: Array) -> Array:
    return system.first_input(
        schedule, now.state, begun > 0, jnp.clip(now.trims[0], *system.bounds)
    )


def _findings(system: System, at: Forecast, *counts: Array) -> tuple[Findings, tuple[Array, Array]]:
    """With the exposure, as in a Result."""
    kept = reported(margins(system, at))
    spare = kept - repeated_risk(system, at) * jnp.tile(at.sd, 2)
    findings = Findings._make([*counts, at.cost, kept, at.mean, at.cov, None, at.schedule])
    return findings, (spare, at.sd)


def _finish(
    system: System, now: Situation, warm: WarmStart, age: Array, s: Iterate
) -> Result[WarmStart, Findings]:
    at, p, zero = s.best.forecast, s.progress, jnp.zeros(())
    safe, sound = feasible(system, at), jnp.isfinite(at.cost)
    # Only a feasible step sets the episode's scales, so that one wild observation does not.
    scales = s.best.move, at.sd[-1], jnp.maximum(warm.peak_cost, at.size)
    scales = choose(safe, scales, (warm.move, warm.spread, warm.peak_cost))
    damping = jnp.where(p.start > WARM, 0.0, p.line.damping)
    plan = at.schedule, at.mean[-1], s.best.duals, s.best.widths
    timing = restart_timing(system.options, warm, p)
    rest = at.size, damping, *timing, zero + 1, warm.tube
    # If the forecast failed, the last good plan goes on, with its feedback.
    renewed = choose(sound, WarmStart._make((*plan, *scales, *rest)), warm)

    wanted = (system.intervals[1] > 1) | now.predicted
    tube = warm.tube._replace(dated=1.0 * wanted, tick=now.tick, lasts=zero)
    tube = when(wanted & sound, lambda _: tube_of(system, now, warm, age, s), tube)
    renewed = renewed._replace(tube=tube._replace(lasts=safe * tube.lasts))
    counts = safe & p.credible, p.line.solved, p.line.iterations
    findings, exposure = _findings(system, at._replace(schedule=renewed.schedule), *counts)
    return Result(
        renewed, _action(system, now, renewed.schedule, renewed.begun), findings, exposure
    )
