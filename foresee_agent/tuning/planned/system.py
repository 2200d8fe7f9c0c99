"""All that the tuner is given, and what it reads from it for one control step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, diagonal, dot, finite, inverse
from foresee_agent.config.schema import Section
from foresee_agent.problem.constraints import Firm, Linear
from foresee_agent.problem.costs import is_economic
from foresee_agent.problem.stage import clocks
from foresee_agent.targets.schedule import Window
from foresee_agent.targets.terminal import Targets
from foresee_agent.tuning.constrained import Constrained
from foresee_agent.tuning.planned.options import Options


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
    horizon: int = eqx.field(static=True)
    tuned_gains: bool = eqx.field(static=True)
    noise_aware: bool = eqx.field(static=True)
    unscented: bool = eqx.field(static=True)
    options: Options = eqx.field(default=Options(), kw_only=True)
    # (n, s), if all of the noise enters through the first s states. The model's covariance is then
    # G Σ Gᵀ with Σ theirs, so only Σ is needed at each point.
    noise_gain: Any = eqx.field(default=None, kw_only=True)

    def noise(self, cov: Array) -> Array:
        """Σ, from the model's covariance."""
        if self.noise_gain is None:
            return cov
        return cov[: self.noise_gain.shape[1], : self.noise_gain.shape[1]]

    def in_noise(self, gradients: Array) -> Array:
        """Gradients in the next state, as gradients in the noise."""
        return gradients if self.noise_gain is None else dot(gradients, self.noise_gain)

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
        own = [0.0 if c.penalty is None else c.penalty for c in self.problem.constraints]
        return self._sides(own, jnp)

    @property
    def obstacles(self) -> np.ndarray:
        """(2r,), the rows that may have two ways round: those that are not linear in the state."""
        curved = [
            c.on == "state" and not isinstance(c.function, Linear) for c in self.problem.constraints
        ]
        return self._sides(curved, np) & (self.m > 1)

    @property
    def state_matrix(self) -> Array | None:
        """(r, n), if `state_rows` is the product with it."""
        blocks = [jnp.zeros((0, self.n))]
        for c in self.problem.constraints:
            if c.on != "state":
                blocks.append(jnp.zeros((len(c.lower), self.n)))
            elif isinstance(c.function, Linear):
                blocks.append(jnp.asarray(c.function.matrix))
            else:
                return None
        return jnp.concatenate(blocks)

    def residual(self, x: Array, t: Array) -> Array:
        return self.problem.residuals(x, t)

    @property
    def priority(self) -> np.ndarray:
        """(2r,), a factor on each row's largest penalty weight."""
        weights = [
            c.WEIGHT if isinstance(c, Firm) else 1.0
            for c in self.problem.constraints
            for _ in c.lower
        ]
        return np.tile(weights, 2)


class Present(NamedTuple):
    """What a control step is given."""

    state: Array
    step: Array
    constants: Array  # (H + 1, k)
    targets: Window


class Situation(NamedTuple):
    """One control step's state, and what lies ahead of it."""

    state: Array
    step: Array
    times: Array  # the clock as each stage begins
    later: Array  # and as it ends
    references: Array  # (H, n), for the state after each stage
    trims: Array  # (H, m)
    end: Targets  # the terminal ingredients
    coupling: Array  # (m, m); row i is the best change of all inputs, if input i must change by 1
    probe: Any = 1.0  # the share of the spread across which the model is evaluated


def situate(system: System, present: Present) -> Situation:
    times, ahead = clocks(present.step, system.problem.dt, present.constants), present.targets
    targets = ahead.references[1:], ahead.trims[1:], ahead.terminal
    coupling = _coupling(system, ahead.terminal)
    return Situation(present.state, present.step, times[:-1], times[1:], *targets, coupling)


def _coupling(system: System, end: Targets) -> Array:
    """From the terminal LQR's Quu."""
    B = end.dynamics[:, system.n :] * (system.bounds[1] > system.bounds[0])
    Quu_inverse = inverse(system.problem.R + dot(B.T, dot(end.weight + system.problem.Q, B)))
    coupling = finite(Quu_inverse / (diagonal(Quu_inverse)[:, None] + TINY))
    return jnp.where(np.eye(system.m) > 0, 1.0, coupling)
