"""Atomic writes, and versioned array archives without pickle."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from foresee_agent.errors import FormatError

PathLike = str | os.PathLike[str]


class WriteError(OSError):
    """A file could not be written. Unlike a full disk's own error, it names the file."""


def write_atomic(path: PathLike, content: bytes | str) -> None:
    """Leave at `path` either what was there or all of `content`, whatever interrupts us."""
    target = Path(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        # One of a subclass, such as PermissionError, stays what callers may be catching.
        kind = WriteError if type(error) is OSError else type(error)
        raise kind(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_version(path: PathLike, version: object, newest: int) -> None:
    """Refuse a file whose format version this release does not know."""
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise FormatError(f"{path}: has no valid format_version")
    if version > newest:
        raise FormatError(
            f"{path}: format version {version} is newer than this release reads ({newest}); "
            "upgrade foresee-agent"
        )


def pack(kind: str, version: int, arrays: Mapping[str, Any], **meta: Any) -> bytes:
    """The bytes of an .npz file that holds `arrays` and a JSON header."""
    header = json.dumps({"kind": kind, "format_version": version, **meta})
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=np.array(header), **arrays)
    return buffer.getvalue()


def _arrays(content: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Each is read to its end, where its checksum is tested.
        members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
    # zipfile does not notice that a damaged entry of the directory hides those after it.
    end = content.rindex(b"PK\5\6")
    if int.from_bytes(content[end + 10 : end + 12], "little") != len(members):
        raise zipfile.BadZipFile
    return {
        name.removesuffix(".npy"): np.lib.format.read_array(file, allow_pickle=False)
        for name, file in members.items()
    }


def unpack(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file made by `pack`."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise FormatError(f"{path}: cannot be read ({error.strerror or error})") from None
    try:
        arrays = _arrays(content)
        header = dict(json.loads(str(arrays.pop("header"))))
    except Exception:  # on damaged bytes, zipfile and NumPy raise errors of almost any kind
        raise FormatError(f"{path}: is truncated, damaged or no foresee {kind} file") from None
    if header.get("kind") != kind:
        raise FormatError(f"{path}: expected a {kind} file, found a {header.get('kind')} file")
    check_version(path, header.get("format_version"), newest)
    return header, arrays


def checked(
    arrays: Mapping[str, np.ndarray], shapes: Mapping[str, tuple[int, ...]], path: PathLike
) -> dict[str, np.ndarray]:
    """The named arrays, each of which must be there, finite and of its shape."""
    for name, shape in shapes.items():
        array = arrays.get(name)
        if array is None or array.dtype.kind != "f" or not np.isfinite(array).all():
            raise FormatError(f"{path}: '{name}' is missing or not finite")
        if array.shape != shape:
            raise FormatError(f"{path}: '{name}' has shape {array.shape}; expected {shape}")
    return {name: arrays[name] for name in shapes}
