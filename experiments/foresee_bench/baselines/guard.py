"""Keeping NaN and infinity out of an interior-point solver, since FATROP may never return on one."""

import casadi as ca

HUGE = 1e20
_VALUES = ("f", "g")  # CasADi's names for the cost and the constraints; the rest are slopes


def guarded(function: ca.Function) -> ca.Function:
    """One of a solver's functions. Where the model has no answer, a value is huge, so that the line
    search turns back, and a slope is zero."""
    args, results = function.mx_in(), []
    for name, result in zip(function.name_out(), function.call(args), strict=True):
        entries = ca.sparsity_cast(result, ca.Sparsity.dense(result.nnz(), 1))
        kept = ca.if_else(ca.fabs(entries) < HUGE, entries, HUGE if name in _VALUES else 0)
        results.append(ca.sparsity_cast(ca.densify(kept), result.sparsity()))
    return ca.Function(function.name(), args, results, function.name_in(), function.name_out())
