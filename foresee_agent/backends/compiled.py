"""Compile a function of a pytree once, and call it with as little overhead as JAX allows."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from foresee_agent.backends import trace_cache
from foresee_agent.backends.c.graph import UntranslatableError
from foresee_agent.backends.native import Native
from foresee_agent.backends.precision import float64, xla_options
from foresee_agent.backends.toolchain import ToolchainError

# XLA's compile time grows with the square of a model's length, and that of C in proportion. From
# about this many operations, C is ready first.
_LONG = 1000


@dataclass(frozen=True)
class Structure:
    """A pytree less the values of its float arrays: all that its compiled code depends on."""

    treedef: Any
    keys: tuple[Hashable, ...]
    leaves: tuple[Any, ...] = field(compare=False)

    def fill(self, numbers: Any) -> Any:
        """The pytree, with its float arrays cut from one vector."""
        leaves, start = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                leaves.append(numbers[start : start + leaf.size].reshape(leaf.shape))
                start += leaf.size
            else:
                leaves.append(leaf)
        return jax.tree.unflatten(self.treedef, leaves)

    def example(self) -> Any:
        """The pytree, with shapes in place of its float arrays."""
        return jax.tree.unflatten(self.treedef, self.leaves)


def split(tree: Any) -> tuple[Structure, np.ndarray]:
    """A pytree's structure, and its float arrays laid end to end."""
    leaves, treedef = jax.tree.flatten(tree)
    keys: list[Hashable] = []
    kept, numbers = [], [np.zeros(0)]
    for leaf in leaves:
        if not isinstance(leaf, np.ndarray | jax.Array):
            keys.append(leaf if _hashable(leaf) else id(leaf))
        elif leaf.dtype.kind == "f":
            numbers.append(np.ravel(leaf))
            leaf = jax.ShapeDtypeStruct(leaf.shape, np.float64)
            keys.append(leaf.shape)
        else:
            keys.append((leaf.shape, np.asarray(leaf).tobytes()))
        kept.append(leaf)
    return Structure(treedef, tuple(keys), tuple(kept)), np.concatenate(numbers)


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@functools.lru_cache(maxsize=32)
def executable(function: Callable[..., Any], structure: Structure, *shapes: Any) -> Any:
    """Of the tree's numbers and then the arrays, whose shapes are given. Call it in float64."""

    def program(numbers: Any, *args: Any) -> Any:
        return function(structure.fill(numbers), *args)

    program.__name__ = function.__name__
    examples = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    with float64():
        traced = trace_cache.traced(program, examples, (function, structure.example()))
        return jax.jit(traced).lower(*examples).compile(compiler_options=xla_options())


def _cut(vector: Any, shapes: Any) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
    return [vector[e - math.prod(s) : e].reshape(s) for e, s in zip(ends, shapes, strict=True)]


def _of_vector(tree: tuple[Callable[..., Any], Any, Any], given: Any) -> Any:
    function, data, shapes = tree
    return function(data, *_cut(given, shapes))


@functools.lru_cache(maxsize=32)
def _results(whole: Structure, *sizes: int) -> tuple[list[Any], Any]:
    with float64():
        shapes = jax.eval_shape(lambda a, b: _of_vector(whole.fill(a), b), *map(np.zeros, sizes))
    return jax.tree.flatten(shapes)


def _in_c(function: Callable[..., Any], tree: Any, shapes: Any) -> Callable[..., Any]:
    """Is called like an `executable`."""
    whole, packed = split((function, tree, shapes))
    sizes = len(packed), sum(map(math.prod, shapes))
    native, (leaves, treedef) = Native(_of_vector, whole, *sizes), _results(whole, *sizes)

    def run(numbers: np.ndarray, *args: np.ndarray) -> Any:
        parts = _cut(native(numbers, (np.zeros(0), *args)), [leaf.shape for leaf in leaves])
        return treedef.unflatten(
            p.astype(leaf.dtype) for p, leaf in zip(parts, leaves, strict=True)
        )

    return run


class Compiled:
    """`function(tree, *arrays)` in float64, for arrays of the given shapes.

    Trees that differ only in the values of their float arrays share one executable.
    """

    def __init__(self, function: Callable[..., Any], tree: Any, *shapes: tuple[int, ...]) -> None:
        structure, numbers = split(tree)
        self._recipe = function, structure, shapes
        if any(getattr(leaf, "operations", 0) > _LONG for leaf in structure.leaves):
            with contextlib.suppress(UntranslatableError, ToolchainError):
                self._run, self._numbers = _in_c(function, tree, shapes), numbers
                return
        self._run = executable(function, structure, numbers.shape, *shapes)
        with float64():
            self._numbers = jax.device_put(numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        """An executable cannot be copied, so a copy finds or compiles its own."""
        function, structure, shapes = self._recipe
        return Compiled, (function, structure.fill(np.asarray(self._numbers)), *shapes)

    def __call__(self, *args: np.ndarray) -> Any:
        with float64():
            result = self._run(self._numbers, *args)
        if isinstance(result, jax.Array):
            return np.asarray(result)
        return jax.tree.map(np.asarray, result)


def call(function: Callable[..., Any], tree: Any, *args: Any) -> Any:
    """Compile if need be, and call once."""
    arrays = [np.asarray(arg, dtype=float) for arg in args]
    return Compiled(function, tree, *(array.shape for array in arrays))(*arrays)
