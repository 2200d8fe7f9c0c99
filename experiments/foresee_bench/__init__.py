"""The `foresee` command: one runner, the baselines, the studies and their report.

The names in `__all__` are the public interface. Submodules are internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from foresee_bench.baselines.mpc import CautiousMpc, NominalMpc

__all__ = ["CautiousMpc", "NominalMpc"]


def __getattr__(name: str) -> Any:
    """Import on first use, since the command must parse its arguments before JAX loads."""
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from foresee_bench.baselines import mpc

    return getattr(mpc, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
