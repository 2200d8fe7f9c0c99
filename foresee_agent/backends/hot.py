"""A function that runs at every control step, on the backend that the settings choose."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.c.graph import UntranslatableError
from foresee_agent.backends.compiled import Structure, executable, split
from foresee_agent.backends.native import Native
from foresee_agent.backends.precision import float64
from foresee_agent.backends.toolchain import ToolchainError
from foresee_agent.config.fields import Backend
from foresee_agent.errors import ConfigError


class Hot:
    """`function(tree, vector)` in float64. The vector is given in parts, and the results come end to end.

    Trees that differ only in the values of their float arrays share their code.
    """

    def __init__(
        self, function: Callable[..., Any], tree: Any, size: int, backend: Backend
    ) -> None:
        structure, self._numbers = split(tree)
        self._recipe = function, structure, size, backend
        given = function, structure, len(self._numbers), size
        self._run: Native | _Jax
        try:
            self._run = _Jax(*given) if backend == "jax" else Native(*given)
        except (UntranslatableError, ToolchainError) as error:
            cause = str(error)
            if isinstance(error, UntranslatableError):
                cause = f"the model, a constraint or the policy has no form in C: {cause}"
            if backend == "native":
                raise ConfigError(cause, "backend") from None
            _notify(cause)
            self._run = _Jax(*given)

    def __call__(self, *parts: Any) -> np.ndarray:
        return self._run(self._numbers, parts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Code cannot be copied, so a copy finds or compiles its own."""
        function, structure, size, backend = self._recipe
        return Hot, (function, structure.fill(self._numbers), size, backend)

    def on(self, tree: Any) -> "Hot":
        """The same code, for a tree that differs only in its numbers."""
        changed = object.__new__(Hot)
        vars(changed).update(vars(self), _numbers=split(tree)[1])
        return changed


@functools.cache
def _notify(cause: str) -> None:
    warnings.warn(
        f"the control step runs on JAX, many times slower than as C, since {cause}. "
        "`backend: jax` silences this notice",
        stacklevel=2,
    )


def _end_to_end(tree: tuple[Callable[..., Any], Any], given: Array) -> Array:
    results = jax.tree.leaves(tree[0](tree[1], given))
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in results])


class _Jax:
    def __init__(
        self, function: Callable[..., Any], structure: Structure, numbers: int, size: int
    ) -> None:
        whole = split((function, structure.fill(np.zeros(numbers))))[0]
        self._run = executable(_end_to_end, whole, (numbers,), (size,))

    def __call__(self, numbers: np.ndarray, parts: tuple[Any, ...]) -> np.ndarray:
        with float64():
            return np.asarray(self._run(numbers, np.concatenate(parts, axis=None, dtype=float)))
