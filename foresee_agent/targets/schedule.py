"""The targets for one control step.

They are read from a table while the problem is as it was stated. Once the reference, the constants,
a constraint or the model has moved, they are solved again, for two horizons ahead.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, inverse, later, when
from foresee_agent.backends.precision import tolerance
from foresee_agent.models.disturbed import Disturbance
from foresee_agent.problem.lifting import Model, user_function
from foresee_agent.problem.problem import Dynamics, Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.tracing import needs_time, takes_constants
from foresee_agent.targets.expansion import SteadyState
from foresee_agent.targets.newton import DRIFT_PENALTY, Newton
from foresee_agent.targets.riccati import DOUBLINGS, cost_to_go
from foresee_agent.targets.scaling import Scaling
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.table import unweighted
from foresee_agent.targets.terminal import Row, Targets, passing, preceding, settled

_SETTLED = 1e-4  # doubling converges quadratically, so far less than this change is left


class Window(NamedTuple):
    """The targets now and after each stage."""

    references: Any  # (horizon + 1, n)
    trims: Any  # (horizon + 1, m), each the input that leads to its row
    centres: Any  # (horizon + 1, n)
    terminal: Targets  # at the last row


class Goal(NamedTuple):
    """For one control step."""

    rows: Any  # (2 horizon + 1, n), of the reference
    moved: Any  # whether that or the model is no longer the table's


class Solved(NamedTuple):
    """The steady states of the last plan, which are the next one's warm start."""

    keys: Any  # (2 horizon + 1, ·), what each was solved for
    points: Any  # (2 horizon + 1, z)
    valid: Any


def _rows(table: Any, step: Array, ahead: Any) -> Array:
    return jnp.asarray(table)[jnp.minimum(step + ahead, len(table) - 1).clip(0).astype(int)]


def _following(table: Any, step: Array, count: int) -> Array:
    """The `count` rows from `step` on."""
    if len(table) == 1:
        return jnp.broadcast_to(table, (count, *table.shape[1:]))
    return _rows(table, step, np.arange(count))


