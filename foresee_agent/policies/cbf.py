"""A CBF-CLF-QP policy for any control-affine system."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.captured import captured
from foresee_agent.backends.compiled import call
from foresee_agent.backends.precision import in_best_precision
from foresee_agent.backends.shapes import expect, name_of, trace
from foresee_agent.config.schema import interval, vector
from foresee_agent.errors import ConfigError
from foresee_agent.policies.base import Context, Parameters
from foresee_agent.policies.elastic_qp import solve_elastic
from foresee_agent.prediction.moments import safe_sqrt
from foresee_agent.problem.tracing import takes_time

Scalar = Callable[[Array], Array]


class QpResult(NamedTuple):
    action: Array  # always finite and within the bounds
    feasible: Array  # whether some input within `tolerance` of the bounds meets every barrier
    solved: Array  # False if the data held NaN or the solver did not converge
    slack: Array  # by how much the action misses each barrier's condition
    clf_slack: Array


class CbfClfQp(eqx.Module):
    """The input nearest to a nominal one that keeps each barrier h >= 0 and lowers V if it can.

        minimise |u - nominal|² + slack_weight δ²
        with     dV/dt + rate V <= δ,  dh/dt + rate h >= 0,  lower <= u <= upper

    A barrier of relative degree two has two rates: the condition is put on dh/dt + rate h. Where
    no input meets every barrier, the action is the one within bounds that misses them least.

    Args:
        dynamics: dx/dt as a JAX function of (x, u) or (x, u, t), affine in u.
        states: The length of x.
        barriers: Scalar functions of x.
        nominal: A function of (x, context).
        input_bounds: (lower, upper), each of length m. Entries may be infinite.
        lyapunov: A scalar function of x.
        relative_degree: 1 or 2, for all barriers or for each.
        rates: The tuned parameters' nominal values, per second: V's, then each barrier's.
        max_rate: Their upper bound. At a control period dt, more than 1 / dt overshoots.
        tolerance: How far beyond its bounds an input may have to be before the QP is infeasible.
    """

    parameters: Parameters
    dynamics: Callable[..., Array]
    barriers: tuple[Scalar, ...]
    nominal: Callable[[Array, Context], Array]
    lyapunov: Scalar | None
    bounds: tuple[np.ndarray, np.ndarray]
    slack_weight: float
    tolerance: float
    degrees: tuple[int, ...] = eqx.field(static=True)
    timed: bool = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Callable[..., Array],
        *,
        states: int,
        barriers: Sequence[Scalar],
        nominal: Callable[[Array, Context], Array],
        input_bounds: tuple[Any, Any],
        lyapunov: Scalar | None = None,
        relative_degree: int | Sequence[int] = 1,
        rates: Any = 1.0,
        max_rate: float = 100.0,
        slack_weight: float = 100.0,
        tolerance: float = 0.01,
    ) -> None:
        m = max(np.size(side) for side in input_bounds)
        self.bounds = interval(*input_bounds, m, "input_bounds")
        self.dynamics, self.timed = captured(dynamics), takes_time(dynamics)
        self.barriers = tuple(map(captured, barriers))
        self.nominal, self.lyapunov = captured(nominal), captured(lyapunov)
        degrees = vector(relative_degree, len(self.barriers), "relative_degree")
        if not np.isin(degrees, (1, 2)).all():
            raise ConfigError(f"expected 1 or 2, got {relative_degree}", "relative_degree")
        if not (slack_weight > 0 and tolerance >= 0):
            raise ConfigError("expected slack_weight > 0 and tolerance >= 0")
        self.degrees = tuple(int(degree) for degree in degrees)
        self.slack_weight, self.tolerance = float(slack_weight), float(tolerance)
        names = ["clf"] * (lyapunov is not None)
        for i, degree in enumerate(self.degrees, 1):
            names += [f"h{i}", f"h{i}_second"][:degree]
        initial = vector(rates, len(names), "rates")
        if not ((initial > 0) & (initial <= max_rate)).all():
            raise ConfigError(
                f"expected values in (0, {max_rate:g}], got {initial.tolist()}", "rates"
            )
        floor = np.minimum(initial, 1e-3 * max_rate)
        self.parameters = Parameters(initial, lower=floor, upper=max_rate, names=names, log=True)
        self._check(states, m)

    def __call__(self, theta: Array, x: Array, context: Context) -> Array:
        return self._act(theta, x, context)[0]

    def margins(self, theta: Array, x: Array, context: Context) -> Array:
        """How far the input bounds could close in before the QP had no solution, plus `tolerance`."""
        return self._slack(*self._conditions(theta, x, context.time))[0][None]

    def solve(self, theta: Any, x: Any, context: Context | None = None) -> QpResult:
        """The action with its status and slacks."""
        at = Context(np.zeros(np.shape(x)), 0.0, 0) if context is None else context  # type: ignore[arg-type]
        return in_best_precision(_solve, self, theta, x, at)

    def _rate(self, x: Array, u: Array, t: Any) -> Array:
        return self.dynamics(x, u, t) if self.timed else self.dynamics(x, u)

    def _decay(self, f: Callable[[Array, Any], Array], rate: Array) -> Callable[..., Array]:
        """df/dt + rate f, as a function of (x, t) and of u, by default 0."""

        def condition(x: Array, t: Any, u: Array | None = None) -> Array:
            u = jnp.zeros(len(self.bounds[0]), x.dtype) if u is None else u
            t = jnp.asarray(t, x.dtype)
            value, derivative = jax.jvp(f, (x, t), (self._rate(x, u, t), jnp.ones_like(t)))
            return derivative + rate * value

        return condition

    def _affine(
        self, conditions: list[Callable[..., Array]], x: Array, t: Any
    ) -> tuple[Array, Array]:
        """(A, b) with conditions(u) = A u + b."""
        zero = jnp.zeros(len(self.bounds[0]), x.dtype)

        def values(u: Array) -> tuple[Array, Array]:
            stacked = jnp.array([condition(x, t, u) for condition in conditions], x.dtype)
            return stacked, stacked

        return jax.jacfwd(values, has_aux=True)(zero)

    def _conditions(self, theta: Array, x: Array, t: Any) -> tuple[Array, Array]:
        conditions, index = [], int(self.lyapunov is not None)
        for barrier, degree in zip(self.barriers, self.degrees, strict=True):
            condition = _timeless(barrier)
            for _ in range(degree):
                condition, index = self._decay(condition, theta[index]), index + 1
            conditions.append(condition)
        return self._affine(conditions, x, t)

    def _lowering(self, theta: Array, x: Array, t: Any) -> tuple[Array, Array]:
        wanted = [] if self.lyapunov is None else [self._decay(_timeless(self.lyapunov), theta[0])]
        return self._affine(wanted, x, t)

    def _rows(self, A: Array, b: Array) -> tuple[Array, Array]:
        """The barriers, in input units, and then the bounds, as rows u <= limits."""
        size = safe_sqrt(jnp.sum(A**2, axis=1)) + 1e-9
        (lower, upper), eye = self.bounds, jnp.eye(A.shape[1], dtype=A.dtype)
        rows = jnp.concatenate([-A / size[:, None], eye, -eye])
        return rows, jnp.concatenate([b / size, upper, -jnp.asarray(lower)]).astype(A.dtype)

    def _act(self, theta: Array, x: Array, context: Context) -> tuple[Array, Array]:
        rows, limits = self._rows(*self._conditions(theta, x, context.time))
        derivative, level = self._lowering(theta, x, context.time)
        stiff, m = float(jnp.finfo(x.dtype).eps) ** -0.45, rows.shape[1]
        weights = (
            [stiff] * len(self.barriers) + [100 * stiff] * 2 * m + [self.slack_weight] * len(level)
        )
        nominal = self.nominal(x, context).astype(x.dtype)
        u, solved = solve_elastic(
            jnp.ones(m, x.dtype), nominal, jnp.concatenate([rows, derivative]),
            jnp.concatenate([limits, -level]), jnp.array(weights, x.dtype),
        )  # fmt: skip
        fallback = jnp.where(jnp.isfinite(nominal), nominal, 0.0)
        return jnp.clip(jnp.where(jnp.isfinite(u).all(), u, fallback), *self.bounds), solved

    def _slack(self, A: Array, b: Array) -> tuple[Array, Array]:
        """The largest t, up to a cap, by which every bound can close in on some safe input."""
        (rows, limits), (lower, upper), m = self._rows(A, b), self.bounds, A.shape[1]
        # The barriers close in a little too, so that a conflict among them also shows.
        closing = jnp.array([1e-2] * len(b) + [1.0] * 2 * m, A.dtype)
        half = jnp.min((jnp.asarray(upper) - lower) / 2)
        cap = jnp.where(jnp.isfinite(half), jnp.maximum(half, 1e-3), 1.0)
        eps = float(jnp.finfo(A.dtype).eps)
        v, solved = solve_elastic(
            jnp.array([eps**0.33] * m + [1.0], A.dtype),
            jnp.append(jnp.clip(jnp.zeros(m), lower, upper), cap).astype(A.dtype),
            jnp.column_stack([rows, closing]), limits, jnp.full(len(limits), eps**-0.38, A.dtype),
        )  # fmt: skip
        return v[-1] + self.tolerance, solved

    def _check(self, n: int, m: int) -> None:
        x, u = np.linspace(0.3, 0.7, n), np.linspace(0.5, 1.0, m)
        args = (x, u, 0.0) if self.timed else (x, u)
        expect(trace(self.dynamics, "dynamics", *args), [(n,)], "dynamics", self.dynamics)
        context = Context(x, 0.0, 0)  # type: ignore[arg-type]
        expect(trace(self.nominal, "nominal", x, context), [(m,)], "nominal", self.nominal)
        scalars = {f"barriers.{i}": barrier for i, barrier in enumerate(self.barriers)}
        for key, function in (
            scalars | ({"lyapunov": self.lyapunov} if self.lyapunov else {})
        ).items():
            expect(trace(function, key, x), [()], key, function)
        rates, reach = call(_probe, self, x, u)
        if (np.abs(rates[0] + rates[2] - 2 * rates[1]) > 1e-8 * np.abs(rates).max()).any():
            raise ConfigError(f"'{name_of(self.dynamics)}' is not affine in the input", "dynamics")
        for i, degree in enumerate(self.degrees):
            if degree == 2 and abs(reach[i]) > 1e-9:
                raise ConfigError(
                    "the input acts on its first derivative, so its relative degree is 1",
                    f"barriers.{i}",
                )


def _timeless(function: Scalar) -> Callable[..., Array]:
    return lambda x, t: function(x)


def _probe(policy: CbfClfQp, x: Array, u: Array) -> tuple[Array, Array]:
    """dx/dt at three inputs on a line, and what the input does to each barrier's derivative."""
    rates = jnp.stack([policy._rate(x, share * u, 0.0) for share in (0.0, 1.0, 2.0)])
    return rates, jnp.array([jax.jvp(h, (x,), (rates[1] - rates[0],))[1] for h in policy.barriers])


def _solve(policy: CbfClfQp, theta: Array, x: Array, context: Context) -> QpResult:
    u, acted = policy._act(theta, x, context)
    A, b = policy._conditions(theta, x, context.time)
    derivative, level = policy._lowering(theta, x, context.time)
    margin, measured = policy._slack(A, b)
    solved = acted & measured
    slack = jnp.maximum(-(A @ u + b), 0.0)
    clf_slack = jnp.maximum(derivative @ u + level, 0.0).sum()
    unknown = [jnp.where(jnp.isnan(part), jnp.inf, part) for part in (slack, clf_slack)]
    return QpResult(u, solved & (margin >= 0), solved, *unknown)
