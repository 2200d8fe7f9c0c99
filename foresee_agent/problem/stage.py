"""What a user's function may depend on beyond the state and input: the time, and the constants.

Inside, both travel as one argument, the clock `t`. It is a number of seconds, or for a problem with
constants a vector of the seconds and then the constants. A number stands for their nominal values.
Under output feedback more follows, which no user's function is given.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.shapes import name_of
from foresee_agent.errors import ConfigError
from foresee_agent.problem.tracing import needs, takes_constants


class Staged(eqx.Module):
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
    if isinstance(function, Staged):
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
