"""What a function of the problem may depend on beyond the state and the input."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.shapes import name_of
from foresee_agent.errors import ConfigError
from foresee_agent.problem.kinks import smoothed
from foresee_agent.problem.tracing import needs, takes_constants

Numbers = Array | np.ndarray  # traced inside the step, and NumPy's outside it


class Errors(NamedTuple):
    """What the estimator expects of its s entries, in one stage or in each."""

    correction: Float[Array, "*stages s s"]  # the covariance by which the estimate moves
    noise: Float[Array, "*stages s"]  # the model's variances that `correction` was computed for
    rest: Float[Array, "*stages s"]  # what else adds to the variances before the correction
    root: Float[Array, "*stages s s"]  # of the covariance of the error as the stage begins


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One stage of a forecast, or several, which can be indexed like an array."""

    time: Float[Numbers, "*stages"]  # in seconds
    constants: Float[Numbers, "*stages k"] | None = None  # None for their nominal values
    errors: Errors | None = None  # None unless the state is an estimate
    # For x and for u, the widths across which kinks are smoothed. None outside a search with kinks.
    smoothing: tuple[Float[Array, "*stages n"], Float[Array, "*stages m"]] | None = None

    __iter__ = None  # JAX clamps an index, so a loop over `__getitem__` would never end

    def __getitem__(self, index: Any) -> "Stage":
        return jax.tree.map(lambda part: part[index], self)

    @staticmethod
    def of(t: Any, nominal: np.ndarray | None = None) -> "Stage":
        """From a Stage, a number of seconds, or a vector of the seconds and then the constants."""
        if not isinstance(t, Stage):
            t = Stage(t[0], t[1:]) if jnp.ndim(t) else Stage(t)
        return t if t.constants is not None else dataclasses.replace(t, constants=nominal)

    @staticmethod
    def ahead(step: Any, dt: float, constants: Any, errors: Errors | None = None) -> "Stage":
        """The stages from `step` on, one for each row of `constants`."""
        time = (step + np.arange(len(constants))) * dt
        return Stage(time, constants if constants.shape[1] else None, errors)

    def changed(self, indices: tuple[int, ...], values: Array) -> "Stage":
        """With these `values` for the constants at the `indices`."""
        assert self.constants is not None
        changes = np.arange(len(self.constants)) == np.array(indices)[:, None]
        placed = values[changes.argmax(axis=0)]
        constants = jnp.where(changes.any(axis=0), placed, self.constants)
        return Stage(self.time, constants, smoothing=self.smoothing)

    def chosen(self, indices: tuple[int, ...]) -> Array:
        """The constants at the `indices`."""
        return jnp.asarray(self.constants)[np.array(indices)]

    def table(self) -> np.ndarray:
        """A packed row for each stage."""
        return np.hstack([np.reshape(part, (len(self.time), -1)) for part in jax.tree.leaves(self)])


class Staged(eqx.Module):
    """One of our own functions, whose last argument is the whole Stage."""


def call(
    function: Callable[..., Any], args: tuple[Any, ...], timed: bool, t: Any, nominal: Any
) -> Any:
    """`function(*args)`, with the seconds if it is `timed`, and the constants if it names them."""
    stage = Stage.of(t, nominal)
    if isinstance(function, Staged):
        return function(*args, stage)  # type: ignore[operator]
    args = (*args, stage.time) if timed else args
    if nominal is not None and takes_constants(function):
        return function(*args, constants=jnp.asarray(stage.constants))
    if needs(function, "constants"):
        message = f"'{name_of(function)}' takes constants; give their values as Problem(constants=)"
        raise ConfigError(message, "constants")
    return function(*args)


def call_smoothed(
    function: Callable[..., Any], args: tuple[Any, ...], timed: bool, t: Any, nominal: Any
) -> Any:
    """`call` for (x, u) or (x,), with the kinks smoothed if the stage asks for that."""
    smoothing = getattr(t, "smoothing", None)
    if smoothing is None or isinstance(function, Staged):
        return call(function, args, timed, t, nominal)
    widths = [width[: len(a)] for a, width in zip(args, smoothing, strict=False)]
    return smoothed(lambda *args: call(function, args, timed, t, nominal), args, widths)
