"""What a user's function may depend on beyond the state and input: the time, and the constants.

Inside, both travel as one argument, the clock `t`. It is a number of seconds, or for a problem with
constants a vector of the seconds and then the constants. A number stands for their nominal values.
Under output feedback more follows, which no user's function is given.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.shapes import name_of
from foresee_agent.config.masks import unmasked
from foresee_agent.errors import ConfigError
from foresee_agent.problem.tracing import needs, takes_constants


class Clocked(eqx.Module):
    """One of our own functions, whose last argument is the clock itself."""


def whole(t: Any, nominal: np.ndarray | None) -> Any:
    """The clock as a vector."""
    if jnp.ndim(t):
        return t
    return jnp.concatenate([jnp.reshape(t, 1), jnp.zeros(0) if nominal is None else nominal])


def call(
    function: Callable[..., Any], args: tuple[Any, ...], timed: bool, t: Any, nominal: Any
) -> Any:
    """`function(*args)`, with the seconds if it is `timed`, and the constants if it names them."""
    if isinstance(function, Clocked):
        return function(*args, t if nominal is None else whole(t, nominal))  # type: ignore[operator]
    seconds, constants = (t[0], t[1 : 1 + np.size(nominal)]) if jnp.ndim(t) else (t, nominal)
    args = (*args, seconds) if timed else args
    if nominal is not None and takes_constants(function):
        return function(*args, constants=jnp.asarray(constants))
    if needs(function, "constants"):
        message = f"'{name_of(function)}' takes constants; give their values as Problem(constants=)"
        raise ConfigError(message, "constants")
    return function(*args)


def clocks(step: Any, dt: float, constants: Any, xp: Any = jnp) -> Any:
    """Those of `step` and the steps after it, for a table with a row of constants for each."""
    seconds = (step + np.arange(len(constants))) * dt
    return xp.column_stack([seconds, constants]) if constants.shape[1] else seconds


class Outlook(NamedTuple):
    """Rows of the constants or of the reference, from the step `start` on. The last is held."""

    table: np.ndarray
    start: int = 0
    estimated: Any = False  # the columns that may be NaN

    @staticmethod
    def nominal(constants: np.ndarray | None, estimated: Any = False) -> "Outlook":
        """NaN stands for a constant that is `estimated`."""
        table = (
            np.zeros((1, 0)) if constants is None else np.where(estimated, np.nan, constants)[None]
        )
        return Outlook(table, 0, estimated)

    def told(self, info: Mapping[str, Any] | None, step: int, key: str = "constants") -> "Outlook":
        """With the value or forecast in `info`, if there is one."""
        given, size = None if info is None else info.get(key), self.table.shape[1]
        if given is None:
            return self
        if not size:
            raise ValueError(f"{key}: the problem has none; give their values as Problem({key}=)")
        try:
            table = np.array(unmasked(given), dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise ValueError(f"{key}: expected numbers, got {given!r:.80}") from None
        if table.ndim != 2 or table.shape[1] != size or not len(table):
            found = np.shape(given)
            raise ValueError(f"{key}: expected shape {(size,)} or (steps, {size}), got {found}")
        if (
            not np.isfinite(table).all()
            and not (np.isfinite(table) | np.isnan(table) & self.estimated).all()
        ):
            raise ValueError(f"{key}: expected finite numbers, got NaN or infinity")
        return Outlook(table, step, self.estimated)

    def ahead(self, step: int, steps: int) -> np.ndarray:
        """A row for `step`, and for each of the `steps` after it."""
        return self.table.take(
            np.arange(step - self.start, step - self.start + steps + 1), 0, mode="clip"
        )

    def rest(self, step: int) -> np.ndarray:
        return self.table[min(max(step - self.start, 0), len(self.table) - 1) :]
