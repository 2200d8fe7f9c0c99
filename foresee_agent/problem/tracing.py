"""Which arguments a user's function takes, and so how it must be called."""

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx

from foresee_agent.backends.shapes import name_of
from foresee_agent.errors import ConfigError
from foresee_agent.problem.casadi.to_jax import Converted

# Names that read as the time, or as an argument that is not used. CasADi's default is i0, i1, ...
_TIME = re.compile(r"_.*|[ts]|t_?\d*|t_.*|.*time.*|sec.*|tau|now|clock|i\d", re.IGNORECASE)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def names(function: Callable[..., Any], name: str) -> bool:
    """Whether `function` has an argument, or in CasADi an input, that can be given as `name=`."""
    if isinstance(function, Converted):
        return name in function.names
    return any(
        p.name == name and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        for p in _parameters(function)
    )


def takes_constants(function: Callable[..., Any]) -> bool:
    return names(function, "constants")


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


def _required(function: Callable[..., Any]) -> list[str]:
    """The names of the arguments that it cannot be called without, apart from the constants."""
    if isinstance(function, Converted):
        return [name for name in function.names if name != "constants"]
    named = (p for p in _parameters(function) if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty and p.name != "constants"]


def splits(function: Callable[..., Any], on: str = "state") -> bool:
    """Whether `function` takes the input as an argument of its own, named `u`."""
    names = _required(function)
    return "u" in names and (on != "input" or names[0] != "u" or "x" in names)


def check_time_argument(function: Callable[..., Any], place: int, role: str) -> None:
    """Warn if the argument that is given the time has the name of something else."""
    names = _required(function)
    if len(names) > place and not _TIME.fullmatch(names[place]):
        other = ", or u if it is the input" * (place == 1)
        warnings.warn(
            f"{role}: the argument '{names[place]}' of '{name_of(function)}' is given the time in "
            f"seconds. Name it t if that is meant{other}, or constants for Problem(constants=)",
            stacklevel=4,
        )


def wrapper_signature(function: Callable[..., Any], timed: bool) -> inspect.Signature:
    """Of a wrapper that takes one vector, the time if `timed`, and the constants if `function` does."""
    names = ["v", *["t"] * timed, *["constants"] * takes_constants(function)]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Signature([inspect.Parameter(name, kind) for name in names])


class OfBoth(eqx.Module):
    """A function with an argument named `u`, as one of the state and the input end to end."""

    function: Callable[..., Any]
    n: int = eqx.field(static=True)

    @property
    def __name__(self) -> str:
        return name_of(self.function)

    @property
    def __signature__(self) -> inspect.Signature:
        return wrapper_signature(self.function, timed="t" in self._roles())

    def __call__(self, v: Any, t: Any = None, **constants: Any) -> Any:
        values = {"x": v[: self.n], "u": v[self.n :], "t": t}
        given = [values[role] for role in self._roles()]
        if isinstance(self.function, Converted):
            return self.function(*given, **constants)
        named = dict(zip(_required(self.function), given, strict=True))
        only = [p.name for p in _parameters(self.function) if p.kind == p.POSITIONAL_ONLY]
        return self.function(
            *(named.pop(name) for name in only if name in named), **named, **constants
        )

    def _roles(self) -> list[str]:
        """Of the required arguments. Those not named u or t are the state and then the time."""
        others = iter("xt")
        return [
            name if name in ("u", "t") else next(others, "t") for name in _required(self.function)
        ]
