"""Asking XLA to compile a small program as one CPU kernel.

A forecast is some 450 tiny kernels, and starting them costs as much as running them. XLA has a
way to emit a whole call as one function, but by itself uses it only for the smallest loops.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

# The request is XLA's own affair, so other versions get the plain program.
_TESTED = (0, 6) <= jax.__version_info__[:2] <= (0, 10)

# At these sizes other threads cost more than they save, and one kernel cannot call on them.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
if jax.__version_info__ >= (0, 8, 1):
    _OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""

# What such a kernel can hold. Sorting, scattering and LAPACK need XLA's runtime.
_PRIMITIVES = frozenset(
    """abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp closed_call concatenate
    convert_element_type copy cos cosh custom_jvp_call device_put div dot_general dynamic_slice eq exp expm1
    floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not or pad pjit pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round
    rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while""".split()  # noqa: SIM905
)


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in equation.params.values():
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                yield from _primitives(value)


def fits(program: Callable[..., Any], examples: Sequence[Any]) -> bool:
    """Whether `program` can be one kernel."""
    known = _PRIMITIVES.issuperset(_primitives(jax.make_jaxpr(program)(*examples)))
    return known and _TESTED and jax.default_backend() == "cpu"


def compile_program(program: Callable[..., Any], examples: Sequence[Any], whole: bool) -> Any:
    """The executable, which is one kernel if `whole`. XLA aborts on such a kernel if it leaves
    an argument unused."""
    function = _as_one_kernel(program, examples) if whole else program
    return jax.jit(function).lower(*examples).compile(compiler_options=_OPTIONS)


def _as_one_kernel(program: Callable[..., Any], examples: Sequence[Any]) -> Callable[..., Any]:
    traced, shapes = jax.make_jaxpr(jax.jit(program), return_shape=True)(*examples)

    def kernel(*args: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results = core.jaxpr_as_fun(traced)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return kernel
