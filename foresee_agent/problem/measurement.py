"""What the sensors read, where that is not the state itself."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from foresee_agent.backends.jaxprs import CALLS, called
from foresee_agent.backends.precision import float64
from foresee_agent.backends.shapes import name_of, trace
from foresee_agent.errors import ConfigError
from foresee_agent.problem.stage import call
from foresee_agent.problem.tracing import OfBoth, check_time_argument, needs_time, splits

_TURN = 2 * np.pi
# What to add to each operation that may wrap an angle. The multiples differ, so that none cancel.
_SHIFTS = {"atan2": 10 * _TURN, "rem": 100 * _TURN, "round": 1000.0, "floor": 1000.0}


class Measurement(eqx.Module):
    function: Callable[..., Any]
    nominal: np.ndarray | None  # the problem's constants
    size: int = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)  # the readings that live on the circle

    def __init__(
        self, function: Any, n: int, m: int, angles: tuple[int, ...], constants: Any
    ) -> None:
        if not callable(function):
            message = f"expected a JAX or CasADi function, got {type(function).__name__}"
            raise ConfigError(message, "measurement")
        function = OfBoth(function, n) if splits(function) else function
        check_time_argument(function, 1, "measurement")
        self.function, self.nominal, u = function, constants, np.zeros(m)
        shape = trace(self.__call__, "measurement", np.zeros(n), u, 0.0, owner=function).shape
        if len(shape) != 1 or not shape[0]:
            message = f"'{name_of(function)}' returns shape {shape}; expected a number or a vector"
            raise ConfigError(message, "measurement")
        self.size, self.angles = shape[0], _angles(lambda x: self(x, u, 0.0), n, angles)

    def __call__(self, x: Array, u: Any, t: Any) -> Array:
        v = jnp.concatenate([x, u]) if isinstance(self.function, OfBoth) else x
        values = call(self.function, (v,), needs_time(self.function), t, self.nominal)
        return jnp.atleast_1d(jnp.asarray(values, x.dtype))


def _angles(
    function: Callable[[Array], Array], n: int, of_state: tuple[int, ...]
) -> tuple[int, ...]:
    """The values that move by whole turns when the state's angles and the wrapped results do."""
    x = np.linspace(0.3, 0.7, n)
    with float64(runs=False):
        traced = jax.make_jaxpr(function)(x)
    if not of_state and not any(name in str(traced) for name in _SHIFTS):
        return ()
    with float64():
        shifted = _shifted(traced, [x + _TURN * np.isin(np.arange(n), of_state)])[0]
        turns = np.asarray(shifted - function(jnp.asarray(x))) / _TURN
    return tuple(
        np.flatnonzero((np.abs(turns) > 0.5) & (np.abs(turns - turns.round()) < 1e-6)).tolist()
    )


def _shifted(closed: Any, args: list[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *args], strict=True)
    )

    def value(v: Any) -> Any:
        return v.val if isinstance(v, core.Literal) else values[v]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, list(map(value, equation.invars))
        if primitive.name in CALLS:
            results = _shifted(called(equation), given)
        else:
            results = primitive.bind(*given, **equation.params)
            if primitive.name in _SHIFTS and eqx.is_inexact_array(results):
                results = results + _SHIFTS[primitive.name]
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(value, jaxpr.outvars))
