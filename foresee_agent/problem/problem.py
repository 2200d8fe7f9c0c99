"""What is to be controlled: all that a controller knows of a task."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import casadi as ca
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.captured import captured
from foresee_agent.backends.shapes import expect, moment_shapes, name_of, shapes, trace
from foresee_agent.config import limits
from foresee_agent.config.constraint_specs import Box
from foresee_agent.config.schema import distinct_indices, interval, numbers, psd_matrix, vector
from foresee_agent.errors import ConfigError
from foresee_agent.prediction.moments import Moments, inside, wrap
from foresee_agent.problem.casadi.to_jax import from_casadi
from foresee_agent.problem.constraints import Checked, Constraint, During, Firm
from foresee_agent.problem.costs import check_costs, has_goal
from foresee_agent.problem.declared import Declared
from foresee_agent.problem.discretisation import Discretised
from foresee_agent.problem.integration import check_reference
from foresee_agent.problem.measurement import Measurement
from foresee_agent.problem.sizes import count_states
from foresee_agent.problem.stage import Staged, call, call_smoothed
from foresee_agent.problem.tracing import (
    OfBoth,
    check_time_argument,
    needs_time,
    splits,
    takes_time,
)


def held(function: Any) -> Any:
    """A user's JAX or CasADi function as a Problem keeps it. The constructor must then trace it."""
    if isinstance(function, OfBoth):
        return OfBoth(held(function.function), function.n)
    if isinstance(function, Discretised):
        return dataclasses.replace(function, ode=captured(function.ode))
    return from_casadi(function) if isinstance(function, ca.Function) else captured(function)


class Dynamics(eqx.Module):
    """A user's dynamics in the one form used inside: (x, u, t) to the next state's Moments."""

    function: Callable[..., Any]
    timed: bool = eqx.field(static=True)
    nominal: np.ndarray | None  # the problem's constants
    domain: Box | None

    def __init__(
        self, function: Any, n: int, m: int, role: str, constants: Any = None, domain: Any = None
    ) -> None:
        self.function = function.function if isinstance(function, Dynamics) else held(function)
        self.timed, self.nominal, self.domain = takes_time(self.function), constants, domain
        wanted = [(n,), *moment_shapes(n), *([[(1,), (1,)]] if n == 1 else [])]
        if not isinstance(self.function, Staged):
            check_time_argument(self.function, 2, role)
            result = trace(self.unclipped, role, np.zeros(n), np.zeros(m), 0.0, owner=self.function)
            expect(result, wanted, role, self.function)

    def unclipped(self, x: Array, u: Array, t: Any) -> Any:
        """What the function returns, for a state that need not be in the domain."""
        return call_smoothed(self.function, (x, u), self.timed, t, self.nominal)

    def __call__(self, x: Array, u: Array, t: Any) -> Moments:
        result = self.unclipped(inside(x, self.domain), u, t)
        if isinstance(self.function, Staged):
            return result
        if not isinstance(result, tuple | list):
            result = result, jnp.zeros((len(x), len(x)))
        mean, cov, *shape = (jnp.asarray(part, x.dtype) for part in result)
        return Moments(mean, jnp.atleast_2d(cov), *shape)


