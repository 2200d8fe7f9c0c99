"""Knowing a program without tracing it.

That is possible only for one made of our own code and of data, since what a user's function does
does not follow from its name.
"""

import dataclasses
import hashlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np


class _ForeignError(Exception):
    """Something whose effect on a trace does not follow from its description."""


def source_digest(package: str, skip: str = "") -> str | None:
    """A hash of a package's source, less the subfolder `skip`; None if it has no source."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    root = Path(spec.origin).parent
    # An editor's lock file is hidden, and leads nowhere.
    sources = sorted(path for kind in ("py", "h") for path in root.rglob(f"[!.]*.{kind}"))
    paths = [path for path in sources if path.relative_to(root).parts[0] != skip]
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


def digest(recipe: Any) -> str | None:
    """A name for the program that depends on `recipe` alone; None if that holds a user's code."""
    try:
        text = repr((_SOURCES, jax.__version__, jax.default_backend(), _describe(recipe)))
    except _ForeignError:
        return None
    return hashlib.sha256(text.encode()).hexdigest()
