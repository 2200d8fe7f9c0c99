"""CasADi functions as machine code, through CasADi's code generator and the system's compiler."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import casadi as ca

from foresee_agent import ConfigError

FLAGS = ("-O1", "-march=native", "-fno-math-errno")


def _command() -> list[str] | None:
    """That in the variable CC, or else a usual one."""
    named = os.environ.get("CC", "").split()
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def trouble() -> str | None:
    """Why nothing can be compiled, to follow a subject in a sentence."""
    if _command():
        return None
    named = os.environ.get("CC", "").strip()
    missing = f"CC names '{named}', which is" if named else "cc, gcc and clang are"
    return f"needs a C compiler, but {missing} not on the PATH"


def find_compiler() -> list[str]:
    if (command := _command()) is None:
        raise ConfigError(str(trouble()), "compiled")
    return command


@contextlib.contextmanager
def library(source: str, *flags: str) -> Iterator[str]:
    """The path of a shared library, which must be loaded before the context ends."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "code.c").write_text(source)
        command = [*find_compiler(), *FLAGS, "-fPIC", "-shared", "code.c", "-o", "code.so", *flags]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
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
