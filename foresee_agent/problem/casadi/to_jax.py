"""CasADi functions as JAX functions, by replaying their scalar instructions."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends import elimination
from foresee_agent.errors import ConfigError
from foresee_agent.problem.casadi.graphs import (
    OPERATION_NAMES,
    SOLVE,
    expanded,
    node_by_node,
    unsupported,
)
from foresee_agent.problem.casadi.tables import TABLES, read_table


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: jnp.where(test(*args), 1.0, 0.0)


def _stack(values: list[Any]) -> Array:
    return jnp.stack(values) if values else jnp.zeros(0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "ASSIGN": lambda a: a, "ADD": operator.add, "SUB": operator.sub, "MUL": operator.mul,
    "DIV": jnp.divide, "NEG": operator.neg, "SQ": lambda a: a * a, "TWICE": lambda a: 2 * a,
    "INV": jnp.reciprocal, "POW": jnp.power, "CONSTPOW": jnp.power, "SQRT": jnp.sqrt,
    "EXP": jnp.exp, "EXPM1": jnp.expm1, "LOG": jnp.log, "LOG1P": jnp.log1p,
    "SIN": jnp.sin, "COS": jnp.cos, "TAN": jnp.tan,
    "ASIN": jnp.arcsin, "ACOS": jnp.arccos, "ATAN": jnp.arctan, "ATAN2": jnp.arctan2,
    "SINH": jnp.sinh, "COSH": jnp.cosh, "TANH": jnp.tanh,
    "ASINH": jnp.arcsinh, "ACOSH": jnp.arccosh, "ATANH": jnp.arctanh,
    "FABS": jnp.abs, "SIGN": jnp.sign, "COPYSIGN": jnp.copysign, "HYPOT": jnp.hypot,
    "FMIN": jnp.minimum, "FMAX": jnp.maximum, "FLOOR": jnp.floor, "CEIL": jnp.ceil,
    "FMOD": jnp.fmod, "ERF": jax.lax.erf,
    "LT": _truth(operator.lt), "LE": _truth(operator.le),
    "EQ": _truth(operator.eq), "NE": _truth(operator.ne),
    "NOT": _truth(jnp.logical_not), "AND": _truth(jnp.logical_and), "OR": _truth(jnp.logical_or),
    "IF_ELSE_ZERO": lambda condition, value: jnp.where(condition != 0, value, 0.0),
}  # fmt: skip


@dataclass(frozen=True)
class Converted:
    """A CasADi function in JAX. Equal programs compare equal, so they share compiled code."""

    name: str
    program: tuple[tuple[str, tuple[Any, ...], tuple[int, ...]], ...]
    sizes: tuple[int, ...]
    output_shapes: tuple[tuple[int, int], ...]
    names: tuple[str, ...]  # of the inputs

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def operations(self) -> int:
        return len(self.program)

    def __call__(self, *args: Any, constants: Any = None) -> Any:
        if constants is not None:
            if "constants" not in self.names:
                raise ConfigError("has no input named 'constants'", self.name)
            place = self.names.index("constants")
            args = (*args[:place], constants, *args[place:])
        inputs = [jnp.ravel(jnp.asarray(arg), order="F") for arg in args]
        if tuple(arg.size for arg in inputs) != self.sizes:
            sizes = [arg.size for arg in inputs]
            raise ConfigError(
                f"expected arguments of sizes {list(self.sizes)}, got {sizes}", self.name
            )
        work: dict[int, Any] = {}
        outputs = [[0.0] * (rows * columns) for rows, columns in self.output_shapes]
        for operation, sources, target in self.program:
            if operation == "CONST":
                work[target[0]] = sources[0]
            elif operation == "INPUT":
                work[target[0]] = inputs[sources[0]][sources[1]]
            elif operation == "OUTPUT":
                outputs[target[0]][target[1]] = work[sources[0]]
            elif operation == "CALL":
                given = jnp.stack([jnp.asarray(work[i], float) for i in sources[1:]])
                outcome = sources[0](given)
                work.update({place: outcome[i] for i, place in enumerate(target) if place >= 0})
            else:
                work[target[0]] = _OPERATIONS[operation](*(work[i] for i in sources))
        results = tuple(
            _stack(values) if columns == 1 else _stack(values).reshape(columns, rows).T
            for values, (rows, columns) in zip(outputs, self.output_shapes, strict=True)
        )
        return results[0] if len(results) == 1 else results


@dataclass(frozen=True)
class _Solve:
    rows: int

    def __call__(self, entries: Array) -> Array:
        columns = entries.reshape(-1, self.rows).T
        return elimination.solve(columns[:, : self.rows], columns[:, self.rows :]).T.ravel()


@dataclass(frozen=True)
class _Nested:
    """A function that CasADi was told never to inline."""

    function: Converted

    def __call__(self, entries: Array) -> Array:
        results = self.function(*jnp.split(entries, np.cumsum(self.function.sizes)[:-1]))
        return jnp.concatenate(jax.tree.leaves(results))


def from_casadi(function: ca.Function) -> Converted:
    """A JAX function with the arguments and results of `function`; columns become vectors."""
    if not isinstance(function, ca.Function):
        raise ConfigError(f"expected a casadi.Function, got {type(function).__name__}")
    name = function.name()
    symbols = [ca.SX.sym("v", *function.size_in(i)) for i in range(function.n_in())]
    try:
        if function.has_free():
            raise ConfigError(f"has free variables, {function.get_free()}; make them inputs")
        results = [ca.densify(result) for result in expanded(function, symbols)]
        program = _program(ca.Function("scalar", symbols, results, {"cse": True}))
    except ConfigError as error:
        raise ConfigError(error.message, name) from None
    sizes = tuple(int(np.prod(symbol.shape)) for symbol in symbols)
    shapes = tuple(result.shape for result in results)
    return Converted(name, program, sizes, shapes, _input_names(function))


def _input_names(function: ca.Function) -> tuple[str, ...]:
    """An input without a name counts as `u` if its symbol is called that."""
    names = function.name_in()
    if function.class_name() in ("SXFunction", "MXFunction"):
        symbols = function.sx_in() if function.class_name() == "SXFunction" else function.mx_in()
        for i, symbol in enumerate(symbols):
            if names[i] == f"i{i}" and re.fullmatch(r"u|\[u_0.*", str(symbol)):
                names[i] = "u"
    return tuple(names)


def _program(scalar: ca.Function) -> tuple[Any, ...]:
    nodes, callees, program = None, {}, []
    for k in range(scalar.n_instructions()):
        operation = OPERATION_NAMES.get(scalar.instruction_id(k), str(scalar.instruction_id(k)))
        if operation not in _OPERATIONS and operation not in ("CONST", "INPUT", "OUTPUT", "CALL"):
            raise unsupported(operation)
        constant = operation == "CONST"
        sources = [scalar.instruction_constant(k)] if constant else scalar.instruction_input(k)
        if operation == "CALL":
            nodes = scalar.instructions_sx() if nodes is None else nodes
            called = nodes[k].which_function()
            if hash(called) not in callees:
                callees[hash(called)] = _callee(called)
            sources = [callees[hash(called)], *sources]
        program.append((operation, tuple(sources), tuple(scalar.instruction_output(k))))
    return tuple(program)


def _callee(function: ca.Function) -> Callable[[Array], Array]:
    """From the nonzeros of all its arguments to those of all its results."""
    kind, name = function.class_name(), function.name()
    if name == SOLVE:
        return _Solve(function.size1_in(0))
    if kind in TABLES:
        return read_table(function)
    if kind in ("SXFunction", "MXFunction"):
        if kind == "MXFunction":
            args = function.sx_in()
            function = ca.Function(name, args, node_by_node(function, args))
        sizes = tuple(map(function.nnz_in, range(function.n_in())))
        shapes = tuple((size, 1) for size in map(function.nnz_out, range(function.n_out())))
        return _Nested(Converted(name, _program(function), sizes, shapes, ()))
    if "x0" in function.name_in() and "xf" in function.name_out():
        raise ConfigError(
            f"the CasADi integrator '{name}' is not supported; pass its equations, as a function "
            "of (x, u), to foresee_agent.discretise(ode, dt, substeps)"
        )
    raise ConfigError(f"the CasADi {_family(function)} '{name}' ({kind}) is not supported")


def _family(function: ca.Function) -> str:
    if function.class_name() in ("Newton", "FastNewton", "KinsolInterface", "ImplicitToNlp"):
        return "rootfinder"
    return "solver" if "lam_x0" in function.name_in() else "function"


def rk4(rates: ca.Function, dt: float) -> ca.Function:
    """One Runge-Kutta step of dx/dt = rates(x, u), with the input held."""
    x, u = ca.MX.sym("x", rates.size1_in(0)), ca.MX.sym("u", rates.size1_in(1))
    a = rates(x, u)
    b = rates(x + dt / 2 * a, u)
    c = rates(x + dt / 2 * b, u)
    d = rates(x + dt * c, u)
    return ca.Function(rates.name(), [x, u], [x + dt / 6 * (a + 2 * (b + c) + d)])
