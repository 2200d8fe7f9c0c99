"""Compile a function of a pytree once, and call it with as little overhead as JAX allows."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from foresee_agent.backends import one_kernel, trace_cache
from foresee_agent.backends.precision import float64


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
def _executable(function: Callable[..., Any], structure: Structure, hot: bool, *shapes: Any) -> Any:
    def program(numbers: Any, *args: Any) -> Any:
        return function(structure.fill(numbers), *args)

    program.__name__ = function.__name__
    examples = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    recipe = function, jax.tree.unflatten(structure.treedef, structure.leaves)
    traced, fits = trace_cache.traced(program, examples, recipe, one_kernel.fits)
    return one_kernel.compile_program(traced, examples, whole=hot and fits)


class Compiled:
    """`function(tree, *arrays)` in float64, for arrays of the given shapes.

    Trees that differ only in the values of their float arrays share one executable. A `hot`
    function is compiled as one kernel if it can be, and must use the tree and every array.
    """

    def __init__(
        self, function: Callable[..., Any], tree: Any, *shapes: tuple[int, ...], hot: bool = False
    ) -> None:
        structure, numbers = split(tree)
        self._recipe = function, structure, shapes, hot
        with float64():
            self._numbers = jax.device_put(numbers)
            self._run = _executable(function, structure, hot, numbers.shape, *shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        """An executable cannot be copied, so a copy finds or compiles its own."""
        function, structure, shapes, hot = self._recipe
        tree = structure.fill(np.asarray(self._numbers))
        return functools.partial(Compiled, hot=hot), (function, tree, *shapes)

    def __call__(self, *args: np.ndarray) -> Any:
        with float64():
            result = self._run(self._numbers, *args)
        if isinstance(result, jax.Array):
            return np.asarray(result)
        return jax.tree.map(np.asarray, result)


def rebind(tree: Any, *programs: Compiled) -> list[Compiled]:
    """The programs on another tree of the same structure."""
    with float64():
        numbers = jax.device_put(split(tree)[1])
    copies = [object.__new__(Compiled) for _ in programs]
    for program, original in zip(copies, programs, strict=True):
        vars(program).update(vars(original), _numbers=numbers)
    return copies


def places(tree: Any, arrays: list[np.ndarray]) -> np.ndarray:
    """Where the entries of `arrays`, each a leaf of `tree` just once, lie among its numbers."""
    starts, count = {}, 0
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind == "f":
            starts[id(leaf)], count = count, count + leaf.size
    return np.concatenate([starts[id(a)] + np.arange(a.size) for a in arrays])


def patched(program: Compiled, where: np.ndarray, arrays: list[np.ndarray]) -> Compiled:
    """As `rebind` for a tree in which only `arrays` are new, without the cost of flattening it."""
    numbers: Any = np.array(program._numbers)
    numbers[where] = np.concatenate(arrays, axis=None)
    changed = object.__new__(Compiled)
    vars(changed).update(vars(program), _numbers=numbers)
    return changed


def call(function: Callable[..., Any], tree: Any, *args: Any) -> Any:
    """Compile if need be, and call once."""
    arrays = [np.asarray(arg, dtype=float) for arg in args]
    return Compiled(function, tree, *(array.shape for array in arrays))(*arrays)
