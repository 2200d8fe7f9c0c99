"""One control step of an acados solver: shift the last plan, iterate, and read the action."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from foresee_agent import ConfigError
from foresee_bench.baselines.compiler import library

# It takes the count of iterations, and whether the episode begins. It returns acados's status.
Step = Callable[[int, bool], int]

_SOURCE = """
#include "acados_c/ocp_nlp_interface.h"

typedef struct {
    ocp_nlp_config *config; ocp_nlp_dims *dims; ocp_nlp_in *in; ocp_nlp_out *out;
    ocp_nlp_solver *solver; double *x, *u, *spare;
} parts;

static void shift(parts *p, const char *field, int last) {
    for (int k = 0; k < last; k++) {
        ocp_nlp_out_get(p->config, p->dims, p->out, k + 1, field, p->spare);
        ocp_nlp_out_set(p->config, p->dims, p->out, k, field, p->spare);
    }
}

int step(parts *p, int iterations, int first) {
    int horizon = p->dims->N, status = 0;
    if (!first) {
        shift(p, "x", horizon);
        shift(p, "u", horizon - 1);
    }
    for (int k = 0; k <= (first ? horizon : 0); k++)
        ocp_nlp_out_set(p->config, p->dims, p->out, k, "x", p->x);
    ocp_nlp_constraints_model_set(p->config, p->dims, p->in, 0, "lbx", p->x);
    ocp_nlp_constraints_model_set(p->config, p->dims, p->in, 0, "ubx", p->x);
    while (iterations--) status = ocp_nlp_solve(p->solver, p->in, p->out);
    ocp_nlp_out_get(p->config, p->dims, p->out, 0, "u", p->u);
    return status;
}
"""


def step_of(solver: Any, root: Path, x: np.ndarray, u: np.ndarray) -> Step:
    """The step from the state in `x` to the action in `u`, as one call into C.

    A version of acados with another C interface gets the same through its Python one.
    """
    folders = [root / "include" / part for part in ("", "blasfeo/include", "hpipm/include")]
    flags = [*(f"-I{folder}" for folder in folders), f"-L{root / 'lib'}", "-lacados"]
    flags += ["-Werror=incompatible-pointer-types", "-Werror=implicit-function-declaration"]
    try:
        with library(_SOURCE, *flags) as path:
            step = ctypes.PyDLL(path).step
    except ConfigError:
        return functools.partial(step_in_python, solver, x, u)
    spare = np.zeros(max(len(x), len(u)))
    own = [getattr(solver, f"nlp_{name}") for name in ("config", "dims", "in", "out", "solver")]
    parts = (ctypes.c_void_p * 8)(*own, *(array.ctypes.data for array in (x, u, spare)))
    parts.owners = solver, x, u, spare  # type: ignore[attr-defined]
    return functools.partial(step, parts)


def step_in_python(solver: Any, x: np.ndarray, u: np.ndarray, iterations: int, first: bool) -> int:
    for field, last in () if first else (("x", solver.N), ("u", solver.N - 1)):
        for k in range(last):
            solver.set(k, field, solver.get(k + 1, field))
    for k in range(solver.N + 1 if first else 1):
        solver.set(k, "x", x)
    solver.set(0, "lbx", x)
    solver.set(0, "ubx", x)
    statuses = [solver.solve() for _ in range(iterations)]
    u[:] = solver.get(0, "u")
    return statuses[-1]
