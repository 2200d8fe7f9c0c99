"""How a plan's steps are grouped into stages, and the plan step by step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.prediction.moments import wrap


class Strides(tuple[int, ...]):
    """The steps in each stage. Across a stage the input moves evenly, from the last one to the stage's.

    The stages keep their distance from the present, so any lengths will do. A safety filter's Grid
    moves with the time, since its last plan must hold exactly.
    """

    @staticmethod
    def of(lengths: Sequence[int]) -> "Strides | None":
        """With the first stage split into 1, 1, 2, 4, … steps, so that an action holds for one step
        alone. None if every stage is one step."""
        first = [1]
        while (left := lengths[0] - sum(first)) > 0:
            first.append(min(sum(first), left))
        return Strides([*sorted(first), *lengths[1:]]) if max(lengths) > 1 else None

    @property
    def starts(self) -> np.ndarray:
        """(H + 1,), the steps before each stage, and in all."""
        return np.cumsum([0, *self])

    @property
    def stage(self) -> np.ndarray:
        """(N,), that of each step."""
        return np.repeat(np.arange(len(self)), self)

    @property
    def place(self) -> np.ndarray:
        """(N,), of each step in its stage."""
        return np.arange(sum(self)) - self.starts[self.stage]

    @property
    def share(self) -> np.ndarray:
        """(N,), how much of its stage is over after each step."""
        return (self.place + 1) / np.repeat(self, self)

    @property
    def left(self) -> np.ndarray:
        """(H, longest), the steps that follow each in its stage; negative beyond a short stage's end."""
        return np.array(self)[:, None] - 1 - np.arange(max(self))

    def by_stage(self, steps: Any) -> Any:
        """From arrays (N, ·) to (H, longest, ·). A short stage repeats its last step."""
        index = self.starts[1:, None] - 1 - np.maximum(self.left, 0)
        return jax.tree.map(lambda a: jnp.asarray(a)[index], steps)

    def between(self, ends: Any, xp: Any = jnp) -> Any:
        """From values (H + 1, ·) at the stages' ends to those at every step (N + 1, ·), linearly."""
        share = self.share.reshape(-1, *[1] * (ends.ndim - 1))
        return xp.concatenate(
            [ends[:1], (1 - share) * ends[self.stage] + share * ends[self.stage + 1]]
        )


class Steps(NamedTuple):
    """A plan's mean path."""

    inputs: Float[Array, "N m"]
    states: Float[Array, "N+1 n"]

    def moved_on(self, age: Array, angles: tuple[int, ...]) -> "Steps":
        """Beyond its end the last input is held, and the state goes on as in the last step."""
        beyond = jnp.maximum(np.arange(len(self.states)) + age - len(self.inputs), 0.0)
        motion = wrap(self.states[-1] - self.states[-2], angles)
        inputs, states = later(self, age)
        return Steps(inputs, states + beyond[:, None] * motion)


def later(tables: Any, age: Array) -> Any:
    """Each table from its row `age` on, with the last row repeated."""

    def rows(table: Array) -> Array:
        return jnp.asarray(table)[
            jnp.minimum(np.arange(len(table)) + age, len(table) - 1).astype(int)
        ]

    return jax.tree.map(rows, tables)
