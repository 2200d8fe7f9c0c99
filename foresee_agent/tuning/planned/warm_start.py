"""What one iteration leaves to the next, and one control step to the next as its warm start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.packed import zeros
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.planned import strided
from foresee_agent.tuning.planned.forecast import Forecast, Scales
from foresee_agent.tuning.planned.strides import Steps, later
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


class Tube(NamedTuple):
    """What is needed to follow a plan. It is made only for one that may be followed."""

    dated: Array  # 1 if it was made; otherwise the plan is taken to be one step old
    tick: Array  # as in the Present that it was made for
    lasts: Array  # the age at which a new plan is due
    interval: Array  # the longest that seems to cost little
    cost: Array
    sd: Array  # (N + 1, n), of the state
    references: Array  # (N, n)
    constants: Array | None  # (N + 1, k)
    scales: Scales
    dynamics: Array | None  # (H, n, z); None with strides

    @staticmethod
    def blank(system: System) -> "Tube":
        H, N, n, k = system.horizon, system.by_step.horizon, system.n, system.problem.k
        scales = Scales._make(zeros(*[(H, 2 * len(system.lower))] * 2))
        dynamics = None if system.strides else np.zeros((H, n, n + system.m))
        constants = np.zeros((N + 1, k)) if k else None
        return Tube._make([*zeros(*[()] * 5, (N + 1, n), (N, n)), constants, scales, dynamics])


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
    tube: Tube
    detail: Steps | None  # None without strides

    @staticmethod
    def blank(system: System) -> "WarmStart":
        H, n, m, r = system.horizon, system.n, system.m, len(system.lower)
        duals = Duals._make(zeros((H, 2 * r), (H, 2 * m)))
        rest = zeros((H, n + m), n + m, r, *[()] * 6)
        N = system.by_step.horizon
        more = Tube.blank(system), system.strides and Steps._make(zeros((N, m), (N + 1, n)))
        return WarmStart._make([Schedule.blank(H, n, m), np.zeros(n), duals, *rest, *more])

    @property
    def steps(self) -> Steps:
        states = jnp.concatenate([self.schedule.centres, self.final[None]])
        return self.detail or Steps(self.schedule.inputs, states)

    def moved_on(self, system: System, age: Array) -> "WarmStart":
        """By `age` steps. With strides, the gains and the multipliers stay with their stages."""
        steps = self.steps.moved_on(age, system.problem.angles)
        # The end is that of the last step's plan, had there been one.
        final = self.steps.moved_on(jnp.maximum(age - 1, 0.0), system.problem.angles).states[-1]
        moved = self._replace(final=final, restart_wait=self.restart_wait - (age - 1))
        if system.strides:
            schedule = strided.sampled(system, steps, self.schedule.gains)
            return moved._replace(schedule=schedule, detail=steps)
        gains, duals, widths = later((self.schedule.gains, self.duals, self.widths), age)
        schedule = Schedule(steps.inputs, gains, steps.states[:-1])
        return moved._replace(schedule=schedule, duals=duals, widths=widths)
