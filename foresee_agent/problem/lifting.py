"""Terms on the input and its change, and uncertain constants, as an ordinary Problem over a longer state.

After x come, as needed: a learned model's memory, the input that led to x, how much that input differed
from the one before, the values of a residual of (x, u), and the constants' errors. Those last are
hidden: they spread, but no feedback can see them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.shapes import trace
from foresee_agent.prediction.moments import Moments
from foresee_agent.problem.constraints import Constraint, Firm, Linear
from foresee_agent.problem.costs import called
from foresee_agent.problem.feedback import Feedback
from foresee_agent.problem.problem import Dynamics, Problem, uncertain_constants, uncertain_cov
from foresee_agent.problem.stage import Stage, Staged, call
from foresee_agent.problem.tracing import needs_time, takes_constants

Model = Callable[[Array, Array, Any], Moments]


class _Parts(eqx.Module):
    """How long each part of the state is."""

    n: int = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    changes: int = eqx.field(static=True)
    residuals: int = eqx.field(static=True)
    uncertain: tuple[int, ...] = eqx.field(static=True)  # the constants whose errors are states
    nominal: np.ndarray | None

    @property
    def hidden(self) -> int:
        return len(self.uncertain)

    @property
    def modelled(self) -> int:
        """The length of the model's own state."""
        return self.n + self.memory

    @property
    def size(self) -> int:
        return self.n + self.memory + self.changes + self.residuals + self.hidden

    def stage(self, x: Array, t: Any) -> Any:
        """With the constants' errors added."""
        if not self.hidden:
            return t
        errors, t = x[self.size - self.hidden : self.size], Stage.of(t, self.nominal)
        return t.changed(self.uncertain, t.chosen(self.uncertain) + errors)


class _Model(Staged):
    model: Model
    parts: _Parts
    residual: Any  # of (x, u), or None
    feedback: Feedback | None

    def __call__(self, x: Array, u: Array, t: Any = 0.0) -> Any:
        n, stage, first = self.parts.n, self.parts.stage(x, t), self.parts.modelled
        modelled = n if isinstance(self.model, Dynamics) else first  # a prior has no memory
        (mean, cov, *shape), more = self.model(x[:modelled], u, stage), (0, len(x) - modelled)
        added = [jnp.zeros(first - modelled)]
        added += [u, u - x[first : first + len(u)]] if self.parts.changes else []
        if self.residual is not None:
            v, timed = jnp.concatenate([x[:n], u]), needs_time(self.residual)
            added.append(call(self.residual, (v,), timed, stage, self.parts.nominal))
        shape = [None if part is None else jnp.pad(part, more) for part in shape]
        following = jnp.concatenate([mean, *added, x[len(x) - self.parts.hidden :]])
        moments = Moments(following, jnp.pad(cov, more), *shape)
        return moments if self.feedback is None else self.feedback.moments(moments, t)


class _Narrowed(Staged):
    """A user's function of the first `seen` states and then of any input."""

    function: Callable[..., Array]
    parts: _Parts
    seen: int = eqx.field(static=True)

    def __call__(self, v: Array, t: Any) -> Array:
        seen_part = jnp.concatenate([v[: self.seen], v[self.parts.size :]])
        timed, stage = needs_time(self.function), self.parts.stage(v, t)
        return call(self.function, (seen_part,), timed, stage, self.parts.nominal)


class _NarrowedCost(Staged):
    function: Callable[..., Array]
    parts: _Parts

    def __call__(self, x: Array, *rest: Any) -> Array:
        parts, (*u, t) = self.parts, rest
        return called(self.function, (x[: parts.n], *u), parts.stage(x, t), parts.nominal)


