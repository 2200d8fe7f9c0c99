"""CasADi functions as JAX functions, by replaying their scalar instructions."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent.errors import ConfigError


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: jnp.where(test(*args), 1.0, 0.0)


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
_NAMES = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}


@dataclass(frozen=True)
class Converted:
    """A CasADi function in JAX. Equal programs compare equal, so they share compiled code."""

    name: str
    program: tuple[tuple[str, tuple[Any, ...], tuple[int, ...]], ...]
    sizes: tuple[int, ...]
    output_shapes: tuple[tuple[int, int], ...]

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *args: Any) -> Any:
        inputs = [jnp.ravel(jnp.asarray(arg), order="F") for arg in args]
        if tuple(arg.size for arg in inputs) != self.sizes:
            found = [arg.size for arg in inputs]
            raise ConfigError(
                f"expected arguments of sizes {list(self.sizes)}, got {found}", self.name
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
            else:
                work[target[0]] = _OPERATIONS[operation](*(work[i] for i in sources))
        results = tuple(
            jnp.stack(values) if columns == 1 else jnp.stack(values).reshape(columns, rows).T
            for values, (rows, columns) in zip(outputs, self.output_shapes, strict=True)
        )
        return results[0] if len(results) == 1 else results


def from_casadi(function: ca.Function) -> Converted:
    """A JAX function with the arguments and results of `function`; columns become vectors."""
    name = function.name()
    symbols = [ca.SX.sym("v", *function.size_in(i)) for i in range(function.n_in())]
    try:
        results = [ca.densify(result) for result in function.expand().call(symbols)]
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        raise ConfigError(f"has a CasADi operation with no scalar form: {cause}", name) from None
    scalar = ca.Function("scalar", symbols, results, {"cse": True})
    program = []
    for k in range(scalar.n_instructions()):
        operation = _NAMES.get(scalar.instruction_id(k), str(scalar.instruction_id(k)))
        if operation not in _OPERATIONS and operation not in ("CONST", "INPUT", "OUTPUT"):
            raise ConfigError(f"the CasADi operation '{operation.lower()}' is not supported", name)
        constant = operation == "CONST"
        sources = [scalar.instruction_constant(k)] if constant else scalar.instruction_input(k)
        program.append((operation, tuple(sources), tuple(scalar.instruction_output(k))))
    sizes = tuple(int(np.prod(symbol.shape)) for symbol in symbols)
    return Converted(name, tuple(program), sizes, tuple(result.shape for result in results))


def rk4(rates: ca.Function, dt: float) -> ca.Function:
    """One Runge-Kutta step of dx/dt = rates(x, u), with the input held."""
    x, u = ca.MX.sym("x", rates.size1_in(0)), ca.MX.sym("u", rates.size1_in(1))
    a = rates(x, u)
    b = rates(x + dt / 2 * a, u)
    c = rates(x + dt / 2 * b, u)
    d = rates(x + dt * c, u)
    return ca.Function(rates.name(), [x, u], [x + dt / 6 * (a + 2 * (b + c) + d)])
