"""How the steps of a plan are grouped into stages."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Grid(NamedTuple):
    """First single steps, and then blocks, each of which holds its input for `length` steps.

    A plan's `phase` is how many steps of its first block have already become single ones.
    """

    singles: int
    blocks: int = 0
    length: int = 1

    @property
    def stages(self) -> int:
        return self.singles + self.blocks

    @property
    def steps(self) -> int:
        return self.singles + self.blocks * self.length

    @property
    def lengths(self) -> np.ndarray:
        return np.r_[np.ones(self.singles, int), np.full(self.blocks, self.length)]

    def by_step(self, stages: Array) -> Array:
        if not self.blocks:
            return stages
        rest = stages.shape[1:]
        held = jnp.broadcast_to(stages[self.singles :, None], (self.blocks, self.length, *rest))
        return jnp.concatenate([stages[: self.singles], held.reshape(-1, *rest)])

    def by_block(self, steps: Array) -> Array:
        return steps[self.singles :].reshape(self.blocks, self.length, *steps.shape[1:])

    def live(self, phase: Array) -> Array:
        """(steps,), false for the steps that the first block has given up."""
        index = np.arange(self.steps) - self.singles
        return jnp.logical_or(index < 0, index >= phase)

    def elapsed(self, phase: Array) -> Array:
        """(steps + 1,), the live steps before each."""
        index = np.arange(self.steps + 1)
        return jnp.clip(index - phase, np.minimum(index, self.singles), index).astype(int)

    def live_steps(self, phase: Any, xp: Any = jnp) -> Any:
        """(steps,), the index of each live step in turn, with the last one repeated."""
        index = np.arange(self.steps)
        return xp.minimum(index + (index >= self.singles) * phase, self.steps - 1).astype(int)

    def moved_on(self, phase: Any, stages: Array, last: Any = None) -> Array:
        """One step on. The first block gives a step to the single stages. When it has none left the
        others move up, and `last` follows them."""
        moved = jnp.concatenate([stages[1:], stages[-1:] if last is None else last[None]])
        if not self.blocks:
            return moved
        single = np.arange(self.stages).reshape(-1, *[1] * (stages.ndim - 1)) < self.singles
        return jnp.where(single | (phase >= self.length - 1), moved, stages)
