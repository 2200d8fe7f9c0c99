"""Float64 for our own work, without touching the user's global JAX settings."""

import contextvars
import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

_SINGLE = contextvars.ContextVar("single", default=False)
_FORKED = False  # a child has none of the threads that XLA started in its parent
_HAS_RUN = False


@contextmanager
def aiming_at(single: bool) -> Iterator[None]:
    """A context for tracing, still in float64, a program that may be run in float32."""
    token = _SINGLE.set(single)
    try:
        yield
    finally:
        _SINGLE.reset(token)


def tolerance(double: float, single: float) -> float:
    """A number that follows from rounding, for the precision in which the program will run."""
    return single if _SINGLE.get() else double


def _note_fork() -> None:
    global _FORKED
    bridge = sys.modules.get("jax._src.xla_bridge")
    _FORKED = bool(getattr(bridge, "_backends", _HAS_RUN))  # that private name is exact


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def float64(runs: bool = True) -> AbstractContextManager[Any]:
    """A context in which JAX computes in float64, or only traces if it never `runs` anything."""
    global _HAS_RUN
    _HAS_RUN |= runs
    if runs and _FORKED:
        raise RuntimeError(
            "JAX would hang in this process, which was forked after its parent had used JAX. Start it "
            'with spawn, as in AsyncVectorEnv(..., context="spawn") or SubprocVecEnv(..., "spawn")'
        )
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # moved in JAX 0.8
    return home.enable_x64(True)  # type: ignore[attr-defined]


def holds_tracers(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_traced(*values: Any) -> bool:
    """Whether a JAX transformation is at work on any of `values`, or on this very code."""
    return holds_tracers((values, jax.lax.neg(np.float32(0))))


def in_best_precision(function: Callable[..., Any], fixed: Any, *args: Any) -> Any:
    """`function(fixed, *args)`, compiled, in float64, with NumPy results.

    Inside a user's own jit, grad or vmap the precision is theirs, and cannot be changed midway.
    """

    def run(convert: Callable[..., Any], outermost: bool) -> Any:
        arrays = [
            jax.tree.map(
                lambda a: convert(a, float), arg, is_leaf=lambda a: type(a) in (list, tuple)
            )
            for arg in args
        ]
        return _jitted(function, outermost)(fixed, *arrays)

    if is_traced(fixed, args):
        return run(jnp.asarray, False)
    with float64():
        return jax.tree.map(np.asarray, run(np.asarray, True))


@functools.cache
def _jitted(function: Callable[..., Any], outermost: bool) -> Any:
    options: Any = {"compiler_options": xla_options()} if outermost else {}
    return eqx.filter_jit(function, **options)


@functools.cache
def xla_options() -> dict[str, Any]:
    """For XLA's compiler."""
    # At these sizes other threads cost more than they save.
    options = {"xla_cpu_multi_thread_eigen": False}
    # The newer emitters take minutes over a long chain of operations, such as unrolled substeps.
    wanted = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: ()).lower().compile(compiler_options=dict(wanted))
    except jax.errors.JaxRuntimeError:  # a release that has no such choice
        return options
    return wanted
