"""A problem and its model, as functions of the estimated vector s."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.models.learned import hidden_states, memory_of
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem, output_angles
from foresee_agent.problem.stage import Stage


class Plant(NamedTuple):
    problem: Problem
    model: Model
    size: int  # of s
    uncertain: tuple[int, ...] = ()  # the constants that s ends with
    centre: Any = None  # if given, the constants in s less these are errors of those in a Stage

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def modelled(self) -> int:
        """The length of the model's state, which begins with the problem's."""
        return self.n + hidden_states(self.model)

    @property
    def angles(self) -> tuple[int, ...]:
        return self.problem.angles

    @property
    def output_angles(self) -> tuple[int, ...]:
        return output_angles(self.problem)

    @property
    def whole(self) -> bool:
        """Whether y is the state itself."""
        return self.problem.measurement is None

    @property
    def noise_gain(self) -> Any:
        """(modelled, n), from noise on the next state to the model's whole state."""
        return memory.noise_gain() if (memory := memory_of(self.model)) else np.eye(self.n)

    def step(self, s: Array, u: Array, t: Stage) -> Moments:
        mean, cov, *shape = self.model(s[: self.modelled], u, self._stage(s, t))
        more = 0, self.size - self.modelled
        shape = [None if part is None else jnp.pad(part, more) for part in shape]
        return Moments(jnp.concatenate([mean, s[self.modelled :]]), jnp.pad(cov, more), *shape)

    def measure(self, s: Array, u: Array, t: Stage) -> Array:
        """`u` is the input that has just acted."""
        return self.problem.measured(s[: self.n], self._stage(s, t), u)

    def started(self, x: Array, u: Array, t: Stage) -> Array:
        """The model's state without a history, for a plant that has had the input u."""
        if self.modelled == self.n:
            return x
        model: Any = self.model
        step = wrap(model.prior(x, u, t).mean - x, self.angles)
        return jnp.concatenate([x, jnp.nan_to_num(model.memory.start(step, u), posinf=0, neginf=0)])

    def _stage(self, s: Array, t: Stage) -> Stage:
        if self.size == self.modelled:
            return t
        told = 0.0 if self.centre is None else t.chosen(self.uncertain) - self.centre
        return t.changed(self.uncertain, s[self.modelled :] + told)
