import gc
import os
import shutil
from importlib.metadata import version
from pathlib import Path

# Tests and their subprocesses share compiled code, and leave the user's cache alone.
ROOT = Path(__file__).parents[1]
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ.setdefault("FORESEE_CACHE_DIR", str(ROOT / ".pytest_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# No test is timed, and most of their time would go into optimising machine code.
# XLA aborts on a flag that it does not know, so the second is only for the release that has it.
PLAIN_FUSIONS = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + PLAIN_FUSIONS)
QUICK_CC = "cc -Og"
if shutil.which("cc"):
    os.environ.setdefault("CC", QUICK_CC)
gc.set_threshold(50_000)  # tracing makes many objects, and little garbage
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the host's PyTorch crawls on a busy machine

import jax
import pytest
from hypothesis import settings

from foresee_agent.backends.precision import float64

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def optimised(monkeypatch):
    """Compile as a user's step is compiled."""
    if os.environ.get("CC") == QUICK_CC:
        monkeypatch.delenv("CC")


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture(autouse=True)
def default_precision():
    """An example or a page may enable float64, which must not reach the next test."""
    yield
    jax.config.update("jax_enable_x64", False)
