"""A function of a pytree and a vector, as machine code from generated C."""

import ctypes
import functools
import hashlib
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from foresee_agent.backends import library_cache, recipes, toolchain
from foresee_agent.backends.c.program import Program, translate

if TYPE_CHECKING:
    from foresee_agent.backends.compiled import Structure

_ALIGNMENT = 64  # bytes
_MOST_FILES = 4  # compiled side by side


class Native:
    """One caller's buffers for a library, whose code is shared. It serves one thread at a time."""

    def __init__(
        self, function: Callable[..., Any], structure: "Structure", numbers: int, size: int
    ) -> None:
        self._run, entry = _library(function, structure, numbers, size, toolchain.find())
        self.entry = entry
        self._buffers = [
            _aligned(n, entry.slack) for n in (numbers, size, entry.results, entry.work)
        ]
        self._numbers, self._given, self._results, _ = self._buffers
        self._pointers = [ctypes.c_void_p(buffer.ctypes.data) for buffer in self._buffers]
        self._loaded: np.ndarray | None = None

    def __call__(self, numbers: np.ndarray, parts: tuple[Any, ...]) -> np.ndarray:
        if numbers is not self._loaded:
            self._numbers[:] = self._loaded = numbers
        np.concatenate(parts, axis=None, out=self._given)
        self._run(*self._pointers)
        return self._results.copy()


def _aligned(size: int, slack: int) -> np.ndarray:
    whole = np.zeros(size + slack + _ALIGNMENT // 8)
    start = -whole.ctypes.data % _ALIGNMENT // 8
    return whole[start : start + size]


@functools.lru_cache(maxsize=64)
def _library(
    function: Callable[..., Any],
    structure: "Structure",
    numbers: int,
    size: int,
    tools: toolchain.Toolchain,
) -> tuple[Any, library_cache.Entry]:
    recipe = recipes.digest((function, structure.example(), size, tools.identity))
    library = library_cache.load(recipe) if recipe else None
    if library is None:
        program = translate(
            lambda data, given: jax.tree.leaves(function(structure.fill(data), given)),
            [numbers, size],
            tools.lanes,
            tools.vector_library,
        )
        library = _built(program, tools)
        if recipe:
            library_cache.name(recipe, library[1])
    run = library[0].run
    run.restype = None
    return run, library[1]


def _built(program: Program, tools: toolchain.Toolchain) -> tuple[ctypes.CDLL, library_cache.Entry]:
    key = hashlib.sha256(repr((program, tools.identity)).encode()).hexdigest()
    if library := library_cache.load(key):
        return library
    content = tools.build(sources(program, min(os.cpu_count() or 1, _MOST_FILES)))
    try:
        library = library_cache.add(
            content, program.work, program.slack, sum(map(math.prod, program.shapes))
        )
    except OSError as error:
        raise toolchain.ToolchainError(f"the compiled code cannot be loaded ({error})") from None
    toolchain.require_sound(library[0])
    library_cache.name(key, library[1])
    return library


def sources(program: Program, count: int) -> list[str]:
    """The program as at most `count` files of like length."""
    entry = "const real *restrict a0, const real *restrict a1, real *restrict out, real *restrict w"
    main = f'__attribute__((visibility("default"))) void run({entry}) {{\n{program.body}\n}}\n'
    declarations = "".join(f"{head};\n" for head, _ in program.kernels)
    files = [program.constants + declarations + main] + [""] * (count - 1)
    for head, body in program.kernels:
        files[files.index(min(files, key=len))] += f"{head} {body}"
    return [program.prelude + file for file in files if file]
