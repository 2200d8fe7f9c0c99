"""Constraints as safe-control-gym's YAML files spell them."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from foresee_agent.config.schema import Bounds, Indices, Natural, Numbers, Section, interval
from foresee_agent.errors import ConfigError

Box = tuple[np.ndarray, np.ndarray]
Variable = Literal["state", "input", "input_and_state"]
Matrix = Annotated[list[Numbers], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]

_KEYS = {  # required, optional
    "default_constraint": ((), ("lower_bounds", "upper_bounds")),
    "bounded_constraint": (("lower_bounds", "upper_bounds"), ("active_dims",)),
    "linear_constraint": (("A", "b"), ("active_dims",)),
    "quadratic_constraint": (("P", "b"), ("active_dims",)),
}


class ConstraintSpec(Section):
    constraint_form: Literal[
        "default_constraint", "bounded_constraint", "linear_constraint", "quadratic_constraint"
    ]
    constrained_variable: Variable
    active_dims: Indices | None = None
    lower_bounds: Bounds | None = None
    upper_bounds: Bounds | None = None
    A: Matrix | None = None
    P: Matrix | None = None
    b: Bounds | None = None
    strict: bool = False
    tolerance: Numbers | None = None
    decimals: Natural = 8

    def resolve(self, states: Box, inputs: Box) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
        """("linear" or "quadratic", matrix, lower, upper), given the system's own bounds."""
        form, (required, optional) = self.constraint_form, _KEYS[self.constraint_form]
        for key in ("active_dims", "lower_bounds", "upper_bounds", "A", "P", "b"):
            if getattr(self, key) is None and key in required:
                raise ConfigError(f"is required by a {form}", key)
            if getattr(self, key) is not None and key not in required + optional:
                raise ConfigError(f"does not apply to a {form}", key)
        both = np.r_[states[0], inputs[0]], np.r_[states[1], inputs[1]]
        limits = {"state": states, "input": inputs}.get(self.constrained_variable, both)
        dims = self.active_dims or list(range(len(limits[0])))
        if max(dims) >= len(limits[0]) or len(set(dims)) != len(dims):
            message = f"expected distinct indices from 0 to {len(limits[0]) - 1}, got {dims}"
            raise ConfigError(message, "active_dims")
        pick = np.eye(len(limits[0]))[dims]
        if form == "quadratic_constraint":
            P = _matrix(self.P, len(dims), "P")
            if len(P) != len(dims):
                raise ConfigError(f"expected {len(dims)} rows, got {len(P)}", "P")
            return "quadratic", pick.T @ P @ pick, *interval(None, _sized(self.b, 1, "b"), 1, "b")
        if form == "linear_constraint":
            A = _matrix(self.A, len(dims), "A")
            return "linear", A @ pick, *interval(None, _sized(self.b, len(A), "b"), len(A), "b")
        lower, upper = (
            default if given is None else _sized(given, len(dims), key)
            for given, default, key in (
                (self.lower_bounds, limits[0], "lower_bounds"),
                (self.upper_bounds, limits[1], "upper_bounds"),
            )
        )
        key = "upper_bounds" if self.lower_bounds is None else "lower_bounds"
        return "linear", pick, *interval(lower, upper, len(dims), key)


def _sized(values: Any, size: int, key: str) -> np.ndarray:
    if len(values) != size:
        raise ConfigError(f"expected {size} value{'s' * (size != 1)}, got {len(values)}", key)
    return np.array(values)


def _matrix(rows: Any, columns: int, key: str) -> np.ndarray:
    """Rows of `columns` numbers; like the host, a flat list is cut into rows."""
    lengths = {len(row) for row in rows}
    if not rows or not (lengths == {columns} or (lengths == {1} and len(rows) % columns == 0)):
        size = len(rows) if lengths == {1} else " and ".join(map(str, sorted(lengths))) or 0
        raise ConfigError(f"expected rows of {columns} values, got {size}", key)
    return np.array(rows).reshape(-1, columns)
