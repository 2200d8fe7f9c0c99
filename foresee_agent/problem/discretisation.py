"""From continuous-time equations to a Problem's dynamics."""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import Any

import casadi as ca
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.captured import note
from foresee_agent.backends.precision import float64, is_traced
from foresee_agent.backends.shapes import name_of, shapes
from foresee_agent.config import limits
from foresee_agent.config.schema import vector
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.problem.casadi.to_jax import Converted, from_casadi
from foresee_agent.problem.integrators import EAGER_METHODS, METHODS
from foresee_agent.problem.tracing import takes_constants, takes_time


class Discretised(eqx.Module):
    """The next state, as a function of (x, u), and of `t` and `constants` if the equations are."""

    ode: Callable[..., Any]
    dt: float = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    method: str = eqx.field(static=True, default="rk4")

    @property
    def __name__(self) -> str:
        return name_of(self.ode)

    @property
    def __signature__(self) -> inspect.Signature:
        names = (
            ["x", "u"] + ["t"] * takes_time(self.ode) + ["constants"] * takes_constants(self.ode)
        )
        kind, defaults = inspect.Parameter.POSITIONAL_OR_KEYWORD, _defaults(self.ode)
        parameters = [inspect.Parameter(name, kind) for name in names]
        for i in reversed(range(2, len(names))):
            if names[i] not in defaults:
                break
            parameters[i] = parameters[i].replace(default=defaults[names[i]])
        return inspect.Signature(parameters)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        bound = self.__signature__.bind(*args, **keywords)
        bound.apply_defaults()
        if is_traced(self, bound.args):
            return self._advance(True, **bound.arguments)
        with float64():  # so that a simulator can step with it too
            return np.array(self._advance(False, **bound.arguments))

    def _advance(self, traced: bool, x: Any, u: Any, t: Any = None, **constants: Any) -> Array:
        x, u = (jnp.atleast_1d(jnp.asarray(v, float)) for v in (x, u))
        h, method = self.dt / self.substeps, (METHODS if traced else EAGER_METHODS)[self.method]

        def rates(x: Array, elapsed: Any) -> Array:
            result = self.ode(x, u, *([] if t is None else [t + elapsed]), **constants)
            return self._checked(result, x)

        def substep(x: Array, elapsed: Any) -> tuple[Array, None]:
            return method(rates, x, elapsed, h), None

        note(self, x, rates)
        starts = h * np.arange(self.substeps)
        if traced and self.substeps > 1:  # so that compiling takes no longer than for one
            return jax.lax.scan(substep, x, starts)[0]
        for elapsed in starts.tolist():
            x = substep(x, elapsed)[0]
        return x

    def _checked(self, result: Any, x: Array) -> Array:
        """A wrong shape could broadcast in silence."""
        listed = isinstance(result, tuple | list) and all(np.ndim(part) == 0 for part in result)
        if listed or isinstance(result, jax.Array | np.ndarray | float | int):
            result = jnp.atleast_1d(jnp.asarray(result, x.dtype))
        if shapes(result) != x.shape:
            message = f"'{self.__name__}' returns shape {shapes(result)}; expected dx/dt, {x.shape}"
            raise ConfigError(message, "ode")
        return result


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    return {name: p.default for name, p in parameters.items() if p.default is not p.empty}


def discretise(ode: Any, dt: float, substeps: int = 1, method: str = "rk4") -> Discretised:
    """A Problem's dynamics from dx/dt = ode(x, u), by a Runge-Kutta method of order 4.

    Called on plain arrays, the result returns a float64 NumPy array.

    Args:
        ode: A JAX or CasADi function of (x, u), or of (x, u, t) with t in seconds. An argument
            named `constants` is passed through.
        dt: The control period in seconds, through which the input is held.
        substeps: Runge-Kutta steps in each period. A Problem warns if they are too few.
        method: "rk4", the classical one, whose substeps should be shorter than the system's fastest
            time constant. Or "implicit" for stiff equations, which is stable at any length.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ConfigError(unknown("method", method, METHODS), "method")
    ode = from_casadi(ode) if isinstance(ode, ca.Function) else ode
    if not callable(ode):
        raise ConfigError(f"expected a JAX or CasADi function, got {type(ode).__name__}", "ode")
    if isinstance(ode, Converted) and len(ode.sizes) != 2 + takes_time(ode) + takes_constants(ode):
        inputs = ", ".join(ode.names)
        raise ConfigError(f"expected the inputs (x, u) or (x, u, t), got ({inputs})", "ode")
    period = float(vector(dt, 1, "dt")[0])
    if period <= 0:
        raise ConfigError(f"expected a positive number of seconds, got {dt}", "dt")
    whole = isinstance(substeps, Integral) and not isinstance(substeps, bool)
    if not (whole and 1 <= substeps <= limits.SUBSTEPS):
        message = f"expected a whole number from 1 to {limits.SUBSTEPS}, got {substeps!r:.80}"
        raise ConfigError(message, "substeps")
    return Discretised(ode, period, int(substeps), method)
