"""Constraints: lower <= function(v) <= upper, where v is the state, the input or both."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import casadi as ca
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.config.constraint_specs import Box, ConstraintSpec, Variable
from foresee_agent.config.schema import interval, numbers, vector
from foresee_agent.errors import ConfigError, under, unknown
from foresee_agent.problem.casadi.to_jax import from_casadi
from foresee_agent.problem.stage import call
from foresee_agent.problem.tracing import OfBoth, needs_time, splits, wrapper_signature


class Linear(eqx.Module):
    matrix: np.ndarray

    def __call__(self, v: Any) -> Any:
        return self.matrix @ v


class Quadratic(eqx.Module):
    matrix: np.ndarray

    def __call__(self, v: Any) -> Any:
        return v @ self.matrix @ v


class During(eqx.Module):
    """A constraint's function, whose values outside a span of time are as safe as they can be."""

    function: Callable[..., Array]
    span: np.ndarray
    otherwise: np.ndarray

    @staticmethod
    def of(c: "Constraint", dt: float) -> "During":
        """A step's time is rounded, so the span is a hundredth of a step longer at each end."""
        assert c.during is not None
        with np.errstate(invalid="ignore"):
            middle = np.nan_to_num((c.lower + c.upper) / 2, posinf=np.inf, neginf=-np.inf)
        return During(c.function, c.during + np.array([-dt, dt]) / 100, middle)

    @property
    def __signature__(self) -> inspect.Signature:
        return wrapper_signature(self.function, timed=True)

    def __call__(self, v: Array, t: Any, constants: Any = None) -> Array:
        values = call(self.function, (v,), needs_time(self.function), t, constants)
        return jnp.where((self.span[0] <= t) & (t <= self.span[1]), values, self.otherwise)


def _positive(value: Any, key: str, most: float = np.inf) -> float | None:
    if value is None:
        return None
    number = float(vector(value, 1, key)[0])
    if not 0 < number <= most:
        limit = f" up to {most:g}" if most < np.inf else ""
        raise ConfigError(f"expected a positive number{limit}, got {number:g}", key)
    return number


