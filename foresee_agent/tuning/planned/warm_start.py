"""What one iteration leaves to the next, and one control step to the next as its warm start."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.packed import zeros
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.grid import Grid
from foresee_agent.tuning.planned.forecast import Forecast
from foresee_agent.tuning.planned.system import System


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
    def blank(system: System) -> "WarmStart":
        H, n, m, r = system.horizon, system.n, system.m, len(system.lower)
        duals = Duals._make(zeros((H, 2 * r), (H, 2 * m)))
        rest = zeros((H, n + m), n + m, r, *[()] * 6)
        return WarmStart._make([Schedule.blank(H, n, m), np.zeros(n), duals, *rest])

    def shifted(self, grid: Grid) -> "WarmStart":
        """One step on. The last input is held, about the state that it led to."""
        parts = self.schedule, self.duals, self.widths
        schedule, duals, widths = jax.tree.map(lambda a: grid.moved_on(0, a), parts)
        schedule = schedule._replace(centres=grid.moved_on(0, self.schedule.centres, self.final))
        return self._replace(schedule=schedule, duals=duals, widths=widths)
