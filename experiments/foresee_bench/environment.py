"""The environment variables of the command and of its workers."""

import os


def prepare_environment() -> None:
    """Defaults that must be set before JAX and NumPy are imported. The user's own win."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    cache = os.environ.get("FORESEE_CACHE_DIR") or os.path.join(home, "foresee-agent")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Its idle threads spin, and our matrices are small.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
