"""Shared libraries, kept between processes.

A library is named by the hash of its bytes, and small entries point to it. Each file is written whole
or not at all, so processes need no lock, and a kill loses only the work at hand.
"""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import json
import os
import shutil
import stat
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

from foresee_agent.config.storage import write_atomic


class Entry(NamedTuple):
    library: str
    work: int  # the sizes of the work space, of the spare room after each array, and of the results
    slack: int
    results: int


def home() -> Path:
    if named := os.environ.get("FORESEE_CACHE_DIR"):
        return Path(named)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "foresee-agent")


@functools.cache
def _scratch() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="foresee-"), os.getpid()
    # A forked child must not take it from its parent.
    atexit.register(lambda: shutil.rmtree(folder, True) if os.getpid() == owner else None)
    return Path(folder)


def _folder() -> Path:
    """Code is run from here, so nobody else may be able to write to it."""
    folder = home().absolute() / "native"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return _scratch()
    if status.st_uid == os.getuid() and stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o077:
        return folder
    warnings.warn(f"{folder} is not private to this user, so no code is kept there", stacklevel=2)
    return _scratch()


def load(key: str) -> tuple[ctypes.CDLL, Entry] | None:
    """None if it is missing or damaged."""
    folder = _folder()
    with contextlib.suppress(OSError, ValueError, TypeError):
        fields, checksum = json.loads((folder / f"{key}.json").read_text())
        entry = Entry(*fields)
        path = folder / f"{entry.library}.so"
        if checksum == _hash(repr(fields).encode()) and _hash(path.read_bytes()) == entry.library:
            return ctypes.CDLL(str(path)), entry
    return None


def add(content: bytes, *sizes: int) -> tuple[ctypes.CDLL, Entry]:
    entry = Entry(_hash(content), *sizes)

    def opened(folder: Path) -> ctypes.CDLL:
        write_atomic(folder / f"{entry.library}.so", content)
        return ctypes.CDLL(str(folder / f"{entry.library}.so"))

    try:
        return opened(_folder()), entry
    except OSError:  # a cache that is full, read-only or not executable only costs time
        return opened(_scratch()), entry


def name(key: str, entry: Entry) -> None:
    with contextlib.suppress(OSError):
        fields = list(entry)
        write_atomic(_folder() / f"{key}.json", json.dumps([fields, _hash(repr(fields).encode())]))


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
