"""A problem and its model, as functions of the estimated vector s."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage


class Plant(NamedTuple):
    problem: Problem
    model: Model
    modelled: int  # the length of the model's state, which begins with the problem's
    size: int  # of s
    centre: Any = None  # if given, the constants in s less these are errors of those in a Stage

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def angles(self) -> tuple[int, ...]:
        return self.problem.angles

    @property
    def outputs(self) -> int:
        return self.problem.p

    @property
    def output_angles(self) -> tuple[int, ...]:
        return self.angles if self.whole else self.problem.measurement.angles  # type: ignore[union-attr]

    @property
    def V(self) -> Any:
        return self.problem.observation_cov

    @property
    def whole(self) -> bool:
        """Whether y is the state itself."""
        return self.problem.measurement is None

    @property
    def plain(self) -> bool:
        """Whether y is all that there is to estimate."""
        return self.whole and self.size == self.modelled

    def step(self, s: Array, u: Array, t: Stage) -> Moments:
        mean, cov, *shape = self.model(s[: self.modelled], u, self._stage(s, t))
        more = 0, self.size - self.modelled
        shape = [None if part is None else jnp.pad(part, more) for part in shape]
        return Moments(jnp.concatenate([mean, s[self.modelled :]]), jnp.pad(cov, more), *shape)

    def measure(self, s: Array, t: Stage) -> Array:
        return self.problem.measured(s[: self.n], self._stage(s, t))

    def observed(self, s: Gaussian, y: Array, alone: Any) -> Gaussian:
        """For a y that is the state: s with y's own turns of each angle, or with y `alone` as its state."""
        x = y + jnp.where(
            alone | (jnp.diagonal(self.V) == 0), 0.0, wrap(s.mean[: self.n] - y, self.angles)
        )
        rest = np.arange(self.size) >= self.n
        cov = s.cov * (rest & rest[:, None]) + jnp.pad(self.V, (0, self.size - self.n))
        return Gaussian(jnp.concatenate([x, s.mean[self.n :]]), jnp.where(alone, cov, s.cov))

    def _stage(self, s: Array, t: Stage) -> Stage:
        if self.size == self.modelled:
            return t
        told = 0.0 if self.centre is None else t.constants - self.centre
        return Stage(t.time, s[self.modelled :] + told)
