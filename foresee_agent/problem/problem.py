"""What is to be controlled: all that a controller knows of a task."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.shapes import expect, moment_shapes, name_of, shapes, trace
from foresee_agent.config.schema import distinct_indices, interval, numbers, psd_matrix, vector
from foresee_agent.errors import ConfigError
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.casadi_bridge import from_casadi
from foresee_agent.problem.constraints import Checked, Constraint
from foresee_agent.problem.declared import Declared
from foresee_agent.problem.tracing import takes_time


class Dynamics(eqx.Module):
    """A user's dynamics in the one form used inside: (x, u, t) to the next state's Moments."""

    function: Callable[..., Any]
    timed: bool = eqx.field(static=True)

    def __init__(self, function: Any, n: int, m: int, role: str) -> None:
        if isinstance(function, Dynamics):
            self.function, self.timed = function.function, function.timed
        else:
            function = from_casadi(function) if isinstance(function, ca.Function) else function
            self.function, self.timed = function, takes_time(function)
        args = (np.zeros(n), np.zeros(m), 0.0)[: 3 if self.timed else 2]
        wanted = [(n,), *moment_shapes(n), *([[(1,), (1,)]] if n == 1 else [])]
        expect(trace(self.function, role, *args), wanted, role, self.function)

    def __call__(self, x: Array, u: Array, t: Any) -> Moments:
        result = self.function(x, u, t) if self.timed else self.function(x, u)
        if not isinstance(result, tuple | list):
            result = result, jnp.zeros((len(x), len(x)))
        mean, cov, *shape = (jnp.asarray(part, x.dtype) for part in result)
        return Moments(mean, jnp.atleast_2d(cov), *shape)


class Problem(eqx.Module):
    """Prior dynamics, cost, reference, constraints, input bounds and time step.

    A step from x under u to x⁺ costs ½ |x⁺ - reference|²_Q + ½ |u - input_reference|²_R, plus
    ½ |residual(x⁺)|² if there is a residual.

    Args:
        dynamics: A JAX or CasADi function of (x, u), or of (x, u, t) with t in seconds. It returns
            x⁺, or its (mean, cov), or (mean, cov, third, fourth) with per-axis central moments.
        dt: The control period in seconds.
        reference: The goal (n,), or a trajectory (steps, n) whose last row is held.
        input_bounds: (lower, upper), each of length m. Entries may be infinite.
        Q, R: Matrices, diagonals or single numbers.
        constraints: Each must hold at every step, with the controller's risk.
        input_reference: By default the input that, in the controller's model, holds the reference.
        residual: A JAX or CasADi function of the state, for costs that are not quadratic.
        state_bounds: The arena, (lower, upper). It guides exploration, and is no constraint.
        angles: Indices of the states that live on the circle.
        observation_cov, input_cov, process_cov: Declared additive noise. A learned model replaces
            the last two with the noise that it measures.
        policies: More names for the `policy` setting, "default" and "paper" above all. Each is
            a built-in policy's name or a factory `(problem, regulator, **policy_config)`.
    """

    dynamics: Dynamics
    dt: float
    reference: np.ndarray
    input_bounds: tuple[np.ndarray, np.ndarray]
    Q: np.ndarray
    R: np.ndarray
    constraints: tuple[Constraint, ...]
    input_reference: np.ndarray | None
    residual: Callable[[Array], Array] | None
    state_bounds: tuple[np.ndarray, np.ndarray]
    angles: tuple[int, ...] = eqx.field(static=True)
    observation_cov: np.ndarray
    input_cov: np.ndarray | None
    process_cov: np.ndarray
    policies: dict[str, str | Callable[..., Any]]
    declared: Declared  # internal: only an env's reader gives it

    def __init__(
        self,
        dynamics: Any,
        *,
        dt: float,
        reference: Any,
        input_bounds: tuple[Any, Any],
        Q: Any = 1.0,
        R: Any = 1.0,
        constraints: Sequence[Constraint] = (),
        input_reference: Any = None,
        residual: Callable[[Array], Array] | None = None,
        state_bounds: tuple[Any, Any] = (None, None),
        angles: Sequence[int] = (),
        observation_cov: Any = 0.0,
        input_cov: Any = None,
        process_cov: Any = 0.0,
        policies: Mapping[str, str | Callable[..., Any]] | None = None,
        _declared: Declared | None = None,
    ) -> None:
        self.reference = np.atleast_2d(numbers(reference, "reference"))
        if self.reference.ndim != 2 or self.reference.size == 0:
            found = self.reference.shape
            raise ConfigError(f"expected shape (n,) or (steps, n), got {found}", "reference")
        for key, pair in (("input_bounds", input_bounds), ("state_bounds", state_bounds)):
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ConfigError("expected a pair (lower, upper)", key)
        n, m = self.reference.shape[1], max(np.size(side) for side in input_bounds)
        self.dt = float(vector(dt, 1, "dt")[0])
        if self.dt <= 0:
            raise ConfigError(f"expected a positive number of seconds, got {dt}", "dt")
        self.input_bounds = interval(*input_bounds, m, "input_bounds")
        self.state_bounds = interval(*state_bounds, n, "state_bounds")
        self.Q, self.R = psd_matrix(Q, n, "Q"), psd_matrix(R, m, "R")
        self.input_reference = (
            None if input_reference is None else vector(input_reference, m, "input_reference")
        )
        self.angles = distinct_indices(angles, n, "angles")
        self.observation_cov = psd_matrix(observation_cov, n, "observation_cov")
        self.process_cov = psd_matrix(process_cov, n, "process_cov")
        self.input_cov = None if input_cov is None else psd_matrix(input_cov, m, "input_cov")
        self.dynamics = Dynamics(dynamics, n, m, "dynamics")
        self.constraints = tuple(
            _sized(constraint, n, m, f"constraints.{i}") for i, constraint in enumerate(constraints)
        )
        residual = from_casadi(residual) if isinstance(residual, ca.Function) else residual
        if residual is not None:
            found = shapes(trace(residual, "residual", np.zeros(n)))
            if not isinstance(found, tuple) or len(found) != 1:
                message = f"'{name_of(residual)}' returns shape {found}; expected a vector"
                raise ConfigError(message, "residual")
        self.residual = residual
        self.policies = dict(policies or {})
        self.declared = _declared or Declared()

    @property
    def n(self) -> int:
        """The number of states."""
        return self.reference.shape[1]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.input_bounds[0])

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some arguments changed."""
        current = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        current["_declared"] = current.pop("declared")
        return Problem(**{**current, **changes})

    def prior(self, x: Array, u: Array, t: Any = 0.0) -> Moments:
        """The next state's moments: the dynamics with the declared noise."""
        u = self.declared.received(u)
        moments = self.dynamics(x, u, t)
        shift: Any = 0.0
        noise: Any = self.process_cov
        if self.declared.push is not None:
            shift, spread = self.declared.push(x, u)
            noise = noise + spread
        if self.input_cov is not None:
            gain = jax.jacfwd(lambda v: self.dynamics(x, v, t).mean)(u)
            noise = noise + gain @ self.input_cov @ gain.T
        return add_noise(moments, shift, noise)

    def error(self, x: Array, reference: Array) -> Array:
        """x - reference, with angles taken the short way round."""
        return wrap(x - reference, self.angles)


def add_noise(moments: Moments, mean: Any, cov: Any) -> Moments:
    """The moments after independent Gaussian noise is added."""
    fourth = moments.fourth
    if fourth is not None:
        added = jnp.diagonal(cov)
        fourth = fourth + 6 * jnp.diagonal(moments.cov) * added + 3 * added**2
    return Moments(moments.mean + mean, moments.cov + cov, moments.third, fourth)


def _sized(constraint: Constraint, n: int, m: int, key: str) -> Constraint:
    """The constraint with one pair of bounds for each of its values."""
    if not isinstance(constraint, Constraint):
        raise ConfigError(f"expected a Constraint, got {type(constraint).__name__}", key)
    shape = trace(constraint, key, np.zeros(n), np.zeros(m), owner=constraint.function).shape
    if len(shape) != 1:
        name = name_of(constraint.function)
        raise ConfigError(f"'{name}' returns shape {shape}; expected a number or a vector", key)
    lower, upper = interval(constraint.lower, constraint.upper, shape[0], key)
    kind = Checked if isinstance(constraint, Checked) else Constraint
    return kind(constraint.function, lower, upper, constraint.on)
