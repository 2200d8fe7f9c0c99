"""Traced programs, kept beside JAX's compilation cache.

That cache saves compiling a program, but not the seconds of tracing that find out which program it is.
"""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.export

from foresee_agent.backends import recipes
from foresee_agent.config.storage import write_atomic

Program = Callable[..., Any]
_CHECKSUM = hashlib.sha256().digest_size


def _place(recipe: Any) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in folder or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    name = recipes.digest(recipe)
    return None if name is None else Path(folder, "traces", name)


def traced(program: Program, examples: Sequence[Any], recipe: Any) -> Program:
    """`recipe` holds all that the program depends on."""
    path, program = _place((recipe, list(examples))), jax.jit(program)
    if path is None:
        return program
    content = _read(path)
    if content is None:
        try:
            content = bytes(jax.export.export(program)(*examples).serialize())
        except (ValueError, NotImplementedError):  # JAX stores only operations that it will keep
            return program
        with contextlib.suppress(OSError):  # a read-only cache costs time, and nothing else
            write_atomic(path, hashlib.sha256(content).digest() + content)
    # Even a fresh trace goes through its stored form, so that XLA's cache knows it next time.
    return jax.export.deserialize(bytearray(content)).call


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
    return content if hashlib.sha256(content).digest() == checksum else None
