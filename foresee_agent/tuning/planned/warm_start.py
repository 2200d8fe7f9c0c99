"""What one iteration leaves to the next, and one control step to the next as its warm start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import later
from foresee_agent.backends.packed import zeros
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.planned.forecast import Forecast, Scales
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
    sd: Array  # (H, n), of the state as each step begins
    references: Array  # (H, n)
    constants: Array | None  # (H + 1, k)
    scales: Scales
    end: Array  # (n,), what the model gave for the last step, which shows whether it has moved
    dynamics: Array  # (stages, n, z)

    @staticmethod
    def blank(system: System) -> "Tube":
        H, n, k = system.horizon, system.n, system.problem.k
        scales = Scales._make(zeros(*[(H, 2 * len(system.lower))] * 2))
        dynamics = np.zeros((len(system.stages), n, n + system.m))
        constants = np.zeros((H + 1, k)) if k else None
        return Tube._make(
            [*zeros(*[()] * 5, (H, n), (H, n)), constants, scales, np.zeros(n), dynamics]
        )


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

    @staticmethod
    def blank(system: System) -> "WarmStart":
        H, n, m, r = system.horizon, system.n, system.m, len(system.lower)
        duals = Duals._make(zeros((H, 2 * r), (H, 2 * m)))
        rest = zeros((H, n + m), n + m, r, *[()] * 6)
        return WarmStart._make(
            [Schedule.blank(H, n, m), np.zeros(n), duals, *rest, Tube.blank(system)]
        )

    def moved_on(self, system: System, age: Array) -> "WarmStart":
        """By `age` steps. Beyond the plan's end the last input is held, and the state goes on as in
        the last step. `final` is then the centre of the last step."""
        (inputs, gains, centres), H = self.schedule, system.horizon
        states = jnp.concatenate([centres, self.final[None]])
        inputs, gains, states, duals, widths = later((inputs, gains, states, *self[2:4]), age)
        beyond = jnp.maximum(np.arange(H) + jnp.minimum(age, H) - H, 0.0)[:, None]
        centres = states[:-1] + beyond * system.error(self.final, centres[-1])
        plan = self._replace(schedule=Schedule(inputs, gains, centres), duals=duals, widths=widths)
        final = jnp.where(age > 0, centres[-1], self.final)
        return plan._replace(final=final, restart_wait=self.restart_wait - (age - 1))
