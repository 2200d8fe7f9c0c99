"""Costs that are not least squares: a problem's `stage_cost` and `final_cost`."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.shapes import name_of, shapes, trace
from foresee_agent.errors import ConfigError
from foresee_agent.problem.kinks import has_kinks
from foresee_agent.problem.stage import Staged, call_smoothed
from foresee_agent.problem.tracing import check_time_argument, needs_time, takes_time

if TYPE_CHECKING:
    from foresee_agent.problem.problem import Problem


def is_economic(problem: "Problem") -> bool:
    return problem.stage_cost is not None or problem.final_cost is not None


def has_goal(problem: "Problem") -> bool:
    """Whether the reference means anything. If not, there is no steady state and no terminal LQR."""
    return not is_economic(problem) or bool(problem.Q.any()) or problem.residual is not None


def is_kinked(problem: "Problem") -> bool:
    """Whether the cost is economic, with a kink in it or in the dynamics. Its optimum is then likely to
    lie on the kink, which least squares seldom do."""

    def parts(z: Array, t: Array) -> Any:
        x, u = z[: problem.n], z[problem.n :]
        following = problem.dynamics.unclipped(x, u, t)
        return following, stage_cost(problem, x, u, t), final_cost(problem, x, t)

    return is_economic(problem) and has_kinks(parts, np.zeros(problem.n + problem.m), 0.0)


def called(function: Any, args: tuple[Array, ...], t: Any, nominal: Any) -> Any:
    """A stage cost at (x, u), or a final cost at (x,)."""
    timed = takes_time(function) if len(args) == 2 else needs_time(function)
    return call_smoothed(function, args, timed, t, nominal)


def stage_cost(problem: "Problem", x: Array, u: Array, t: Any) -> Array:
    return _number(problem.stage_cost, (x, u), t, problem.constants)


def final_cost(problem: "Problem", x: Array, t: Any) -> Array:
    return _number(problem.final_cost, (x,), t, problem.constants)


def _number(function: Any, args: tuple[Array, ...], t: Any, nominal: Any) -> Array:
    value = 0.0 if function is None else called(function, args, t, nominal)
    return jnp.asarray(value, float).reshape(())


def check_costs(problem: "Problem") -> None:
    for key, sizes in (("stage_cost", (problem.n, problem.m)), ("final_cost", (problem.n,))):
        if (function := getattr(problem, key)) is None or isinstance(function, Staged):
            continue
        check_time_argument(function, len(sizes), key)

        def value(t: Any, *args: Array, function: Any = function) -> Any:
            return called(function, args, t, problem.constants)

        shape = shapes(trace(value, key, 0.0, *map(np.zeros, sizes), owner=function))
        if shape not in ((), (1,)):
            message = f"'{name_of(function)}' returns shape {shape}; expected a number"
            raise ConfigError(message, key)
