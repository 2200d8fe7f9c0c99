"""Mapping a function over rows, in the way that suits the backend at work."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax

_TARGET = contextvars.ContextVar("target", default="xla")


@contextlib.contextmanager
def tracing_for(target: Literal["c", "vmap"]) -> Iterator[None]:
    token = _TARGET.set(target)
    try:
        yield
    finally:
        _TARGET.reset(token)


def may_be_batched() -> bool:
    return _TARGET.get() == "vmap"


def across(function: Callable[..., Any], *tables: Any) -> Any:
    """`jax.vmap(function)(*tables)`. Generated C gives each row a SIMD lane."""
    if _TARGET.get() == "c":
        return jax.lax.map(lambda row: function(*row), tables)
    return jax.vmap(function)(*tables)