class Problem(eqx.Module):
    """Prior dynamics, cost, reference, constraints, input bounds and time step.

    A step from x under u to x⁺ costs ½ |x⁺ - reference|²_Q + ½ |u - input_reference|²_R, plus
    ½ |residual(x⁺)|² if there is a residual, and ½ |u - the input before|² under its weight,
    and stage_cost(x, u). With a `stage_cost` or a `final_cost`, `reference`, `Q` and `R` are absent
    unless they are given. Without either, Q and R are 1.

    Args:
        dynamics: A JAX or CasADi function of (x, u), or of (x, u, t) with t in seconds. It returns
            x⁺, or its (mean, cov), or (mean, cov, third, fourth) with per-axis central moments.
        dt: The control period in seconds.
        reference: The goal (n,), or a trajectory (steps, n) whose last row is held.
        input_bounds: (lower, upper), each of length m. Entries may be infinite.
        Q: The states' weights: a matrix, a diagonal or a single number.
        R: The inputs' weights, in the same forms.
        constraints: Each must hold at every step, with the controller's risk.
        input_reference: (m,), or a trajectory (steps, m) whose last row is held. By default the
            input that, in the controller's model, holds the reference.
        residual: A JAX or CasADi function of the state, for costs that are not quadratic. If it has
            an argument named `u`, it is of the input and of the state at which that is chosen.
        state_bounds: (lower, upper), of the region to explore. They are no constraint.
        angles: Indices of the states that live on the circle.
        observation_cov: Declared additive noise on what is observed.
        input_cov: The same on the input. A learned model replaces it with the noise that it measures.
        process_cov: The same on the next state, and replaced likewise.
        policies: More names for the `policy` setting, "default" and "paper" above all. Each is
            a built-in policy's name or a factory `(problem, regulator, **policy_config)`.
        constants: A vector, passed to the dynamics, a model, each constraint and the residual if it
            has an argument named `constants`. `select_action` can be told other values.
        constants_cov: The covariance of their error, which is unknown and does not change.
        input_change_bounds: (lower, upper), on each input less the one before. An episode starts
            from the input reference.
        input_change_weight: On that change, in any form that R has.
        measurement: A JAX or CasADi function of the state, or of (x, t). An observation is its values
            plus noise of `observation_cov`, with NaN for a sensor that has no reading. An argument named
            `u` is given the input that has just acted.
        initial_state: The state that is expected as an episode begins; by default the reference's first row.
        initial_cov: The covariance of that. By default 1 with a measurement, and otherwise the first
            observation alone counts.
        delay: The steps before an action takes effect. An episode starts with the input reference on its way.
        stage_cost: Any smooth JAX or CasADi function of (x, u), or of (x, u, t), that returns a number.
            It is taken in expectation, and like the dynamics may name `constants`.
        final_cost: The same of x, or of (x, t), at the end of each plan.
        domain: (lower, upper), of the states for which the equations are defined. Estimates and sigma
            points stay inside. It is no constraint.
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
    constants: np.ndarray | None
    constants_cov: np.ndarray | None
    input_change_bounds: tuple[np.ndarray, np.ndarray]
    input_change_weight: np.ndarray
    measurement: Measurement | None
    initial_state: np.ndarray | None
    initial_cov: np.ndarray | None
    delay: int = eqx.field(static=True)
    stage_cost: Callable[..., Array] | None
    final_cost: Callable[..., Array] | None
    domain: Box | None
    declared: Declared  # internal: only an env's reader gives it

    def __init__(
        self,
        dynamics: Any,
        *,
        dt: float,
        reference: Any = None,
        input_bounds: tuple[Any, Any],
        Q: Any = None,
        R: Any = None,
        constraints: Sequence[Constraint] = (),
        input_reference: Any = None,
        residual: Callable[[Array], Array] | None = None,
        state_bounds: tuple[Any, Any] = (None, None),
        angles: Sequence[int] = (),
        observation_cov: Any = 0.0,
        input_cov: Any = None,
        process_cov: Any = 0.0,
        policies: Mapping[str, str | Callable[..., Any]] | None = None,
        constants: Any = None,
        constants_cov: Any = None,
        input_change_bounds: tuple[Any, Any] | None = None,
        input_change_weight: Any = None,
        measurement: Callable[..., Array] | None = None,
        initial_state: Any = None,
        initial_cov: Any = None,
        delay: int = 0,
        stage_cost: Callable[..., Any] | None = None,
        final_cost: Callable[..., Any] | None = None,
        domain: tuple[Any, Any] | None = None,
        _declared: Declared | None = None,
    ) -> None:
        changes = (None, None) if input_change_bounds is None else input_change_bounds
        pairs = {"input": input_bounds, "state": state_bounds, "input_change": changes}
        pairs = {f"{key}_bounds": pair for key, pair in pairs.items()}
        for key, pair in (pairs | ({} if domain is None else {"domain": domain})).items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ConfigError("expected a pair (lower, upper)", key)
        m, tracks = max(np.size(side) for side in input_bounds), stage_cost is final_cost is None
        if reference is None:
            if tracks or Q is not None:
                raise ConfigError("is required with Q, or without a stage_cost", "reference")
            nominal, constraints = _constants(constants, constants_cov)[0], tuple(constraints)
            n = count_states(
                (initial_state, *state_bounds, process_cov, initial_cov),
                constraints,
                lambda n: Dynamics(dynamics, n, m, "dynamics", nominal),
            )
            reference = vector(0.0 if initial_state is None else initial_state, n, "initial_state")
        self.reference = np.atleast_2d(numbers(reference, "reference"))
        if self.reference.ndim != 2 or self.reference.size == 0:
            shape = self.reference.shape
            raise ConfigError(f"expected shape (n,) or (steps, n), got {shape}", "reference")
        n, (Q, R) = self.reference.shape[1], (float(tracks) if w is None else w for w in (Q, R))
        self.dt = float(vector(dt, 1, "dt")[0])
        if self.dt <= 0:
            raise ConfigError(f"expected a positive number of seconds, got {dt}", "dt")
        self.input_bounds = interval(*input_bounds, m, "input_bounds")
        self.state_bounds = interval(*state_bounds, n, "state_bounds")
        self.domain = None if domain is None else interval(*domain, n, "domain")
        self.Q, self.R = psd_matrix(Q, n, "Q"), psd_matrix(R, m, "R")
        self.input_reference = _input_reference(input_reference, m)
        low, high = self.input_change_bounds = interval(
            changes[0], changes[1], m, "input_change_bounds"
        )
        if (low > 0).any() or (high < 0).any() or (low == high).any():
            message = "expected each lower bound below its upper one, with 0 between them"
            raise ConfigError(message, "input_change_bounds")
        weight = 0.0 if input_change_weight is None else input_change_weight
        self.input_change_weight = psd_matrix(weight, m, "input_change_weight")
        self.constants, self.constants_cov = _constants(constants, constants_cov)
        self.angles = distinct_indices(angles, n, "angles")
        read = held(measurement.function if isinstance(measurement, Measurement) else measurement)
        self.measurement = (
            None if read is None else Measurement(read, n, m, self.angles, self.constants)
        )
        self.observation_cov = psd_matrix(observation_cov, self.p, "observation_cov")
        self.initial_state = (
            None if initial_state is None else vector(initial_state, n, "initial_state")
        )
        self.initial_cov = (
            None if initial_cov is None else psd_matrix(initial_cov, n, "initial_cov")
        )
        if (
            not isinstance(delay, Integral)
            or isinstance(delay, bool)
            or not 0 <= delay <= limits.DELAY
        ):
            raise ConfigError(
                f"expected a whole number of steps from 0 to {limits.DELAY}, got {delay!r:.80}",
                "delay",
            )
        self.delay = int(delay)
        self.process_cov = psd_matrix(process_cov, n, "process_cov")
        self.input_cov = None if input_cov is None else psd_matrix(input_cov, m, "input_cov")
        self.dynamics = Dynamics(dynamics, n, m, "dynamics", self.constants, self.domain)
        stepped = self.dynamics.function
        if isinstance(stepped, Discretised) and not np.isclose(stepped.dt, self.dt, 1e-6, 0):
            raise ConfigError(
                f"is {self.dt:g}, but the dynamics were discretised for {stepped.dt:g}", "dt"
            )
        self.constraints = tuple(
            _sized(constraint, n, m, f"constraints.{i}", self.constants, self.dt)
            for i, constraint in enumerate(constraints)
        )
        self.residual = held(residual)
        if self.residual is not None:
            self.residual = OfBoth(self.residual, n) if splits(self.residual) else self.residual
            check_time_argument(self.residual, 1, "residual")
            v = np.zeros(n + m * isinstance(self.residual, OfBoth))
            shape = shapes(trace(self._residuals, "residual", v, 0.0, owner=self.residual))
            if not isinstance(shape, tuple) or len(shape) != 1:
                message = f"'{name_of(self.residual)}' returns shape {shape}; expected a vector"
                raise ConfigError(message, "residual")
        self.policies = dict(policies or {})
        self.declared = _declared or Declared()
        self.stage_cost, self.final_cost = held(stage_cost), held(final_cost)
        check_costs(self)
        if has_goal(self):
            check_reference(self)

    @property
    def n(self) -> int:
        """The number of states."""
        return self.reference.shape[1]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.input_bounds[0])

    @property
    def k(self) -> int:
        """The number of constants."""
        return 0 if self.constants is None else len(self.constants)

    @property
    def p(self) -> int:
        """The number of values in an observation."""
        return self.n if self.measurement is None else self.measurement.size

    @property
    def uncertain(self) -> bool:
        """Whether any constant is."""
        return self.constants_cov is not None and bool(self.constants_cov.any())

    @property
    def first_state(self) -> np.ndarray:
        return self.reference[0] if self.initial_state is None else self.initial_state

    @property
    def estimated(self) -> Any:
        """Which constants an estimator would estimate."""
        return self.constants_cov is not None and np.diag(self.constants_cov) > 0

    def inside(self, x: Array) -> Array:
        """The nearest state in the domain."""
        return inside(x, self.domain)

    def measured(self, x: Array, t: Any = 0.0, u: Array | None = None) -> Array:
        """An observation without its noise. `u` is the input that has just acted."""
        if self.measurement is None:
            return x
        return self.measurement(self.inside(x), jnp.zeros(self.m) if u is None else u, t)

    def residuals(self, x: Array, t: Any) -> Array:
        """The values of a residual of the state alone, which are none if there is no such thing."""
        absent = self.residual is None or isinstance(self.residual, OfBoth)
        return jnp.zeros(0) if absent else self._residuals(x, t)

    def input_residuals(self, x: Array, u: Array, t: Any) -> Array:
        """The same for a residual of (x, u)."""
        present = isinstance(self.residual, OfBoth)
        return self._residuals(jnp.concatenate([x, u]), t) if present else jnp.zeros(0)

    def _residuals(self, v: Array, t: Any) -> Array:
        function: Any = self.residual
        return call(function, (v,), needs_time(function), t, self.constants)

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


def _input_reference(given: Any, m: int) -> np.ndarray | None:
    if given is None:
        return None
    table = numbers(given, "input_reference")
    if table.ndim == 2 and table.shape[1] == m and len(table):
        return table
    if table.ndim > 1 or table.size not in (1, m):
        message = f"expected shape {(m,)} or (steps, {m}), got {table.shape}"
        raise ConfigError(message, "input_reference")
    return vector(table, m, "input_reference")


def _constants(values: Any, cov: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    if values is None:
        if cov is not None:
            raise ConfigError("needs constants, whose error it describes", "constants_cov")
        return None, None
    values = np.atleast_1d(numbers(values, "constants"))
    if values.ndim != 1 or not len(values):
        raise ConfigError(f"expected a vector, got shape {values.shape}", "constants")
    return values, None if cov is None else psd_matrix(cov, len(values), "constants_cov")


def weighted_distance(problem: Problem, x: np.ndarray, goal: np.ndarray) -> float:
    """Under Q, with angles taken the short way round. A lifted state's further entries do not count."""
    error = wrap(x[: problem.n] - goal, problem.angles, np)
    return float(np.sqrt(abs(error @ problem.Q @ error)))