class Lift(eqx.Module):
    """`problem` is the one to solve. Without such terms it is the one given, as are its models.

    `change_weight` is added to the problem's own. The models have `memory` more states after x. If
    `estimated`, the state is an estimator's.
    """

    user_problem: Problem
    parts: _Parts
    feedback: Feedback | None
    lifted: Problem | None

    def __init__(
        self, problem: Problem, change_weight: Any = 0.0, memory: int = 0, estimated: bool = False
    ) -> None:
        self.user_problem, weight = problem, problem.input_change_weight + change_weight
        changes = 2 * problem.m * bool(weight.any() or self._limited().any())
        residuals = len(
            trace(
                problem.input_residuals, "residual", np.zeros(problem.n), np.zeros(problem.m), 0.0
            )
        )
        uncertain = uncertain_constants(problem)
        self.parts = _Parts(problem.n, memory, changes, residuals, uncertain, problem.constants)
        size, hidden = self.parts.size, len(uncertain)
        places = *range(self.parts.modelled), *range(size - hidden, size)
        self.feedback = Feedback(places, size) if estimated else None
        plain = size == problem.n and not estimated and problem.measurement is None
        self.lifted = None if plain else self._lifted(weight)

    @property
    def problem(self) -> Problem:
        return self.user_problem if self.lifted is None else self.lifted

    def model(self, model: Model) -> Model:
        return model if self.lifted is None else self._model(model)

    def state(self, x: Any, last: Any, xp: Any = np) -> Any:
        """x ends with any memory, and `last` is the input that led to it."""
        known = xp.concatenate((x, last)) if self.parts.changes else x
        return known if self.lifted is None else xp.pad(known, (0, self.parts.size - len(known)))

    def allowed(self, u: Any, last: Any, xp: Any = np) -> Any:
        """The input nearest to u whose change from `last` is within its bounds, rounding included."""
        if not self.parts.changes:
            return u
        lower, upper = self.user_problem.input_change_bounds
        u = xp.clip(u, last + lower, last + upper)
        u = xp.where((u - last < lower) | (u - last > upper), xp.nextafter(u, last), u)
        return xp.clip(u, *self.user_problem.input_bounds)

    def _model(self, model: Model) -> Model:
        return _Model(
            model,
            self.parts,
            self.user_problem.residual if self.parts.residuals else None,
            self.feedback,
        )

    def _limited(self) -> Any:
        return np.isfinite(self.user_problem.input_change_bounds).any(axis=0)

    def _lifted(self, weight: np.ndarray) -> Problem:
        problem, parts, first = self.user_problem, self.parts, self.parts.modelled
        more, change = (0, parts.size - problem.n), slice(first + problem.m, first + parts.changes)
        # A model with a memory predicts observations, so the sensor's noise is in its own.
        Q = np.pad(problem.Q, more)
        spread = (
            0 * Q if parts.memory or problem.measurement else np.pad(problem.observation_cov, more)
        )
        constraints = [self._constraint(c) for c in problem.constraints]
        if parts.changes:
            Q[change, change] = weight
            rows = zip(np.eye(parts.size)[change], *problem.input_change_bounds, strict=True)
            constraints += [
                Firm(Linear(row[None]), lower, upper, name=f"change of input {j}")  # type: ignore[call-arg]
                for j, (row, lower, upper) in enumerate(rows)
                if self._limited()[j]
            ]
        costed = first + parts.changes + np.arange(parts.residuals)
        Q[costed, costed] = 1.0
        if parts.hidden:
            spread[-parts.hidden :, -parts.hidden :] = uncertain_cov(problem)
        state_bounds = [
            np.pad(side, more, constant_values=way * np.inf)
            for side, way in zip(problem.state_bounds, (-1, 1), strict=True)
        ]
        return problem.replace(
            dynamics=self._model(problem.dynamics),
            reference=np.pad(problem.reference, ((0, 0), more)),
            Q=Q,
            constraints=constraints,
            residual=None
            if parts.residuals
            else problem.residual and _Narrowed(problem.residual, parts, problem.n),
            stage_cost=problem.stage_cost and _NarrowedCost(problem.stage_cost, parts),
            final_cost=problem.final_cost and _NarrowedCost(problem.final_cost, parts),
            state_bounds=state_bounds,
            observation_cov=0 * Q if self.feedback else spread,
            process_cov=0.0,
            constants_cov=None,
            measurement=None,
            domain=None,  # the user's dynamics keep theirs
            initial_state=None,
            initial_cov=None,
            input_change_bounds=(None, None),
            input_change_weight=0.0,
            _declared=dataclasses.replace(
                problem.declared, hidden=parts.hidden, memory=parts.memory, feedback=self.feedback
            ),
        )

    def _constraint(self, c: Constraint) -> Constraint:
        n, parts, on = self.user_problem.n, self.parts, c.on
        if on == "input" and not ((parts.hidden or self.feedback) and takes_constants(c.function)):
            return c
        if isinstance(c.function, Linear):
            function: Any = Linear(
                np.insert(c.function.matrix, [n] * (parts.size - n), 0.0, axis=1)
            )
        else:
            function = _Narrowed(c.function, parts, 0 if on == "input" else n)
        on = "input_and_state" if on == "input" else on
        return type(c)(function, c.lower, c.upper, on, name=c.name, **c.terms)


def nominal_stages(problem: Problem, count: int) -> Stage:
    """From time 0, with no error in any estimate."""
    constants, feedback = np.zeros((count, problem.k)), problem.declared.feedback
    constants += 0.0 if problem.constants is None else problem.constants
    errors = None if feedback is None else feedback.no_errors(count)
    return Stage.ahead(0.0, problem.dt, constants, errors)


def varies(problem: Problem, function: Any) -> bool:
    """Whether a constraint's function, or the residual, changes with the time or the constants."""
    function = user_function(function)
    return needs_time(function) or bool(problem.k and takes_constants(function))


def user_function(function: Any) -> Any:
    """The user's own function behind one of a lifted problem."""
    return function.function if isinstance(function, _Narrowed) else function
