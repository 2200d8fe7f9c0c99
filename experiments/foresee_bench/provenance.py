"""What a result was made with."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from importlib import metadata
from pathlib import Path

from foresee_agent.internal import source_digest

_PACKAGES = (
    "foresee-agent", "jax", "numpy", "scipy", "casadi", "daqp", "cvxpy", "gymnasium", "pybullet",
    "safe-control-gym", "torch", "gpytorch", "rotorpy", "pcgym", "do-mpc",
)  # fmt: skip


@functools.cache
def code_digest() -> str:
    """A hash of the code that makes results, so that a changed method is not taken as measured."""
    packages = ("foresee_agent", "foresee_envs", "foresee_bench")
    digests = [source_digest(package, skip="report") for package in packages]
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:12]


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "code": code_digest()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _proc(file: str, field: str) -> str | None:
    with contextlib.suppress(OSError):
        for line in Path("/proc", file).read_text().splitlines():
            if line.startswith(field):
                return line.partition(":")[2].strip()
    return None


@functools.cache
def machine() -> str:
    processor = _proc("cpuinfo", "model name") or platform.processor() or platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}"


def peak_memory_mb() -> float | None:
    """Of this process so far."""
    # Unlike getrusage, this leaves out the parent's peak.
    if linux := _proc("self/status", "VmHWM"):
        return int(linux.split()[0]) / 1024
    if sys.platform != "darwin":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
