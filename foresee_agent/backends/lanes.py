"""Mapping a function over rows, in the way that suits the backend at work."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

_FOR_C = contextvars.ContextVar("for_c", default=False)


@contextlib.contextmanager
def tracing_for_c() -> Iterator[None]:
    token = _FOR_C.set(True)
    try:
        yield
    finally:
        _FOR_C.reset(token)


def across(function: Callable[..., Any], *tables: Any) -> Any:
    """`jax.vmap(function)(*tables)`. Generated C gives each row a SIMD lane."""
    if _FOR_C.get():
        return jax.lax.map(lambda row: function(*row), tables)
    return jax.vmap(function)(*tables)
