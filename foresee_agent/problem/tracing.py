"""Which arguments a user's function takes, and so how it must be called."""

import inspect
from collections.abc import Callable
from typing import Any

from foresee_agent.backends.shapes import name_of
from foresee_agent.errors import ConfigError
from foresee_agent.problem.casadi_bridge import Converted


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def takes_constants(function: Callable[..., Any]) -> bool:
    """Whether `function` has an argument, or in CasADi an input, named `constants`.

    It is then called with the keyword `constants=`.
    """
    if isinstance(function, Converted):
        return "constants" in function.names
    return any(
        p.name == "constants" and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        for p in _parameters(function)
    )


def takes_time(function: Callable[..., Any], after: int = 2) -> bool:
    """Whether an argument that is required, or is named t, follows the first `after`.

    `constants` does not count, so the call is `function(x, u, t, constants=...)`.
    """
    if isinstance(function, Converted):
        return len(function.sizes) - takes_constants(function) == after + 1
    rest = _parameters(function)[after:]
    if len(rest) > 1 and rest[0].name == "constants" and rest[1].name == "t":
        raise ConfigError(f"'{name_of(function)}' must take t before constants")
    if not rest or rest[0].kind > rest[0].POSITIONAL_OR_KEYWORD or rest[0].name == "constants":
        return False
    return rest[0].default is rest[0].empty or rest[0].name == "t"


def needs(function: Callable[..., Any], name: str) -> bool:
    """Whether `function` cannot be called without its argument `name`."""
    if isinstance(function, Converted):
        return name in function.names
    return any(p.name == name and p.default is p.empty for p in _parameters(function))


def needs_time(function: Callable[..., Any]) -> bool:
    """Whether a function of one vector is `function(v, t)`.

    A `t` with a default is left alone: that is how a loop's lambdas capture a value.
    """
    if not takes_time(function, after=1):
        return False
    return isinstance(function, Converted) or needs(function, _parameters(function)[1].name)
