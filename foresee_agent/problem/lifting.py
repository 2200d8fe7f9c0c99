"""Terms on the change of input, and uncertain constants, as an ordinary Problem over a longer state.

After x come, as needed: the input that led to it, how much that input differed from the one before,
and the constants' errors. Those last are hidden: they spread, but no feedback can see them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.clock import Clocked, call, whole
from foresee_agent.problem.constraints import Constraint, Firm, Linear
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.tracing import needs_time, takes_constants

Model = Callable[[Array, Array, Any], Moments]


class _Parts(eqx.Module):
    """How long each part of the state is."""

    n: int = eqx.field(static=True)
    changes: int = eqx.field(static=True)
    hidden: int = eqx.field(static=True)
    nominal: np.ndarray | None

    @property
    def size(self) -> int:
        return self.n + self.changes + self.hidden

    def clock(self, x: Array, t: Any) -> Any:
        """With the constants' errors added."""
        if not self.hidden:
            return t
        return whole(t, self.nominal) + jnp.pad(x[self.size - self.hidden : self.size], (1, 0))


class _Model(Clocked):
    model: Model
    parts: _Parts

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Any:
        n, changes = self.parts.n, self.parts.changes
        mean, cov, *shape = self.model(x[:n], u, self.parts.clock(x, t))
        inputs, more = [u, u - x[n : n + len(u)]] if changes else [], (0, len(x) - n)
        shape = [None if part is None else jnp.pad(part, more) for part in shape]
        return Moments(
            jnp.concatenate([mean, *inputs, x[n + changes :]]), jnp.pad(cov, more), *shape
        )


class _Narrowed(Clocked):
    """A user's function of the first `seen` states and then of any input."""

    function: Callable[..., Array]
    parts: _Parts
    seen: int = eqx.field(static=True)

    def __call__(self, v: Array, t: Any) -> Array:
        own = jnp.concatenate([v[: self.seen], v[self.parts.size :]])
        timed, clock = needs_time(self.function), self.parts.clock(v, t)
        return call(self.function, (own,), timed, clock, self.parts.nominal)


class Lift:
    """`problem` is the one to solve. Without such terms it is the one given, as are its models.

    `change_weight` is added to the problem's own.
    """

    def __init__(self, problem: Problem, change_weight: Any = 0.0) -> None:
        self._own, m = problem, problem.m
        weight, limited = problem.input_change_weight + change_weight, self._limited()
        uncertain = problem.constants_cov is not None and problem.constants_cov.any()
        changes, hidden = 2 * m * bool(weight.any() or limited.any()), problem.k * bool(uncertain)
        self._parts = _Parts(problem.n, changes, hidden, problem.constants)
        self.problem = self._lifted(weight) if changes or hidden else problem

    def model(self, model: Model) -> Model:
        return model if self.problem is self._own else _Model(model, self._parts)

    def state(self, x: Any, last: Any, xp: Any = np) -> Any:
        """`last` is the input that led to x."""
        if self.problem is self._own:
            return x
        known = xp.concatenate((x, last)) if self._parts.changes else x
        return xp.pad(known, (0, self._parts.size - len(known)))

    def allowed(self, u: Any, last: Any, xp: Any = np) -> Any:
        """The input nearest to u whose change from `last` is within its bounds, rounding included."""
        if not self._parts.changes:
            return u
        lower, upper = self._own.input_change_bounds
        u = xp.clip(u, last + lower, last + upper)
        u = xp.where((u - last < lower) | (u - last > upper), xp.nextafter(u, last), u)
        return xp.clip(u, *self._own.input_bounds)

    def _limited(self) -> Any:
        return np.isfinite(self._own.input_change_bounds).any(axis=0)

    def _lifted(self, weight: np.ndarray) -> Problem:
        own, parts = self._own, self._parts
        more, change = (0, parts.size - own.n), slice(own.n + own.m, own.n + parts.changes)
        Q, spread = np.pad(own.Q, more), np.pad(own.observation_cov, more)
        constraints = [self._constraint(c) for c in own.constraints]
        if parts.changes:
            Q[change, change] = weight
            rows = zip(np.eye(parts.size)[change], *own.input_change_bounds, strict=True)
            constraints += [
                Firm(Linear(row[None]), lower, upper, name=f"change of input {j}")  # type: ignore[call-arg]
                for j, (row, lower, upper) in enumerate(rows)
                if self._limited()[j]
            ]
        if parts.hidden:
            spread[-parts.hidden :, -parts.hidden :] = own.constants_cov
        arena = [
            np.pad(side, more, constant_values=way * np.inf)
            for side, way in zip(own.state_bounds, (-1, 1), strict=True)
        ]
        return own.replace(
            dynamics=_Model(own.dynamics, parts),
            reference=np.pad(own.reference, ((0, 0), more)),
            Q=Q,
            constraints=constraints,
            residual=own.residual and _Narrowed(own.residual, parts, own.n),
            state_bounds=arena,
            observation_cov=spread,
            process_cov=0.0,
            constants_cov=None,
            input_change_bounds=(None, None),
            input_change_weight=0.0,
            _declared=dataclasses.replace(own.declared, hidden=parts.hidden),
        )

    def _constraint(self, c: Constraint) -> Constraint:
        n, parts, on = self._own.n, self._parts, c.on
        if on == "input" and not (parts.hidden and takes_constants(c.function)):
            return c
        if isinstance(c.function, Linear):
            function: Any = Linear(
                np.insert(c.function.matrix, [n] * (parts.size - n), 0.0, axis=1)
            )
        else:
            function = _Narrowed(c.function, parts, 0 if on == "input" else n)
        on = "input_and_state" if on == "input" else on
        return type(c)(function, c.lower, c.upper, on, name=c.name)


def user_function(function: Any) -> Any:
    """The user's own function behind one of a lifted problem."""
    return function.function if isinstance(function, _Narrowed) else function
