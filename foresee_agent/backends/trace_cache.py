"""Traced programs, kept beside JAX's compilation cache.

That cache saves compiling a program, but not the seconds of tracing that find out which program it
is. Only programs made of our own code and of data are kept, since what a user's function does
cannot be known without tracing it.
"""

import contextlib
import dataclasses
import hashlib
import importlib.util
import sys
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np

from foresee_agent.config.storage import write_atomic

Program = Callable[..., Any]
_CHECKSUM = hashlib.sha256().digest_size


class _ForeignError(Exception):
    """Something whose effect on a trace does not follow from its description."""


def source_digest(package: str, skip: str = "") -> str | None:
    """A hash of a package's source, less the subfolder `skip`; None if it has no source."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    root = Path(spec.origin).parent
    found = sorted(root.rglob("[!.]*.py"))  # an editor's lock file is hidden, and leads nowhere
    paths = [path for path in found if path.relative_to(root).parts[0] != skip]
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest() if paths else None


# Read now, so that a file edited while we run is not taken for the code that was traced.
_SOURCES = {package: source_digest(package) for package in ("foresee_agent", "foresee_envs")}


def _name(code: Any) -> str:
    """Of one of our top-level functions or classes. A closure or a wrapper may hold anything."""
    module, name = str(code.__module__), code.__qualname__
    if (
        not _SOURCES.get(module.partition(".")[0])
        or vars(sys.modules[module]).get(name) is not code
    ):
        raise _ForeignError
    return f"{module}.{name}"


def _describe(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, jax.ShapeDtypeStruct):
        return "array", value.shape
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return str(value.dtype), value.shape, value.tobytes()
    if type(value) in (tuple, list):
        return type(value).__name__, [_describe(item) for item in value]
    if isinstance(value, tuple):
        return _name(type(value)), _describe(list(value))
    if type(value) is dict:
        return "dict", _describe(list(value.items()))
    if isinstance(value, types.FunctionType):
        return "function", _name(value)
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _name(type(value)), _describe(fields)
    raise _ForeignError


def _place(recipe: Any) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in folder or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    try:
        text = repr((_SOURCES, jax.__version__, jax.default_backend(), _describe(recipe)))
    except _ForeignError:
        return None
    return Path(folder, "traces", hashlib.sha256(text.encode()).hexdigest())


def traced(
    program: Program, examples: Sequence[Any], recipe: Any, test: Callable[..., bool]
) -> tuple[Program, bool]:
    """`program`, and the answer of `test(program, examples)`, which needs its trace.

    `recipe` holds all that the program depends on.
    """
    path, program = _place((recipe, list(examples))), jax.jit(program)
    if path is None:
        return program, test(program, examples)
    content = _read(path)
    if content is None:
        passed = test(program, examples)
        try:
            content = bytes([passed]) + jax.export.export(program)(*examples).serialize()
        except (ValueError, NotImplementedError):  # JAX stores only operations that it will keep
            return program, passed
        with contextlib.suppress(OSError):  # a read-only cache costs time, and nothing else
            write_atomic(path, hashlib.sha256(content).digest() + content)
    # Even a fresh trace goes through its stored form, so that XLA's cache knows it next time.
    return jax.export.deserialize(bytearray(content[1:])).call, bool(content[0])


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
    return content if hashlib.sha256(content).digest() == checksum else None
