"""The backtracking line search of the agent and of the safety filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_BACKTRACKING = 3.0  # divides the length of a rejected step


class LineSearch(NamedTuple):
    length: Array  # of the next step; 1 asks for a new direction
    failures: Array  # of line searches from this start
    damping: Array  # Levenberg and Marquardt's, of the next direction
    iterations: Array  # directions in this control step
    followed: Array  # and from this start
    solved: Array  # whether no QP has failed

    @staticmethod
    def first(damping: Array) -> "LineSearch":
        zero = jnp.zeros(())
        return LineSearch(zero, zero, damping, zero, zero, jnp.array(True))

    def with_direction(self, solved: Array) -> "LineSearch":
        iterations, followed = self.iterations + 1, self.followed + 1
        return self._replace(iterations=iterations, followed=followed, solved=self.solved & solved)

    def after(
        self, stepping: Array, accepted: Array, shortest: float, descends: Any = True
    ) -> tuple["LineSearch", Array]:
        """After a step, or a new start if not `stepping`. Also whether a shorter step is next, which
        it is only after one above `shortest`, along a direction that `descends`."""
        shorter = stepping & ~accepted & (self.length > shortest) & descends
        return self._replace(
            length=jnp.where(shorter, self.length / _BACKTRACKING, 1.0),
            failures=stepping * (self.failures + (~accepted & ~shorter)),
            followed=stepping * self.followed,
        ), shorter