class TargetSchedule(eqx.Module):
    table: Targets  # a row for each step; the last is held
    horizon: int = eqx.field(static=True)
    scales: Any = None  # (z,); None if the targets never move
    free: Any = None  # (n,), true for a goal's unweighted entries
    timed: bool = eqx.field(static=True, default=False)  # a constraint or the residual
    driven: bool = eqx.field(static=True, default=False)  # the dynamics take the constants
    # Whether the step itself takes a goal's unweighted entries from an episode's first state.
    follows_start: bool = eqx.field(static=True, default=False)
    # Whether the table has its last row's matrices alone.
    short: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        problem: Problem, model: Model, solver: SteadyStateSolver, table: Targets, horizon: int
    ) -> "TargetSchedule":
        with np.errstate(all="ignore"):
            at = solver.expand(np.r_[table.centre[-1], table.input[-1]], widen=True)
        at = jax.tree.map(lambda part: np.nan_to_num(part, posinf=0.0, neginf=0.0), at)
        given = [problem.residual, *(c.function for c in problem.constraints)]
        timed = any(needs_time(user_function(f)) for f in given if f is not None)
        parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Dynamics))
        driven = any(takes_constants(p.function) for p in parts if isinstance(p, Dynamics))
        scales = solver.scaling(at).scales
        return TargetSchedule(table, horizon, scales, 1.0 * unweighted(problem), timed, driven)

    def shortened(self) -> "TargetSchedule":
        """One that solves the targets for every plan, so that a long reference takes little memory."""
        table = Targets(*(part[-1:] if part.ndim > 2 else part for part in self.table))
        return dataclasses.replace(self, table=table, short=True)

    def blank(self, problem: Problem) -> Solved | None:
        stated, rows = problem.input_reference is not None, 2 * self.horizon + 1
        keys = np.zeros((rows, problem.n + stated * problem.m + self.timed + problem.k))
        solved = Solved(keys, np.zeros((rows, problem.n + problem.m)), np.zeros(()))
        return None if self.scales is None else solved

    def first_trims(self, count: int, step: Any = 0.0) -> Array:
        return _following(self.table.trim, jnp.asarray(step), count)

    def goal(self, problem: Problem, step: Array, given: tuple[Array, Array], moved: Any) -> Goal:
        """`given` is a flag, and reference rows to use if it is true. `moved` is about the model."""
        rows = _following(problem.reference, step, 2 * self.horizon + 1)
        if self.scales is None:
            return Goal(rows, jnp.array(False))
        return Goal(jnp.where(given[0], given[1], rows), moved | given[0])

    def tabled(self, step: Array, goal: Goal) -> Window:
        trims, centres = (_following(part, step, self.horizon + 1) for part in self.table[:2])
        terminal = jax.tree.map(lambda part: _rows(part, step, self.horizon), self.table)
        return Window(goal.rows[: self.horizon + 1], trims, centres, terminal)

    def window(
        self,
        problem: Problem,
        model: Model,
        last: Any,
        age: Array,
        step: Array,
        constants: Array,
        goal: Goal,
        state: Array,
        disturbance: Disturbance | None,
    ) -> tuple[Window, Any]:
        """`last` was solved `age` steps ago. A stated input reference follows the `disturbance`."""
        window, table, (goals, moved) = self.tabled(step, goal), self.table, goal
        if self.scales is None:
            return window, None
        moved |= self.timed | self.follows_start | self.short
        if problem.k:
            moved |= jnp.any(constants != problem.constants)

        def again(old: tuple[Window, Solved]) -> tuple[Window, Solved]:
            stated = None
            if problem.input_reference is not None:
                stated = _following(table.trim, step, len(goals))
                stated = stated if disturbance is None else disturbance.trim(stated)
            bounds = jnp.asarray(problem.input_bounds)
            bounds = bounds if disturbance is None else disturbance.trim(bounds)
            shifted = Solved._make([*later(last[:2], age), last.valid])
            new = self._solved(
                problem, model, shifted, step, constants, (goals, stated), state, bounds
            )
            return choose(jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(new)))), new, old)

        return when(moved, again, (window, last._replace(valid=jnp.zeros(()))))

    def _solved(
        self,
        problem: Problem,
        model: Model,
        last: Solved,
        step: Array,
        constants: Array,
        wanted: tuple[Array, Array | None],
        state: Array,
        bounds: Array,
    ) -> tuple[Window, Solved]:
        """The search starts within the `bounds` of the inputs, beyond which may lie a dead zone."""
        goals, stated = wanted
        H, n, free, ahead = self.horizon, problem.n, self.free > 0, np.arange(len(goals))
        aims = jnp.concatenate([goals * ~free, *([] if stated is None else [stated])], axis=1)
        moving = jnp.any(aims[H:] != aims[H])
        # A row's trim is the input that leads to it, so it goes with the constants of the row before.
        constants = constants[np.where((ahead < H) & self.driven, np.maximum(ahead - 1, 0), H)]
        reached = jnp.where(moving, ahead, np.minimum(ahead, H))
        times = Stage.ahead(step + reached - ahead, problem.dt, constants)
        keys = jnp.column_stack([aims, *[step + reached] * self.timed, constants])

        def newton(t: Stage) -> Newton:
            return Newton(problem, model, t, self.scales, self.table.dynamics[-1])

        nominal = jnp.concatenate([_rows(part, step, 2 * H) for part in self.table[1:3]])
        if self.follows_start:
            nominal = jnp.concatenate([state, nominal[n:]])
        guess = jnp.where(last.valid > 0, last.points[-1], nominal)
        guess = jnp.concatenate([guess[:n], jnp.clip(guess[n:], *bounds)])
        points, end = self._steady_states(newton, last, keys, (goals, stated, times), guess)
        trims = points[:, n:] if stated is None else stated
        row = _terminal(newton(times[-1]), end, trims[-1])

        def back(after: Row, stage: Any) -> tuple[Row, None]:
            goal, trim, t = stage
            aim = None if stated is None else trim
            at = newton(t).solve(goal, aim, jnp.concatenate([goal, trim]), steady=False).at
            here = passing(problem, at, trim, self.scales)
            return jax.tree.map(jnp.asarray, preceding(problem, here, after, inverse, jnp)), None

        stages = jnp.where(free, points[:, :n], goals)[H:-1], trims[H:-1], times[H:-1]
        row = when(moving, lambda row: jax.lax.scan(back, row, stages, reverse=True)[0], row)
        window = Window(goals[: H + 1], trims[: H + 1], points[: H + 1, :n], row.targets)
        return window, Solved(keys, points, jnp.ones(()))

    def _steady_states(
        self, newton: Any, last: Solved, keys: Array, rows: Any, guess: Array
    ) -> tuple[Array, SteadyState]:
        """Every row's z, and the last row's whole solution.

        Few rows are solved. A row with the same goal and Stage as the next row copies that row's z. If
        its goal is unchanged and its constants changed as the next row's did, it copies the change in z.
        """
        n, index = len(self.free), np.arange(len(keys))
        old_keys, old_points = last[:2]
        changes = keys - old_keys
        same, alike = (
            jnp.append(jnp.all(part[:-1] == part[1:], axis=1), False) for part in (keys, changes)
        )
        alike &= (last.valid > 0) & jnp.all(changes[:, :n] == 0, axis=1)
        alike &= ~np.isin(index, (1, self.horizon))  # the rows that the action depends on most

        def back(carry: Any, row: Any) -> tuple[Any, Array]:
            (goal, stated, t), old, same, alike, is_last = row

            def solved(carry: Any) -> Any:
                _, _, guess, end = carry
                start = jnp.where(self.free > 0, guess[:n], goal)
                steady = newton(t).solve(start, stated, jnp.concatenate([start, guess[n:]]))
                guess = jnp.where(steady.held, steady.at.z, guess)
                z = jnp.concatenate(
                    [jnp.where(self.free > 0, guess[:n], steady.at.z[:n]), steady.at.z[n:]]
                )
                return z, z - old, guess, choose(is_last, steady, end)

            z, moved, *rest = carry
            z = jnp.where(same, z, old + moved)
            carry = when(~(same | alike), solved, (z, z - old, *rest))
            return carry, carry[0]

        first = jax.tree.map(lambda part: part[-1], rows)
        shapes = jax.eval_shape(lambda z: newton(first[2]).solve(*first[:2], z), guess)
        none = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        stages = rows, old_points, same, alike, index == index[-1]
        (*_, end), points = jax.lax.scan(back, (guess, guess, guess, none), stages, reverse=True)
        return points, end


def _terminal(newton: Newton, end: SteadyState, trim: Array) -> Row:
    """The LQR about a steady state. One that cannot be held or stabilised has no cost to go."""
    row = jax.tree.map(jnp.asarray, passing(newton.problem, end.at, trim, newton.scales))
    A, B = jnp.split(end.at.dynamics, [len(row.Q)], axis=1)
    G = B @ inverse(row.R) @ B.T
    P, bounded = cost_to_go(A, G, row.Q, end.held * DOUBLINGS, _SETTLED, xp=jnp)
    scaling = Scaling.of(end.at.dynamics, newton.scales, jnp)
    compliance = scaling.compliance(inverse, tolerance(*DRIFT_PENALTY))
    return choose(bounded, settled(row, (P + P.T) / 2, end.costate, compliance, inverse), row)
