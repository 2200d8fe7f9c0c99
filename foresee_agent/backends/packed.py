"""Running a pure function of named arrays, with one vector in and one out.

Every further array would cost microseconds of dispatch. Only this module knows the positions.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled, patched, rebind


def pack(tree: Any, xp: Any = np) -> Any:
    return xp.concatenate([xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def unpack(vector: Any, like: Any) -> Any:
    """The pytree that `pack` turned into `vector`, with the shapes and truth values of `like`."""
    examples, treedef = jax.tree.flatten(like)
    leaves, start = [], 0
    for example in examples:
        leaf = vector[start : start + example.size].reshape(example.shape)
        leaves.append(leaf != 0 if example.dtype == bool else leaf)
        start += example.size
    return jax.tree.unflatten(treedef, leaves)


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _flat(tree: tuple[Callable[..., Any], Any, Any], given: Array) -> Array:
    function, data, arguments = tree
    return pack(function(data, *unpack(given, arguments)), jnp)


class Packed:
    """`function(data, *arguments)`, compiled. Each argument and each result is passed packed.

    `arguments` and `results` are examples, of which only the shapes and types count.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        arguments: Sequence[Any],
        results: Sequence[Any],
    ) -> None:
        # Arrays that are not floats are part of a program's structure, and not of its data.
        shapes = jax.tree.map(
            lambda a: np.zeros(a.shape, bool if a.dtype == bool else np.int8), tuple(arguments)
        )
        self._function, self._arguments = function, shapes
        self._run = Compiled(_flat, (function, data, shapes), (_size(shapes),), hot=True)
        ends = itertools.accumulate(map(_size, results), initial=0)
        self._parts = [slice(*pair) for pair in itertools.pairwise(ends)]

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        results = self._run(np.concatenate(arguments))
        return [results[part] for part in self._parts]

    def on(self, data: Any) -> "Packed":
        """The same program, for data that differs only in its numbers."""
        changed = copy.copy(self)
        (changed._run,) = rebind((self._function, data, self._arguments), self._run)
        return changed

    def patched(self, where: np.ndarray, arrays: list[np.ndarray]) -> "Packed":
        """The same program, with new `arrays` at their `places` in the data."""
        changed = copy.copy(self)
        changed._run = patched(self._run, where, arrays)
        return changed