def output_angles(problem: Problem) -> tuple[int, ...]:
    """The entries of an observation that live on the circle."""
    return problem.angles if problem.measurement is None else problem.measurement.angles


def uncertain_constants(problem: Problem) -> tuple[int, ...]:
    """The indices of those with a variance. The others need no states, and so no sigma points."""
    return tuple(np.flatnonzero(problem.estimated).tolist())


def uncertain_cov(problem: Problem) -> np.ndarray:
    """The covariance of those, for a problem that has any."""
    assert problem.constants_cov is not None
    chosen = list(uncertain_constants(problem))
    return problem.constants_cov[chosen][:, chosen]


def or_nominal(problem: Problem, told: np.ndarray) -> np.ndarray:
    """Rows of constants, with the problem's values in place of NaN."""
    return told if problem.constants is None else np.where(np.isnan(told), problem.constants, told)


def with_error(problem: Problem, cov: Array | None) -> Problem:
    """For a plan whose first state has a further error. `cov` is of the first entries."""
    if cov is None:
        return problem
    whole = problem.observation_cov + jnp.pad(cov, (0, problem.n - len(cov)))
    return eqx.tree_at(lambda p: p.observation_cov, problem, whole)


def without_soft(problem: Problem) -> Problem:
    hard = tuple(c for c in problem.constraints if c.penalty is None)
    same = len(hard) == len(problem.constraints)
    return problem if same else eqx.tree_at(lambda p: p.constraints, problem, hard)


