"""An agent or a safety filter as pure functions, for a user's own `jit`, `vmap` and `scan`."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Structure, split
from foresee_agent.backends.lanes import tracing_for
from foresee_agent.core.controller import Controller, Inputs, State
from foresee_agent.core.report import Summary
from foresee_agent.core.setups.base import Setup
from foresee_agent.core.setups.planned import PlannedSetup
from foresee_agent.problem.costs import has_goal
from foresee_agent.problem.preview import require_columns, require_rows
from foresee_agent.problem.states import Observe

# Starts that are tried, as offsets from the reference. Three is about half a turn of an angle.
_OFFSETS = 0.5, -3.0


class LoopState(NamedTuple):
    core: State
    inputs: Inputs  # with the constants and the reference that were last given, moved on a step


@functools.partial(jax.jit, static_argnums=0)
def _step(structure: Structure, numbers: Array, state: LoopState) -> tuple[LoopState, Array]:
    with tracing_for("vmap"):
        core, action = structure.fill(numbers).step(*state)
    tables = state.inputs.constants, state.inputs.reference
    constants, reference = (jnp.concatenate([a[1:], a[-1:]]) for a in tables)
    new = LoopState(core, state.inputs._replace(constants=constants, reference=reference))
    return jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state), action


@functools.partial(jax.jit, static_argnums=0)
def _prepare(structure: Structure, numbers: Array, state: LoopState) -> LoopState:
    with tracing_for("vmap"):
        applied = jnp.full_like(state.inputs.applied, jnp.nan)
        core = structure.fill(numbers).prepare(state.core, state.inputs._replace(applied=applied))
    return jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), state._replace(core=core), state)


class _Pure:
    def __init__(self, setup: Setup, observe: Observe | None) -> None:
        self._setup, self._observe, self._problem = setup, observe, setup.models.problem
        self._controller = split(_for_any_start(setup))

    def init(self) -> LoopState:
        """The state before an episode."""
        _require_float64()
        (state, inputs), (findings, estimates) = self._setup.blank, self._setup.outcome
        nominal = jnp.asarray(self._setup.previews[0].ahead(0, len(inputs.constants) - 1))
        state = state._replace(findings=findings, estimates=estimates)
        return jax.tree.map(jnp.asarray, LoopState(state, inputs._replace(constants=nominal)))

    def report(self, state: LoopState) -> Summary:
        """Of the step that gave `state`: the fields of a Report as arrays, and `feasible`. `status` is
        an index of `list(Status)`."""
        _require_float64()
        return jax.tree.map(jnp.asarray, self._setup.summary(state.core, jnp))

    def _step(
        self, state: LoopState, observation: Any, constants: Any, applied: Any, **more: Array
    ) -> tuple[LoopState, Array]:
        observation = observation if self._observe is None else self._observe(observation)
        inputs, m = state.inputs, self._problem.m
        inputs = inputs._replace(
            observation=_vector(observation, self._problem.p, "observation"),
            applied=jnp.full(m, jnp.nan, float)
            if applied is None
            else _vector(applied, m, "applied_action"),
            **more,
        )
        if constants is not None:
            inputs = inputs._replace(constants=_rows(constants, inputs.constants, "constants"))
        return _step(*self._controller, LoopState(state.core, inputs))


class Functional(_Pure):
    def step(
        self,
        state: LoopState,
        observation: Any,
        *,
        reference: Any = None,
        constants: Any = None,
        applied_action: Any = None,
    ) -> tuple[LoopState, Array]:
        """The next state, and the action.

        `reference` and `constants` hold from now on, as in `select_action`'s info. Rows beyond a plan's
        reach are not kept, so give a longer table in each step. `applied_action` is what the plant
        was given in place of the last action.
        """
        _require_float64()
        if reference is None:
            return self._step(state, observation, constants, applied_action)
        rows = _rows(reference, state.inputs.reference, "reference")
        given = {"has_reference": jnp.ones(()), "reference": rows}
        return self._step(state, observation, constants, applied_action, **given)

    def prepare(self, state: LoopState) -> LoopState:
        """With the next step's plan, as after `Agent.prepare`."""
        _require_float64()
        self._setup.require_prepare()
        return _prepare(*self._controller, state)


class FunctionalFilter(_Pure):
    def step(
        self,
        state: LoopState,
        observation: Any,
        action: Any,
        *,
        constants: Any = None,
        applied_action: Any = None,
    ) -> tuple[LoopState, Array]:
        """The next state, and the action to apply in place of `action`."""
        _require_float64()
        request = _vector(action, self._problem.m, "action")
        return self._step(state, observation, constants, applied_action, request=request)


def _for_any_start(setup: Setup) -> Controller:
    """`select_action` solves for a goal's unweighted entries in Python, from each episode's first
    observation. Here that is done for `initial_state`, and the step's own solver goes on from there."""
    problem = setup.lift.user_problem
    origin = setup.origin(problem.first_state)
    c, shift = setup.controller_from(origin), np.arange(len(origin)) < problem.n
    if setup.gaps or not shift[setup.unweighted].any():
        return c
    if not has_goal(problem):
        exact = isinstance(setup, PlannedSetup) and setup.lift.feedback is None
    elif all(setup.suits(c.targets, origin + offset * shift) for offset in _OFFSETS):
        return c
    else:
        exact = len(c.targets.table.trim) == 1 and setup.suits(c.targets, origin)
        c = dataclasses.replace(c, targets=dataclasses.replace(c.targets, follows_start=True))
    if not exact:
        warnings.warn(
            "the weights leave the steady state open, so the actions can differ from those of "
            "select_action, which starts each episode's targets from its first observation; give the "
            "problem an initial_state near the starts",
            stacklevel=4,
        )
    return c


def _require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            'the functional step needs float64; call jax.config.update("jax_enable_x64", True) first'
        )


def _vector(values: Any, size: int, name: str) -> Array:
    vector = jnp.atleast_1d(jnp.asarray(values, float))
    if vector.shape != (size,):
        raise ValueError(
            f"{name}: expected shape {(size,)}, got {vector.shape}; vmap takes a batch"
        )
    return vector


def _rows(values: Any, like: Array, name: str) -> Array:
    """As many as `like` has, with the last one held."""
    table, (count, size) = jnp.atleast_2d(jnp.asarray(values, float)), like.shape
    require_columns(size, name)
    require_rows(table, size, name, table)
    return table[np.minimum(np.arange(count), len(table) - 1)]
