"""A plan, how it moves on by a step, and plans to start from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.filtering.system import FilterSystem, Situation


class Plan(NamedTuple):
    """The schedule's gains steer the mean, once in each stage. `feedback` acts on the spread about
    that mean, at every step."""

    schedule: Schedule  # (S, ·)
    feedback: Array  # (S, m, n)
    final: Array  # (n,), the mean at the end
    phase: Array

    @staticmethod
    def blank(stages: int, n: int, m: int) -> "Plan":
        schedule = Schedule.blank(stages, n, m)
        return Plan._make([schedule, schedule.gains, np.zeros(n), np.zeros(())])

    def with_first(self, state: Array, action: Array) -> "Plan":
        first, schedule = (np.arange(len(self.feedback)) == 0)[:, None], self.schedule
        inputs = jnp.where(first, action, schedule.inputs)
        centres = jnp.where(first, state, schedule.centres)
        return self._replace(schedule=Schedule(inputs, schedule.gains, centres))


def shifted(system: FilterSystem, now: Situation, plan: Plan) -> Plan:
    """The same inputs from the next step on, with the last one held."""
    grid, (inputs, gains, centres) = system.grid, plan.schedule
    first, left = grid.singles, grid.length - plan.phase
    way = system.error(jnp.concatenate([centres, plan.final[None]])[first + 1], centres[first])
    step = system.model(centres[first], inputs[first], now.stages[first - 1]).mean - centres[first]
    step = jnp.where(jnp.isfinite(step.sum()), step, way / left)  # for a model that has failed
    centres = grid.moved_on(plan.phase, centres, plan.final)
    centres += (np.arange(grid.stages) == first)[:, None] * jnp.where(left > 1, step, 0.0)
    gains = grid.moved_on(plan.phase, gains, system.terminal.gains[1])
    inputs, feedback = (grid.moved_on(plan.phase, a) for a in (inputs, plan.feedback))
    phase = jnp.where(left > 1, plan.phase + 1, 0.0)
    return Plan(Schedule(inputs, gains, centres), feedback, plan.final, phase)


def guess(system: FilterSystem, now: Situation, number: Array) -> Plan:
    """The steady state's LQR. Number 0 holds the present state and 1 goes to the steady state. Each
    later pair holds the present state with one input pushed, to either side."""
    n, m, grid, terminal = system.n, system.m, system.grid, system.terminal
    which, side = jnp.floor(number / 2) - 1, 1 - 2 * (number % 2)
    push = (which >= 0) * side * (np.arange(m) == which % m) * system.span / 2
    centre = jnp.where(number == 1, terminal.steady[:n], now.state)
    inputs, centres, feedback = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (grid.stages, *a.shape)),
        (terminal.steady[n:] + push, centre, terminal.gains[0]),
    )
    gains = jnp.where((grid.lengths > 1)[:, None, None], terminal.gains[1], feedback)
    return Plan(Schedule(inputs, gains, centres), feedback, centre, jnp.zeros(()))
