"""One SQP step: a dense quadratic program in a box, with rows that are hard if they can be kept.

It is the dual active-set method of Goldfarb and Idnani (1983), in coordinates that make the Hessian
the identity. That method takes in one violated row at a time, so a cone is kept by its tangents.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, when
from foresee_agent.backends.precision import tolerance
from foresee_agent.prediction.moments import safe_sqrt
from foresee_agent.tuning.parametric.outcome import Cones

_GOING, _SOLVED, _FAILED = range(3)
_TURNS = 30  # for each variable
# For float64, and for float32.
_KEPT = 1e-9, 1e-5  # a row that is missed by less
_DEPENDENT = 1e-13, 1e-8  # the squared sine between a row and the active ones


class Elastic(NamedTuple):
    """Rows may fall short by their group's slack s, at a cost of weight * (s + s² / 2)."""

    group: Array  # of each row
    weight: Array  # of each group

    def penalty(self, margins: Array) -> Array:
        member = self.group == np.arange(len(self.weight))[:, None]
        slack = jnp.max(jnp.where(member & (margins < 0), -margins, 0.0), axis=1, initial=0.0)
        return self.weight @ (slack + slack**2 / 2)


class Subproblem(NamedTuple):
    """Minimise ½ dᵀ hessian d + gradient d, with jacobian d >= need, in a finite box.

    With `cones`, each row is the tangent at d = 0 of a cone that must hold instead.
    """

    hessian: Array
    gradient: Array
    jacobian: Array
    need: Array
    lower: Array
    upper: Array
    cones: Cones | None = None


class _State(NamedTuple):
    y: Array  # the whitened step, then the slacks, each times the root of its weight
    free: Array  # projects onto the directions that keep the active rows
    inverse: Array  # for each active row, the direction that moves it alone; zero in a spare slot
    multipliers: Array
    row: Array  # the one that is being taken in, with how far it is missed and its multiplier
    missed: Array
    multiplier: Array
    verdict: Array
    turns: Array


def whitening(matrix: Array) -> Array:
    """T with Tᵀ T the inverse of a positive definite matrix; NaN for any other."""
    size = len(matrix)

    def eliminate(table: Array, j: Array) -> tuple[Array, Array]:
        row = table[j] / jnp.sqrt(table[j, j])
        return table - row[:size, None] * row, row[size:]

    return jax.lax.scan(eliminate, jnp.hstack([matrix, np.eye(size)]), jnp.arange(size))[1]


def solve(qp: Subproblem, elastic: Elastic) -> tuple[Array, Array, Array]:
    """The step, whether there is one, and whether the rows had to be relaxed for it."""
    T = whitening(qp.hessian)

    def attempt(last: Any) -> Any:
        return *_solve(qp, T, elastic, last[2] > 0), last[2] + 1

    start = jnp.zeros_like(qp.gradient), jnp.array(False), jnp.zeros(())
    d, solved, count = jax.lax.while_loop(lambda last: ~last[1] & (last[2] < 2), attempt, start)
    return jnp.clip(d, qp.lower, qp.upper), solved, count > 1


def _rows(qp: Subproblem, d: Array) -> Array:
    """Each row's margin after the step."""
    if qp.cones is None:
        return qp.jacobian @ d - qp.need
    _, gradient, spread, by_d = qp.cones
    before, after = (safe_sqrt(jnp.sum(s**2, axis=1)) for s in (spread, spread + by_d @ d))
    return gradient @ d + before - after - qp.need


def _gradient(qp: Subproblem, d: Array, row: Array) -> Array:
    if not len(qp.need):
        return jnp.zeros_like(d)
    if qp.cones is None:
        return qp.jacobian[row]
    _, gradient, spread, by_d = (part[row] for part in qp.cones)
    spread = spread + by_d @ d
    return gradient - spread @ by_d / (jnp.sqrt(spread @ spread) + TINY)


def _first(where: Array) -> Array:
    return jnp.min(jnp.where(where, np.arange(len(where)), len(where) - 1))