class Constraint(eqx.Module):
    """Safe where lower <= function(v) <= upper; by default, where function(v) >= 0.

    `function` is a JAX or CasADi function of v, or of (v, t) with t in seconds, with one or several
    values. `on` says what v is: the "state", the "input", or for "input_and_state" the state followed
    by the input. A function with an argument named `u`, such as `lambda x, u: ...`, is given the input
    there, and needs no `on`. `name` is for reports.

    Args:
        during: (t0, t1) in seconds. It holds only then, ends included. Either may be None.
        at_end: It holds only at the end of each plan.
        risk: The probability with which each bound may fail in a step, in place of the controller's.
        penalty: Makes it soft. Each unit by which a margin is missed, at each step, costs this much,
            and a miss is not `infeasible`.
    """

    function: Callable[..., Array]
    lower: np.ndarray
    upper: np.ndarray
    on: Variable = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    during: np.ndarray | None
    at_end: bool = eqx.field(static=True)
    risk: float | None
    penalty: float | None
    _nominal: np.ndarray | None  # its problem's constants

    def __init__(
        self,
        function: Callable[..., Array],
        lower: Any = None,
        upper: Any = None,
        on: Variable = "state",
        name: str | None = None,
        *,
        during: tuple[Any, Any] | None = None,
        at_end: bool = False,
        risk: float | None = None,
        penalty: float | None = None,
        _nominal: np.ndarray | None = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise ConfigError(f"expected text, got {name!r:.80}", "name")
        self.name, self._nominal = name, _nominal
        kinds = ("state", "input", "input_and_state")
        if on not in kinds:
            raise ConfigError(unknown("variable", on, kinds), "on")
        if lower is None and upper is None:
            lower = 0.0
        function = from_casadi(function) if isinstance(function, ca.Function) else function
        self.function, self.on = function, "input_and_state" if splits(function, on) else on
        size = max(np.size(lower), np.size(upper))
        self.lower, self.upper = interval(lower, upper, size, "constraint")
        if during is not None and not (hasattr(during, "__len__") and len(during) == 2):
            raise ConfigError("expected a pair (t0, t1) in seconds", "during")
        self.during = None if during is None else np.ravel(interval(*during, 1, "during"))
        if not isinstance(at_end, bool | np.bool_):
            raise ConfigError(f"expected True or False, got {at_end!r:.80}", "at_end")
        self.at_end = bool(at_end)
        self.risk, self.penalty = _positive(risk, "risk", 0.5), _positive(penalty, "penalty")

    @staticmethod
    def linear(
        A: Any,
        lower: Any = None,
        upper: Any = None,
        on: Variable = "state",
        name: str | None = None,
        **terms: Any,
    ) -> "Constraint":
        """lower <= A v <= upper. `terms` are `during`, `at_end`, `risk` and `penalty`."""
        return Constraint(Linear(np.atleast_2d(numbers(A, "A"))), lower, upper, on, name, **terms)

    @staticmethod
    def quadratic(
        P: Any,
        lower: Any = None,
        upper: Any = None,
        on: Variable = "state",
        name: str | None = None,
        **terms: Any,
    ) -> "Constraint":
        """lower <= vᵀ P v <= upper, with `terms` likewise."""
        function = Quadratic(np.atleast_2d(numbers(P, "P")))
        return Constraint(function, lower, upper, on, name, **terms)

    @property
    def terms(self) -> dict[str, Any]:
        """Its keyword arguments, for one that is derived from it."""
        return {key: getattr(self, key) for key in ("during", "at_end", "risk", "penalty")}

    @property
    def is_promised(self) -> bool:
        """Whether a step that breaks it is a violation."""
        return self.penalty is None and not self.at_end

    def variable(self, x: Any, u: Any, xp: Any = jnp) -> Any:
        return x if self.on == "state" else u if self.on == "input" else xp.concatenate([x, u])

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Array:
        function = (
            OfBoth(self.function, len(x)) if splits(self.function, self.on) else self.function
        )
        return self._called(function, self.variable(x, u), t)

    def values(self, v: Array, t: Any = 0.0) -> Array:
        return self._called(self.function, v, t)

    def _called(self, function: Callable[..., Array], v: Array, t: Any) -> Array:
        return jnp.atleast_1d(call(function, (v,), needs_time(function), t, self._nominal))

    def units(self, sizes: Any = 1.0) -> np.ndarray:
        """What a move of `sizes` in the variable is worth in each row, so that rows can be compared."""
        if isinstance(self.function, Linear):
            norms = np.linalg.norm(self.function.matrix * sizes, axis=1)
            return np.where(norms > 0, norms, 1.0)
        return np.ones(len(self.lower))


class Checked(Constraint):
    """A row as an env checks it: on the state after the step, and the input plus its noise."""


class Firm(Constraint):
    """A row that is enforced on the applied input, so a plan gives up any other first."""

    WEIGHT: ClassVar[float] = 100.0

    def units(self, sizes: Any = 1.0) -> np.ndarray:
        return super().units(sizes) / self.WEIGHT


def as_checked(constraint: Constraint, strict: bool = False, decimals: int = 8) -> Constraint:
    """An env's row. A `strict` one is violated on its bound, as rounded to `decimals`.

    A row on the state alone stays ordinary, since holding at every later state is the same thing.
    """
    kind: Any = Constraint if constraint.on == "state" else Checked
    backoff = np.minimum(
        strict * 10.0**-decimals, np.nan_to_num(constraint.upper - constraint.lower) / 2
    )
    return kind(
        constraint.function, constraint.lower + backoff, constraint.upper - backoff, constraint.on
    )


def from_specs(
    specs: Sequence[ConstraintSpec], states: Box, inputs: Box, key: str, of_env: bool = False
) -> list[Constraint]:
    """The constraints of a YAML list, for a system with the given state and input bounds."""
    constraints = []
    for i, spec in enumerate(specs):
        with under(f"{key}.{i}"):
            kind, matrix, lower, upper = spec.resolve(states, inputs)
        function = Linear(matrix) if kind == "linear" else Quadratic(matrix)
        made = Constraint(function, lower, upper, spec.constrained_variable)
        constraints.append(as_checked(made, spec.strict, spec.decimals) if of_env else made)
    return constraints


def fold_into_bounds(
    constraints: Sequence[Constraint], inputs: Box, key: str
) -> tuple[list[Constraint], Box]:
    """Move rows that limit a single input into the input bounds, which hold without fail."""
    lower, upper = inputs[0].copy(), inputs[1].copy()
    rest = []
    for c in constraints:
        plain = c.is_promised and c.during is None and c.risk is None
        if c.on != "input" or not isinstance(c.function, Linear) or not plain:
            rest.append(c)
            continue
        A = c.function.matrix
        single = np.count_nonzero(A, axis=1) == 1
        for row, j in zip(*np.nonzero(A * single[:, None]), strict=True):
            low, high = sorted((c.lower[row] / A[row, j], c.upper[row] / A[row, j]))
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        if not single.all():
            rest.append(
                type(c)(Linear(A[~single]), c.lower[~single], c.upper[~single], "input", c.name)
            )
    return rest, interval(lower, upper, len(lower), key)


def checked_bounds(constraints: Sequence[Constraint], inputs: int) -> Box:
    """The limits that an env's rows put on single inputs; infinite where there are none."""
    free = np.full(inputs, np.inf)
    return fold_into_bounds(constraints, (-free, free), "constraints")[1]
