"""Steady states inside a control step: a few Gauss-Newton steps, from a target that is near."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, finite, gram, inverse, jacobian, when
from foresee_agent.backends.precision import tolerance
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.targets.expansion import Expansion, SteadyState, limits, stacked
from foresee_agent.targets.scaling import Scaling

_EVALUATIONS, _ACTIVE_SETS = 20, 6  # they bound the work; two and one are usual
_CONVERGED = 1e-3  # the last step, relative to the longest. It is still taken
# In scaled units, for float64 and for float32. Each ratio of two must be far from rounding.
DRIFT_PENALTY = 1e4, 1e2
_BOUND_PENALTY = 1e7, 1e3  # above the drift's: a state that cannot be held still keeps its bounds
_RIDGE = 1e-4, 1e-2
_HELD = 1e-3, 3e-2  # the drift that these penalties may leave, relative to the longest step


class _Iterate(NamedTuple):
    at: Expansion
    step: Array  # (z,)
    length: Array  # of the step to try next; 0 before the first
    costate: Array
    size: Array  # the longest scaled step so far
    evaluations: Array


class Newton(NamedTuple):
    """A problem and its model at one Stage, with what a full solve found near here."""

    problem: Problem
    model: Model
    t: Any
    scales: Array  # (z,)
    fallback: Array  # (n, z), for a column of F that is missing or zero, as in a dead band

    def expand(self, z: Array) -> Expansion:
        def values(z: Array) -> Array:
            return stacked(self.problem, self.model, z, self.t)

        n, J = self.problem.n, jacobian(values, z)
        usable = jnp.isfinite(J[:n]).all(0) & ((J[:n] != 0).any(0) | (np.arange(len(z)) < n))
        J = jnp.concatenate([jnp.where(usable, J[:n], self.fallback), finite(J[n:])])
        return Expansion.of(self.problem, z, values(z), J, jnp)

    def solve(self, goal: Array, stated: Any, guess: Array, steady: bool = True) -> SteadyState:
        """The cheapest point inside the constraints, which must be a steady state if `steady`."""
        n = self.problem.n

        def norm(v: Array) -> Array:
            return jnp.sqrt(jnp.sum((self.scales[: len(v)] * v) ** 2))

        def predicted(s: _Iterate, length: Any) -> Array:
            return s.at.drift + length * (apply(s.at.dynamics, s.step) - s.step[:n])

        def iterate(s: _Iterate) -> _Iterate:
            there = self.expand(s.at.z + s.length * s.step)

            def accept(_: _Iterate) -> _Iterate:
                costate = s.costate * (s.length == 1)
                step, costate = self._step(there, goal, stated, costate, steady)
                size = jnp.maximum(jnp.maximum(s.size, norm(step)), 1e-3 * norm(there.z))
                return _Iterate(there, step, jnp.ones(()), costate, size, s.evaluations + 1)

            # A line search, for where the linearisation holds.
            close = norm(there.drift - predicted(s, s.length)) <= s.length * norm(s.step) / 2
            shorter = s._replace(length=s.length / 2, evaluations=s.evaluations + 1)
            return when(close | (s.evaluations == 0), accept, shorter) if steady else accept(s)

        def converged(s: _Iterate) -> Array:
            return (s.evaluations > 0) & ~(norm(s.step) > _CONVERGED * s.size)

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape), jax.eval_shape(self.expand, guess))
        zero, start = jnp.zeros(()), jnp.clip(guess, *limits(self.problem, jnp)[:, : len(guess)])
        s = _Iterate(blank._replace(z=start), jnp.zeros(len(guess)), zero, jnp.zeros(n), zero, zero)
        s = jax.lax.while_loop(lambda s: ~converged(s) & (s.evaluations < _EVALUATIONS), iterate, s)
        last = converged(s) * 1.0
        at = s.at._replace(z=s.at.z + last * s.step, drift=predicted(s, last))
        drift = Scaling.of(at.dynamics, self.scales, jnp).drift_scales(jnp) * at.drift
        held = converged(s) & (jnp.sum(drift**2) <= (tolerance(*_HELD) * s.size) ** 2)
        return SteadyState(at, s.costate, held)

    def _step(
        self, at: Expansion, goal: Array, stated: Any, costate: Array, steady: bool
    ) -> tuple[Array, Array]:
        """The Gauss-Newton step of an augmented Lagrangian, and the new costate."""
        scaling = Scaling.of(at.dynamics, self.scales, jnp)
        weight, gradient = at.cost_model(self.problem, goal, stated, jnp)
        root = scaling.drift_scales(jnp) * steady * tolerance(*DRIFT_PENALTY) ** 0.5
        gradient += apply(scaling.drift_jacobian.T, costate + root**2 * at.drift)
        hessian, unit = scaling.hessian(weight, root, tolerance(*_RIDGE)), scaling.unit

        n, bounds = self.problem.n, limits(self.problem, jnp)
        rows = jnp.concatenate([np.eye(len(unit))[n:], at.row_jacobian]) * unit
        penalty = finite(tolerance(*_BOUND_PENALTY) / jnp.sum(rows**2, axis=1))
        lower, upper = bounds[:, n:] - jnp.concatenate([at.z[n:], at.rows])

        def active(d: Array) -> Array:
            """-1 for a row at or beyond its lower bound, and 1 for its upper one."""
            moves = apply(rows, d)
            return jnp.where(moves <= lower + TINY, -1.0, 1.0 * (moves >= upper))

        def minimise(state: Any) -> Any:
            sides, (_, _, count) = active(state[0]), state
            weights = penalty * jnp.abs(sides)
            aims = finite(jnp.where(sides < 0, lower, upper))
            pull = apply(rows.T, weights * aims) - gradient * unit
            return apply(inverse(hessian + gram(rows, weights)), pull), sides, count + 1

        def going(state: Any) -> Array:
            d, sides, count = state
            return (count == 0) | (jnp.any(active(d) != sides) & (count < _ACTIVE_SETS))

        first = jnp.zeros(len(unit)), jnp.zeros(len(rows)), jnp.zeros(())
        d = jax.lax.while_loop(going, minimise, first)[0]
        step = jnp.clip(at.z + unit * d, *bounds[:, : len(unit)]) - at.z
        return step, costate + root**2 * (at.drift + apply(scaling.drift_jacobian, step))