def refuse_soft(problem: Problem, who: str) -> None:
    for i, c in enumerate(problem.constraints):
        if c.penalty is not None:
            message = f"{who} takes no soft constraint; state its cost in stage_cost or residual"
            raise ConfigError(message, f"constraints.{i}.penalty")


def _sized(
    constraint: Constraint, n: int, m: int, key: str, constants: Any, dt: float
) -> Constraint:
    """The constraint with one pair of bounds for each of its values."""
    if not isinstance(constraint, Constraint):
        raise ConfigError(f"expected a Constraint, got {type(constraint).__name__}", key)
    kind = type(constraint) if isinstance(constraint, Checked | Firm) else Constraint
    function = constraint.function
    function = held(function.function if isinstance(function, During) else function)
    function = OfBoth(function, n) if splits(function, constraint.on) else function
    check_time_argument(function, 1, key)

    def bounded(lower: Any, upper: Any, function: Any = function) -> Constraint:
        terms = constraint.terms | {"_nominal": constants}
        return kind(function, lower, upper, constraint.on, constraint.name, **terms)

    args = np.zeros(n), np.zeros(m), 0.0
    shape = trace(bounded(None, None), key, *args, owner=constraint.function).shape
    if len(shape) != 1:
        name = name_of(constraint.function)
        raise ConfigError(f"'{name}' returns shape {shape}; expected a number or a vector", key)
    sized = bounded(*interval(constraint.lower, constraint.upper, shape[0], key))
    if sized.during is None or isinstance(function, Staged):  # ours wrap one that has its span
        return sized
    return bounded(sized.lower, sized.upper, During.of(sized, dt))
