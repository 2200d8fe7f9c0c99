"""What one iteration leaves to the next, and one control step to the next as its warm start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.planned.forecast import Forecast
from foresee_agent.tuning.planned.system import Situation, System


class Duals(NamedTuple):
    """The last QP's multipliers."""

    rows: Array  # (H, 2r)
    inputs: Array  # (H, 2m)


class Point(NamedTuple):
    forecast: Forecast
    duals: Duals
    widths: Array  # (H, z), of wide secants: the spread under random inputs that double the cost
    move: Array  # (z,), a typical move of each state and input


class WarmStart(NamedTuple):
    """All zero before an episode's first step."""

    schedule: Schedule
    final: Array  # (n,), the mean at the end of the horizon
    duals: Duals
    widths: Array
    move: Array
    spread: Array  # (r,), each row's standard deviation at the end of the horizon
    peak_cost: Array
    last_cost: Array
    damping: Array
    restart_wait: Array  # in steps
    restart_interval: Array
    begun: Array

    @staticmethod
    def blank(horizon: int, n: int, m: int, rows: int) -> "WarmStart":
        zeros: Any = np.zeros
        schedule = Schedule(zeros((horizon, m)), zeros((horizon, m, n)), zeros((horizon, n)))
        duals = Duals(zeros((horizon, 2 * rows)), zeros((horizon, 2 * m)))
        widths, scalars = zeros((horizon, n + m)), [zeros(())] * 6
        return WarmStart(schedule, zeros(n), duals, widths, zeros(n + m), zeros(rows), *scalars)

    def shifted(self) -> "WarmStart":
        """One step on. The last input is held, about the state that it led to."""
        schedule, duals, widths = jax.tree.map(
            lambda a: jnp.concatenate([a[1:], a[-1:]]), (self.schedule, self.duals, self.widths)
        )
        centres = jnp.concatenate([self.schedule.centres[1:], self.final[None]])
        return self._replace(
            schedule=schedule._replace(centres=centres), duals=duals, widths=widths
        )

    def action(self, system: System, now: Situation) -> Array:
        """The plan's first input with its feedback, or the trim if there is no plan."""
        first = jax.tree.map(lambda a: a[0], self.schedule)
        action = first.act(now.state, system.bounds, system.problem.angles)
        usable = jnp.isfinite(action).all() & (self.begun > 0)
        return jnp.where(usable, action, jnp.clip(now.trims[0], *system.bounds))
