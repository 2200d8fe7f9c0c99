"""Finding a C compiler, and building a shared library with it."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from foresee_agent.backends.c.arithmetic import OPERATIONS
from foresee_agent.backends.c.program import vector_symbol

# The code is vectorised, unrolled and hoisted already, so most optimisations would only take time.
_LEVEL = "-O1"
# They follow the user's flags, so the first undoes fast-math in any spelling. Rounding and NaN matter.
_FLAGS = "-fno-fast-math -std=gnu99 -fPIC -w -fvisibility=hidden -fno-math-errno -fno-trapping-math"
_FLAGS += " -ffp-contract=fast -fno-strict-aliasing -fno-stack-protector -g0"
# The first is what fuses multiplications and additions.
_GCC_FLAGS = "-fexpensive-optimizations -fno-single-precision-constant -pipe"
# With fast-math, the start-up code of a library would flush small numbers to zero in the whole process.
LINK = "-shared", "-nostartfiles"
_FAST_MATH = (
    "the C compiler uses fast-math whatever its flags, which gives wrong results; change `CC`"
)
# Each comparison fails under some part of fast-math.
_CHECK = """
int sound(double zero, double third) {
  double nan = zero / zero, infinity = 1 / zero;
  return nan != nan && __builtin_isinf(infinity) && (third + 0x1p52) - 0x1p52 == 0
    && third == 0.3333333333333333 && (zero + 5) / 3 == 1.6666666666666667;
}
"""


class ToolchainError(Exception):
    """There is no compiler, or it failed."""


class Toolchain(NamedTuple):
    command: tuple[str, ...]
    lanes: int  # doubles in the processor's vectors
    vector_library: frozenset[str]  # the functions that libmvec has for them
    identity: str  # a hash of the compiler, its flags and the processor's features

    def build(self, sources: Sequence[str]) -> bytes:
        """The shared library. The sources are compiled side by side."""
        try:
            return self._build(sources)
        except OSError as error:
            raise ToolchainError(_no_room(error)) from None

    def _build(self, sources: Sequence[str]) -> bytes:
        with tempfile.TemporaryDirectory(prefix="foresee-") as folder:

            def compiled(k: int) -> str:
                check = f'__attribute__((visibility("default"))) {_CHECK}' * (k == 0)
                Path(folder, f"{k}.c").write_text(sources[k] + check)
                _run([*self.command, "-c", f"{k}.c", "-o", f"{k}.o"], folder)
                return f"{k}.o"

            with ThreadPoolExecutor(len(sources)) as pool:
                objects = list(pool.map(compiled, range(len(sources))))
            libraries = ["-lmvec"] * bool(self.vector_library) + ["-lm"]
            _run([*self.command, *LINK, *objects, *libraries, "-o", "step.so"], folder)
            return Path(folder, "step.so").read_bytes()


def _no_room(error: OSError) -> str:
    return f"C code cannot be written in {tempfile.tempdir or 'TMPDIR'} ({error.strerror})"


def require_sound(library: ctypes.CDLL) -> None:
    """`CC` may name a script that adds flags of its own after ours."""
    if not library.sound(ctypes.c_double(0.0), ctypes.c_double(1 / 3)):
        raise ToolchainError(_FAST_MATH)


def _run(command: list[str], folder: str) -> str:
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
    except OSError as error:
        raise ToolchainError(f"the C compiler did not start ({error})") from None
    if done.returncode:
        lines = done.stderr.splitlines()
        cause = next((line for line in lines if "error" in line), f"exit status {done.returncode}")
        raise ToolchainError(f"the C compiler '{command[0]}' failed ({cause:.200})")
    return done.stdout


def _candidates(named: str) -> Iterator[list[str]]:
    if named:
        try:  # as a shell would, unless the whole is one program's path
            program, *arguments = [named] if shutil.which(named) else shlex.split(named)
        except ValueError:
            program, arguments = named, []
        arguments = ["-O3" if word == "-Ofast" else word for word in arguments]
        yield [os.path.abspath(path) if (path := shutil.which(program)) else program, *arguments]
        return
    yield from ([path] for name in ("cc", "gcc", "clang") if (path := shutil.which(name)))
    if importlib.util.find_spec("ziglang"):
        yield [sys.executable, "-m", "ziglang", "cc"]


def find() -> Toolchain:
    """The compiler that `CC` names, or else the system's, or else that of the `ziglang` wheel."""
    try:
        toolchain = _probed(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    except OSError as error:
        toolchain = _no_room(error)
    if isinstance(toolchain, str):
        raise ToolchainError(toolchain)
    return toolchain


@functools.cache
def _probed(named: str, _path: str) -> Toolchain | str:
    if os.name != "posix":
        return "generated C is built only on Linux and macOS"
    trouble = "there is no C compiler; install one, or run `pip install ziglang`"
    with tempfile.TemporaryDirectory(prefix="foresee-") as folder:
        Path(folder, "probe.c").write_text("#include <math.h>\n")
        for compiler in _candidates(named):
            chosen = any(word.startswith(("-march", "-mcpu")) for word in compiler)
            level = [] if any(word.startswith("-O") for word in compiler) else [_LEVEL]
            for target in [[]] if chosen else (["-march=native"], ["-mcpu=native"], []):
                command = [*compiler, *target, *level, *_FLAGS.split()]
                try:
                    return _described(command, _run([*command, "-dM", "-E", "probe.c"], folder))
                except ToolchainError as error:
                    trouble = str(error)
    return trouble


def _described(command: list[str], macros: str) -> Toolchain:
    def defined(name: str) -> bool:
        return f"#define {name} " in macros

    if (
        defined("__FAST_MATH__")
        or defined("__ASSOCIATIVE_MATH__")
        or "FINITE_MATH_ONLY__ 1" in macros
    ):
        raise ToolchainError(_FAST_MATH)
    lanes = 8 if defined("__AVX512F__") else 4 if defined("__AVX2__") else 2
    symbols: frozenset[str] = frozenset()
    if not defined("__clang__"):
        command += _GCC_FLAGS.split()
    if (
        defined("__x86_64__")
        and defined("__GLIBC__")
        and not any("zig" in word for word in command[:3])
    ):
        symbols = _vector_library(lanes)
    text = repr((command, sorted(macros.splitlines()), sorted(symbols)))
    return Toolchain(tuple(command), lanes, symbols, hashlib.sha256(text.encode()).hexdigest())


def _vector_library(lanes: int) -> frozenset[str]:
    try:
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return frozenset()
    symbols = (vector_symbol(name, count, lanes) for name in OPERATIONS for count in (1, 2))
    return frozenset(symbol for symbol in symbols if hasattr(library, symbol))
