"""One control step of an acados solver: shift the last plan, iterate, and read the action."""

import contextlib
import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from foresee_agent import ConfigError
from foresee_bench.baselines.compiler import library

# It takes the count of iterations, whether the episode begins, and one of acados's phases. It returns
# acados's status.
Step = Callable[[int, bool, int], int]
WHOLE, PREPARATION, FEEDBACK = range(3)

_SOURCE = """
#include "acados_c/ocp_nlp_interface.h"

typedef struct {
    ocp_nlp_config *config; ocp_nlp_dims *dims; ocp_nlp_in *in; ocp_nlp_out *out;
    ocp_nlp_solver *solver; void *opts, *capsule; int (*tighten)(void *, double *, int);
    double *x, *u, *spare;
} parts;

#ifdef EARLY
#define GUESS(...) ocp_nlp_out_set(p->config, p->dims, p->out, __VA_ARGS__)
#define BOUND(...) ocp_nlp_constraints_model_set(p->config, p->dims, p->in, __VA_ARGS__)
#else
#define GUESS(...) ocp_nlp_out_set(p->config, p->dims, p->out, p->in, __VA_ARGS__)
#define BOUND(...) ocp_nlp_constraints_model_set(p->config, p->dims, p->in, p->out, __VA_ARGS__)
#endif

static int phase(parts *p, int which) {
    ocp_nlp_solver_opts_set(p->config, p->opts, "rti_phase", &which);
    return ocp_nlp_solve(p->solver, p->in, p->out);
}

static int iterate(parts *p) {
    if (!p->tighten) return ocp_nlp_solve(p->solver, p->in, p->out);
    phase(p, 1);
    p->tighten(p->capsule, p->spare, 0);
    return phase(p, 2);
}

static void shift(parts *p, const char *field, int last) {
    for (int k = 0; k < last; k++) {
        ocp_nlp_out_get(p->config, p->dims, p->out, k + 1, field, p->spare);
        GUESS(k, field, p->spare);
    }
}

int step(parts *p, int iterations, int first, int part) {
    int horizon = p->dims->N, status = 0;
    if (first) ocp_nlp_solver_opts_set(p->config, p->opts, "rti_phase", &part);
    if (!first && part != 2) {
        shift(p, "x", horizon);
        shift(p, "u", horizon - 1);
    }
    if (part == 1) return phase(p, 1);
    for (int k = 0; !part && k <= (first ? horizon : 0); k++) GUESS(k, "x", p->x);
    BOUND(0, "lbx", p->x);
    BOUND(0, "ubx", p->x);
    while (iterations--) status = part ? phase(p, 2) : iterate(p);
    ocp_nlp_out_get(p->config, p->dims, p->out, 0, "u", p->u);
    return status;
}
"""


def step_of(solver: Any, root: Path, x: np.ndarray, u: np.ndarray, zoro: bool = False) -> Step:
    """The step from the state in `x` to the action in `u`, as one call into C. With `zoro`, each
    iteration tightens the constraints between its preparation and its QP.

    A version of acados with another C interface gets the same through its Python one.
    """
    folders = [root / "include" / part for part in ("", "blasfeo/include", "hpipm/include")]
    flags = [*(f"-I{folder}" for folder in folders), f"-L{root / 'lib'}", "-lacados"]
    flags += ["-Werror=incompatible-pointer-types", "-Werror=implicit-function-declaration"]
    for version in ([], ["-DEARLY"]):
        with contextlib.suppress(ConfigError), library(_SOURCE, *flags, *version) as path:
            step = ctypes.PyDLL(path).step
            break
    else:
        return functools.partial(step_in_python, solver, x, u, zoro=zoro)
    spare = np.zeros(max(len(x), len(u)))
    own = [getattr(solver, f"nlp_{name}") for name in ("config", "dims", "in", "out", "solver")]
    tighten = (
        getattr(solver.shared_lib, f"{solver.acados_ocp.name}_acados_custom_update")
        if zoro
        else None
    )
    own += [solver.nlp_opts, solver.capsule, ctypes.cast(tighten, ctypes.c_void_p)]  # type: ignore[arg-type]
    parts = (ctypes.c_void_p * 11)(*own, *(array.ctypes.data for array in (x, u, spare)))
    parts.owners = solver, x, u, spare  # type: ignore[attr-defined]
    return functools.partial(step, parts)


def step_in_python(
    solver: Any,
    x: np.ndarray,
    u: np.ndarray,
    iterations: int,
    first: bool,
    part: int,
    zoro: bool = False,
) -> int:
    solver.options_set("rti_phase", part)
    for field, last in () if first or part == FEEDBACK else (("x", solver.N), ("u", solver.N - 1)):
        for k in range(last):
            solver.set(k, field, solver.get(k + 1, field))
    if part == PREPARATION:
        return solver.solve()
    for k in range(solver.N + 1 if first else part == WHOLE):
        solver.set(k, "x", x)
    solver.set(0, "lbx", x)
    solver.set(0, "ubx", x)
    statuses = [_tightened(solver) if zoro else solver.solve() for _ in range(iterations)]
    u[:] = solver.get(0, "u")
    return statuses[-1] if statuses else 0


def _tightened(solver: Any) -> int:
    solver.options_set("rti_phase", 1)
    solver.solve()
    solver.custom_update([])
    solver.options_set("rti_phase", 2)
    return solver.solve()
