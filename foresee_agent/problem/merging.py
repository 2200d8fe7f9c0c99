"""Many constraints of one form as a single one, whose code is then compiled once."""

import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from foresee_agent.backends.captured import digest
from foresee_agent.backends.precision import float64
from foresee_agent.problem.constraints import Constraint, Linear
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import call
from foresee_agent.problem.tracing import needs_time, wrapper_signature

_LEAST = 8  # constraints in a row; fewer compile about as fast one by one


class _Form:
    """What a function of (v, t, constants) computes, with its numbers taken out as `values`."""

    def __init__(self, function: Any, size: int, constants: np.ndarray | None) -> None:
        self.given, timed = (function, size, constants), needs_time(function)
        with float64(runs=False):
            closed = jax.make_jaxpr(lambda v, t, c: call(function, (v,), timed, t, c))(
                np.zeros(size), np.zeros(()), constants
            )
            variables, values = list(closed.jaxpr.constvars), list(closed.consts)

            def named(atom: Any) -> Any:
                if not isinstance(atom, core.Literal) or atom.aval.dtype != np.float64:  # type: ignore[attr-defined]
                    return atom
                variables.append(core.Var(atom.aval))
                values.append(atom.val)
                return variables[-1]

            steps = [
                step.replace(invars=list(map(named, step.invars))) for step in closed.jaxpr.eqns
            ]
            self.jaxpr = closed.jaxpr.replace(constvars=variables, eqns=steps)
            self.values = list(map(np.asarray, values))
            self.name = digest(self.jaxpr), str(wrapper_signature(function, timed))

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and self.name == other.name

    def __reduce__(self) -> tuple[Any, ...]:
        return _Form, self.given


class _Stacked(eqx.Module):
    """One form, for each row of the tables in `values`. A value that is the same for all has one row."""

    form: _Form
    values: list[np.ndarray]
    count: int = eqx.field(static=True)

    @property
    def __signature__(self) -> inspect.Signature:
        return wrapper_signature(self.form.given[0], needs_time(self.form.given[0]))

    def __call__(self, v: Array, t: Any = 0.0, constants: Any = None) -> Array:
        if constants is None and self.form.given[2] is not None:
            constants = np.zeros_like(self.form.given[2])  # which it does not read
        arguments = [jnp.asarray(a, float) for a in (v, t, constants) if a is not None]
        axes = [0 if len(table) > 1 else None for table in self.values]
        values = [table if len(table) > 1 else table[0] for table in self.values]

        def one(values: list[Any]) -> Array:
            return jax.core.eval_jaxpr(self.form.jaxpr, values, *arguments)[0]

        return jax.vmap(one, (axes,), axis_size=self.count)(values).ravel()


def merged(problem: Problem) -> Problem:
    """With the same constrained values in the same order, but not their names."""
    runs = [list(run) for _, run in itertools.groupby(problem.constraints, _terms)]
    if all(len(run) < _LEAST for run in runs):
        return problem
    return problem.replace(constraints=[c for run in runs for c in _merged(problem, run)])


def _terms(c: Constraint) -> tuple[Any, ...]:
    """All but the function and the bounds. A span of time is a part of the function."""
    return type(c), isinstance(c.function, Linear), c.on, c.at_end, c.risk, c.penalty


def _merged(problem: Problem, run: list[Constraint]) -> Iterator[Constraint]:
    if len(run) < _LEAST:
        yield from run
    elif isinstance(run[0].function, Linear):
        yield _joined(run, Linear(np.vstack([c.function.matrix for c in run])))  # type: ignore[attr-defined]
    else:
        size = len(run[0].variable(np.zeros(problem.n), np.zeros(problem.m), np))
        pairs = [(c, _Form(c.function, size, problem.constants)) for c in run]
        for form, alike in itertools.groupby(pairs, lambda pair: pair[1]):
            constraints, forms = zip(*alike, strict=True)
            if len(forms) < _LEAST:
                yield from constraints
                continue
            tables = map(np.stack, zip(*(each.values for each in forms), strict=True))
            values = [table[:1] if (table == table[0]).all() else table for table in tables]
            yield _joined(constraints, _Stacked(form, values, len(forms)))


def _joined(run: Any, function: Any) -> Constraint:
    lower, upper = (np.concatenate([getattr(c, side) for c in run]) for side in ("lower", "upper"))
    return type(run[0])(function, lower, upper, run[0].on, **run[0].terms | {"during": None})
