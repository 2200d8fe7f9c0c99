"""Running a pure function of named arrays, with one vector in and one out.

Every further array would cost microseconds of dispatch. Only this module knows the positions.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import T
from foresee_agent.backends.hot import Hot
from foresee_agent.backends.precision import float64
from foresee_agent.config.fields import Backend


def pack(tree: Any) -> np.ndarray:
    return np.concatenate([(), *jax.tree.leaves(tree)], axis=None, dtype=float)


class Layout:
    """Where `pack` puts the leaves of a pytree `like` this one, or those of its `part`."""

    def __init__(self, like: Any, part: Callable[[Any], Any] = lambda tree: tree) -> None:
        examples, treedef = jax.tree.flatten(like)
        ends = [0, *itertools.accumulate(example.size for example in examples)]
        numbered = jax.tree.unflatten(treedef, range(len(examples)))
        self._treedef: Any
        chosen, self._treedef = jax.tree.flatten(part(numbered))
        self._places = [
            (slice(ends[k], ends[k + 1]), examples[k].shape, examples[k].dtype == bool)
            for k in chosen
        ]

    def unpack(self, vector: Any) -> Any:
        return self._treedef.unflatten(
            vector[place].reshape(shape) != 0 if truth else vector[place].reshape(shape)
            for place, shape, truth in self._places
        )


def unpack(vector: Any, like: Any) -> Any:
    """The pytree that `pack` turned into `vector`, with the shapes and truth values of `like`."""
    return Layout(like).unpack(vector)


def size_of(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def zeros(*shapes: Any) -> list[Any]:
    return [np.zeros(shape) for shape in shapes]


def example_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros of the shapes and types that `function` returns."""
    with float64():
        shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


def if_alike(tree: Any, blank: T) -> T:
    """`tree` if it is finite and has the structure and the shapes of `blank`, or else `blank`."""
    alike = jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, blank)
    return tree if alike and np.isfinite(pack(tree)).all() else blank


def _flat(tree: tuple[Callable[..., Any], Any, Any], given: Array) -> Any:
    function, data, arguments = tree
    return function(data, *unpack(given, arguments))


class Packed:
    """`function(data, *arguments)`, compiled. Each result comes packed, and the arguments
    are passed as any arrays and numbers that, end to end, are the packed ones.

    `arguments` and `results` are examples, of which only the shapes and types count.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        arguments: Sequence[Any],
        results: Sequence[Any],
        backend: Backend,
    ) -> None:
        # Arrays that are not floats are part of a program's structure, and not of its data.
        shapes = jax.tree.map(
            lambda a: np.zeros(a.shape, bool if a.dtype == bool else np.int8), tuple(arguments)
        )
        self._function, self._arguments = function, shapes
        self._run = Hot(_flat, (function, data, shapes), size_of(shapes), backend)
        ends = itertools.accumulate(map(size_of, results), initial=0)
        self._parts = [slice(*pair) for pair in itertools.pairwise(ends)]

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        results = self._run(*arguments)
        return [results[part] for part in self._parts]

    def on(self, data: Any) -> "Packed":
        """The same program, for data that differs only in its numbers."""
        changed = copy.copy(self)
        changed._run = self._run.on((self._function, data, self._arguments))
        return changed
