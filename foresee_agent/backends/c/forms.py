"""Affine forms, such as 3 + 8 i + j, each held in one integer.

Every variable is a huge power of two, so that forms add, scale, compare and hash as numbers do.
"""

import functools
from collections.abc import Sequence
from typing import Any

Index = tuple[int, ...]  # a form for each axis
_BASE = 1 << 40


def variable(k: int) -> int:
    return _BASE ** (int(k) + 1)


@functools.lru_cache(maxsize=4096)
def parts(form: int) -> tuple[int, dict[int, int]]:
    """The constant, and the coefficient of each variable that has one."""
    digits: list[int] = []
    while form or not digits:
        form, digit = divmod(form + _BASE // 2, _BASE)
        digits.append(digit - _BASE // 2)
    return digits[0], {k: digit for k, digit in enumerate(digits[1:]) if digit}


def substitute(form: int, values: Any) -> Any:
    constant, terms = parts(form)
    return constant + sum(factor * values[k] for k, factor in terms.items())


def compose(outer: Index, inner: Sequence[int]) -> Index:
    return tuple(substitute(form, inner) for form in outer)


@functools.lru_cache(maxsize=4096)
def identity(shape: tuple[int, ...], first: int = 0) -> Index:
    """A variable for each axis, numbered from `first`. An axis of length one needs none."""
    return tuple(variable(first + k) * (size > 1) for k, size in enumerate(shape))


def variables(index: Sequence[int]) -> set[int]:
    return {k for form in index for k in parts(form)[1]}


def extent(form: int, shape: tuple[int, ...]) -> tuple[int, int]:
    """The least and the greatest value, as the variables range over `shape`."""
    constant, terms = parts(form)
    ends = [factor * (shape[k] - 1) for k, factor in terms.items()]
    return constant + sum(min(e, 0) for e in ends), constant + sum(max(e, 0) for e in ends)


def dense(shape: Sequence[int]) -> tuple[int, ...]:
    """The strides of an array in row-major order."""
    strides = [1] * len(shape)
    for k in reversed(range(len(shape) - 1)):
        strides[k] = strides[k + 1] * shape[k + 1]
    return tuple(strides)
