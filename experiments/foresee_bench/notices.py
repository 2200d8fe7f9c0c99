"""Warnings as the command shows them: one plain line each."""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

from foresee_bench.environment import cache_folder

_CACHE_TROUBLE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


def install() -> None:
    """JAX never replaces a damaged entry of its cache, and warns of each in every run."""
    show, said = warnings.showwarning, set()

    def shown(message: Any, *rest: Any, **named: Any) -> None:
        if trouble := _CACHE_TROUBLE.match(str(message)):
            message = _mended(*trouble.groups())
            if message in said:
                return
            said.add(message)
        show(message, *rest, **named)

    warnings.showwarning = shown
    warnings.formatwarning = lambda message, *_, **__: f"foresee: notice: {message}\n"


def _mended(access: str, program: str) -> str:
    """Remove the entries of `program`, if the cache is ours, and say what is wrong."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if access == "writing":
        return f"compiled code cannot be kept in {folder}, so the next run compiles it again"
    if folder == cache_folder():
        with contextlib.suppress(OSError):
            for path in Path(folder).glob(f"{glob.escape(Path(program).name)}-*-cache"):
                path.unlink(missing_ok=True)
            return f"the cache in {folder} was damaged, and its entries are compiled again"
    return f"the cache in {folder} is damaged, which only costs time; delete it to mend that"
