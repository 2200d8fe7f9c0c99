"""All that the tuner is given, and what it reads from it for one control step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, diagonal, dot, finite, inverse
from foresee_agent.config.schema import Section
from foresee_agent.problem.constraints import Linear
from foresee_agent.problem.costs import is_economic
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.terminal import Targets
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.planned.options import Options
from foresee_agent.tuning.planned.strides import Strides
from foresee_agent.tuning.rollout import feedback
from foresee_agent.tuning.tuner import Present


class Design(Section):
    """The `policy_config` of `planned`. Each switch takes one part out, for an ablation."""

    tuned_gains: bool = True
    noise_aware: bool = True
    unscented: bool = True


class System(Constrained):
    """The problem as the planned tuner sees it."""

    backoff: np.ndarray  # (r,), in each row's own units
    backoff_share: np.ndarray  # of the row's scale
    input_root: np.ndarray  # (m, m); an input costs ½ |input_root (u - trim)|²
    terminal: np.ndarray  # 1 with a terminal cost, else 0
    tune_every: np.ndarray
    intervals: np.ndarray  # (2,), the least and the most steps from one plan to the next
    constants_change: np.ndarray  # (k,), beyond which a plan is not followed
    modelled: int = eqx.field(static=True)  # how many of the states are the model's own
    tuned_gains: bool = eqx.field(static=True)
    noise_aware: bool = eqx.field(static=True)
    kinked: bool = eqx.field(static=True, default=False, kw_only=True)  # as in `is_kinked`
    strides: Strides | None = eqx.field(static=True, default=None, kw_only=True)
    options: Options = eqx.field(default=Options(), kw_only=True)

    @property
    def horizon(self) -> int:
        return self.grid.steps

    @property
    def stages(self) -> Strides:
        return self.strides or Strides([1] * self.horizon)

    @property
    def economic(self) -> bool:
        return is_economic(self.problem)

    @property
    def soft(self) -> np.ndarray:
        """(2r,), which rows have a penalty of their own."""
        return self._sides([c.penalty is not None for c in self.problem.constraints], np)

    @property
    def penalties(self) -> Array:
        """(2r,), those penalties."""
        penalties = [0.0 if c.penalty is None else c.penalty for c in self.problem.constraints]
        return self._sides(penalties, jnp)

    @property
    def obstacles(self) -> np.ndarray:
        """(2r,), the rows that may have two ways round: those that are not linear in the state."""
        curved = [
            c.on == "state" and not isinstance(c.function, Linear) for c in self.problem.constraints
        ]
        return self._sides(curved, np) & (self.m > 1)

    def residual(self, x: Array, t: Stage) -> Array:
        return self.problem.residuals(x, t)


class Situation(NamedTuple):
    """One control step's state, and what lies ahead of it."""

    state: Array
    step: Array
    stages: Stage  # (H + 1,)
    references: Array  # (H, n), for the state after each stage
    trims: Array  # (H, m)
    end: Targets  # the terminal ingredients
    coupling: Array  # (m, m); row i is the best change of all inputs, if input i must change by 1
    tick: Any  # as in the Present
    predicted: Any
    probe: Any = 1.0  # the share of the spread across which the model is evaluated

    def feedback(self, gains: Array) -> Array:
        return feedback(gains, self.predicted)

    @property
    def times(self) -> Stage:
        """As each stage begins."""
        return self.stages[:-1]

    @property
    def later(self) -> Stage:
        """As each stage ends."""
        return self.stages[1:]


def situate(system: System, present: Present) -> Situation:
    assert present.targets is not None
    references, trims, _, end = present.targets
    ahead = references[1:], trims[1:], end, _coupling(system, end)
    return Situation(
        present.state, present.step, present.stages, *ahead, present.tick, present.predicted
    )


def _coupling(system: System, end: Targets) -> Array:
    """From the terminal LQR's Quu."""
    B = end.dynamics[:, system.n :] * (system.bounds[1] > system.bounds[0])
    Quu_inverse = inverse(system.problem.R + dot(B.T, dot(end.weight + system.problem.Q, B)))
    coupling = finite(Quu_inverse / (diagonal(Quu_inverse)[:, None] + TINY))
    return jnp.where(np.eye(system.m) > 0, 1.0, coupling)
