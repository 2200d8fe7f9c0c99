"""CasADi functions as machine code, by the compiler and the flags that the agent's step gets."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import casadi as ca

from foresee_agent import ConfigError
from foresee_agent.internal import toolchain, write_atomic


def trouble() -> str | None:
    """Why nothing can be compiled, if so."""
    try:
        toolchain.find()
    except toolchain.ToolchainError as error:
        return str(error)
    return None


def require_compiler() -> None:
    if why := trouble():
        raise ConfigError(why, "compiled")


@contextlib.contextmanager
def library(source: str, *flags: str) -> Iterator[str]:
    """The path of a shared library, which must be loaded before the context ends."""
    require_compiler()
    command = [word for word in toolchain.find().command if word != "-w"]  # it would mute -Werror
    command += ["-fvisibility=default", *toolchain.LINK, "code.c", "-o", "code.so", *flags]
    with tempfile.TemporaryDirectory() as folder:
        write_atomic(Path(folder, "code.c"), source)
        done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        if done.returncode:
            message = f"'{command[0]}' failed with status {done.returncode}: {done.stderr[-500:]}"
            raise ConfigError(message, "compiled")
        yield str(Path(folder, "code.so"))


def compiled(*functions: ca.Function) -> list[ca.Function]:
    """The same functions, which can no longer be differentiated. Their names must differ."""
    code = ca.CodeGenerator("code")
    for function in functions:
        code.add(function)
    with library(code.dump(), "-lm") as path:
        return [ca.external(function.name(), path) for function in functions]
