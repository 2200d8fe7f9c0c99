"""Which arguments a user's function takes, and so how it must be called."""

import inspect
from collections.abc import Callable
from typing import Any

from foresee_agent.problem.casadi_bridge import Converted


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether `function(x, u, t)` has a third argument, which is required or is named t."""
    if isinstance(function, Converted):
        return len(function.sizes) == 3
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    if len(parameters) < 3 or parameters[2].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return parameters[2].default is inspect.Parameter.empty or parameters[2].name == "t"
