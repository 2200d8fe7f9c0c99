"""The default policy: a plan of inputs, and a feedback on departures from its predicted mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.prediction.moments import wrap


class Schedule(NamedTuple):
    """uₖ = clip(inputsₖ + gainsₖ (x - centresₖ)), for every step or for one."""

    inputs: Float[Array, "*steps m"]
    gains: Float[Array, "*steps m n"]
    centres: Float[Array, "*steps n"]

    @staticmethod
    def blank(stages: int, n: int, m: int) -> "Schedule":
        return Schedule._make(np.zeros((stages, *shape)) for shape in ((m,), (m, n), (n,)))

    def act(self, x: Array, bounds: tuple[Any, Any], angles: tuple[int, ...]) -> Array:
        """One step's input at x."""
        return jnp.clip(self.inputs + self.gains @ wrap(x - self.centres, angles), *bounds)


def parameter_names(horizon: int, n: int, m: int) -> tuple[str, ...]:
    """Of the inputs and then the gains, in the order of `parameters`."""
    inputs = [f"u{i}[{k}]" for k, i in np.ndindex(horizon, m)]
    return (*inputs, *(f"K{i},{j}[{k}]" for k, i, j in np.ndindex(horizon, m, n)))


def parameters(schedule: Schedule, n: int, xp: Any = np) -> Any:
    return xp.concatenate((schedule.inputs.ravel(), schedule.gains[..., :n].ravel()))