def _solve(qp: Subproblem, T: Array, elastic: Elastic, soft: Array) -> tuple[Array, Array]:
    size, groups, rows = len(T), len(elastic.weight), len(qp.need)
    member = elastic.group[:, None] == np.arange(groups)
    slack_scale, slots = soft / jnp.sqrt(elastic.weight), np.arange(size + groups)
    kept = tolerance(*_KEPT) * (1 if qp.cones is None else tolerance(100, 1))

    def chosen(s: _State) -> _State:
        """With the most violated row to take in, if there is one."""
        d, slack = s.y[:size] @ T, s.y[size:]
        parts = _rows(qp, d) + member @ (slack_scale * slack), d - qp.lower, qp.upper - d, slack
        margins = jnp.concatenate(parts)
        least = margins.min()
        k = _first(margins == least)
        row, variables = jnp.minimum(k, rows - 1), np.arange(size)
        bound = 1.0 * (variables == k - rows) - 1.0 * (variables == k - rows - size)
        by_d = jnp.where(k < rows, _gradient(qp, d, row), bound)
        by_slack = 1.0 * (np.arange(groups) == k - rows - 2 * size)
        by_slack = jnp.where(k < rows, member[row] * slack_scale, by_slack) if rows else by_slack
        verdict = jnp.where(least >= -kept, _SOLVED, jnp.where(least < 0, _GOING, _FAILED))
        row = jnp.concatenate([T @ by_d, by_slack])
        return s._replace(row=row, missed=-least, multiplier=jnp.zeros(()), verdict=verdict)

    def moved(s: _State) -> _State:
        """Toward the row, until it holds or an active one must be let go."""
        way = s.free @ (s.free @ s.row)  # twice, to mend the rounding of once
        coupling, length = s.inverse @ s.row, way @ way
        spare = jnp.all(s.inverse == 0, axis=1)
        new = (length > tolerance(*_DEPENDENT) * (s.row @ s.row)) & spare.any()
        ratios = jnp.where(coupling > 0, s.multipliers / coupling, jnp.inf)
        partial, whole = ratios.min(), jnp.where(new, s.missed / length, jnp.inf)
        t, enters = jnp.minimum(partial, whole), whole <= partial
        slot = _first(jnp.where(enters, spare, ratios == partial))

        # Either way both matrices change by one direction, and that slot is written.
        axis = jnp.where(enters, way, s.inverse[slot])
        unit, here = axis / (axis @ axis), slots == slot
        inverse = s.inverse - jnp.where(enters, coupling, s.inverse @ axis)[:, None] * unit
        multipliers = jnp.maximum(s.multipliers - t * coupling, 0.0)
        return _State(
            s.y + new * t * way,
            s.free + jnp.where(enters, -axis, axis)[:, None] * unit,
            jnp.where(here[:, None], enters * unit, inverse),
            jnp.where(here, enters * (s.multiplier + t), multipliers),
            s.row,
            jnp.where(enters, 0.0, s.missed - new * t * length),
            s.multiplier + t,
            jnp.where(t < jnp.inf, _GOING, _FAILED),
            s.turns + 1,
        )

    def turn(s: _State) -> _State:
        s = when(s.missed <= 0, chosen, s)
        return when(s.verdict == _GOING, moved, s)

    def going(s: _State) -> Array:
        return (s.verdict == _GOING) & (s.turns < _TURNS * len(slots))

    # The slacks begin on their bounds, held there by their weights.
    zero, none = jnp.zeros(()), jnp.zeros(len(slots))
    y, held = jnp.concatenate([-T @ qp.gradient, none[size:]]), slots >= size
    multipliers = jnp.concatenate([none[:size], jnp.sqrt(elastic.weight)])
    matrices = jnp.diag(1.0 * ~held), jnp.diag(1.0 * held)
    start = _State(y, *matrices, multipliers, none, zero, zero, jnp.array(_GOING), zero)
    end = jax.lax.while_loop(going, turn, start)
    return end.y[:size] @ T, end.verdict == _SOLVED
