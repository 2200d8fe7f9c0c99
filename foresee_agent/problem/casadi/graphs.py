"""Any CasADi function as scalar expressions, in which each linear solve stays one call."""

import contextlib
import functools
from collections import defaultdict

import casadi as ca

from foresee_agent.errors import ConfigError

SOLVE = "foresee_linear_solve"  # the name of those calls
OPERATION_NAMES = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}


def unsupported(operation: str) -> ConfigError:
    return ConfigError(f"the CasADi operation '{operation.lower()}' is not supported")


def expanded(function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
    """`function` of `args`. What CasADi cannot expand by itself is taken apart."""
    with contextlib.suppress(RuntimeError):
        return function.expand().call(args)
    kind, parts = function.class_name(), function.info()
    if kind == "MXFunction":
        return node_by_node(function, args)
    if kind.endswith("Map"):
        inner = parts["f"]
        columns = [ca.horzsplit_n(arg, parts["n"]) for arg in args]
        results = [expanded(inner, list(given)) for given in zip(*columns, strict=True)]
        return [ca.horzcat(*result) for result in zip(*results, strict=True)]
    if kind == "Switch":
        chosen = expanded(parts["f_def"], args[1:])
        for i, case in enumerate(parts["f"]):
            pairs = zip(expanded(case, args[1:]), chosen, strict=True)
            chosen = [ca.if_else(args[0] == i, this, other) for this, other in pairs]
        return chosen
    raise unsupported(kind)


def node_by_node(function: ca.Function, args: list[ca.SX]) -> list[ca.SX]:
    """The same for an MX graph, by expanding each of its nodes."""
    given = [ca.project(arg, function.sparsity_in(i)).nonzeros() for i, arg in enumerate(args)]
    work: dict[int, ca.SX] = {}
    outputs: dict[int, dict[int, list[ca.SX]]] = defaultdict(dict)
    for k in range(function.n_instructions()):
        operation, node = function.instruction_id(k), function.instruction_MX(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            start = node.info()["offset"]
            entries = given[sources[0]][start : start + node.nnz()]
            work[targets[0]] = _filled(node.sparsity(), entries)
        elif operation == ca.OP_OUTPUT:
            outputs[targets[0]][node.info()["offset"]] = work[sources[0]].nonzeros()
        else:
            values = [
                work[source] if source >= 0 else ca.SX(node.dep(i).sparsity(), 0)
                for i, source in enumerate(sources)
            ]
            work.update(zip(targets, _node(operation, node, values), strict=True))
    return [
        _filled(
            function.sparsity_out(i), [v for _, part in sorted(outputs[i].items()) for v in part]
        )
        for i in range(function.n_out())
    ]


def _filled(sparsity: ca.Sparsity, entries: list[ca.SX]) -> ca.SX:
    return ca.SX(sparsity, ca.vertcat(*entries) if entries else 0)


def _node(operation: int, node: ca.MX, values: list[ca.SX]) -> list[ca.SX]:
    if operation == ca.OP_CALL:
        return expanded(node.which_function(), values)
    symbols = [ca.MX.sym("v", node.dep(i).sparsity()) for i in range(len(values))]
    with contextlib.suppress(RuntimeError):
        results = node.eval_mx(symbols) if symbols else [node]
        return [ca.SX(r) for r in ca.Function("node", symbols, results).expand().call(values)]
    if operation == ca.OP_SOLVE:
        b, a = values
        return [ca.project(_solve(a.T if node.info()["tr"] else a, b), node.sparsity())]
    if operation == ca.OP_INVERSE:
        return [ca.project(_solve(values[0], ca.SX.eye(node.size1())), node.sparsity())]
    raise unsupported(OPERATION_NAMES[operation])


def _solve(a: ca.SX, b: ca.SX) -> ca.SX:
    return _solver(*b.shape)(ca.densify(a), ca.densify(b))


@functools.cache
def _solver(rows: int, columns: int) -> ca.Function:
    a, b = ca.MX.sym("a", rows, rows), ca.MX.sym("b", rows, columns)
    return ca.Function(SOLVE, [a, b], [ca.solve(a, b)], {"never_inline": True})
