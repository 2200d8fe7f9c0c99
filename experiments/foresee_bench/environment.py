"""The environment variables of the command and of its workers."""

import os


def cache_folder() -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("FORESEE_CACHE_DIR") or os.path.join(home, "foresee-agent")


def prepare_environment() -> None:
    """Defaults that must be set before JAX and NumPy are imported. The user's own win."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache_folder())
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Its idle threads spin, and our matrices are small.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
