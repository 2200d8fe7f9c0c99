"""The tuners' QP: linear dynamics, a quadratic cost and elastic rows, stage by stage.

A primal-dual interior-point method (Mehrotra, 1992) whose Newton steps are Riccati recursions (Rao,
Wright and Rawlings, 1998). Its work is linear in the horizon, and since it only ever runs the closed
loop forward, it stays well conditioned on an unstable plant.

From one control step to the next the same rows mostly stay active. So a few steps of a primal-dual
active-set method (Hintermüller, Ito and Kunisch, 2002) come first, each of one such recursion.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import apply, gram, when
from foresee_agent.backends.precision import tolerance
from foresee_agent.targets.riccati import riccati_step

# For callers, to keep a scaled program well conditioned. The most weight makes a bound hard.
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 1e9
# These are numerical safeguards. They change the work, but not the solution.
_ITERATIONS = 40
_GUESSES = 4  # of the active rows
_START = 0.03  # each row's first multiplier
# For float64, and for float32.
_GAP = 1e-7, 1e-5
_PINNED = 1e6, 1e3  # the stiffness of a row that is taken for active
_COMPLIANCE = 1e-9, 1e-4  # bounds a row's stiffness, which the recursion must subtract again


class Program(NamedTuple):
    """Over zₖ = (xₖ, uₖ), with x₀ = 0 and xₖ₊₁ = dynamicsₖ zₖ, minimise

        Σₖ ½ zₖᵀ hessianₖ zₖ + gradientₖ zₖ + weightₖ max(0, -slackₖ - rowsₖ zₖ).

    The cost and each row should be scaled to a size of about one. States and inputs need not be.
    """

    dynamics: Float[Array, "steps n z"]
    hessian: Float[Array, "steps z z"]
    gradient: Float[Array, "steps z"]
    rows: Float[Array, "steps rows z"]
    slack: Float[Array, "steps rows"]
    weight: Float[Array, "steps rows"]


class Solution(NamedTuple):
    z: Float[Array, "steps z"]
    multipliers: Float[Array, "steps rows"]
    iterations: Array


class _Iterate(NamedTuple):
    z: Array
    clear: Array  # slack + rows z + short, once the method has converged
    short: Array
    multiplier: Array  # of clear >= 0
    spare: Any  # of short >= 0; the two add up to the weight

    def gap(self) -> Array:
        return jnp.sum(self.clear * self.multiplier + self.short * self.spare)


def _factorise(qp: Program, stiffness: Array) -> tuple[Array, Array]:
    """Each stage's gain, and its inverse of Quu, with a spring of this `stiffness` on each row."""
    n, stages = qp.dynamics.shape[1], (qp.dynamics, qp.hessian, qp.rows, stiffness)

    def back(P: Array, stage: Any) -> tuple[Array, Any]:
        F, hessian, rows, weights = stage
        P, *factors = riccati_step(F, hessian + gram(rows, weights), P)
        return P, tuple(factors)

    return jax.lax.scan(back, jnp.zeros((n, n)), stages, reverse=True)[1]


def _minimise(dynamics: Array, factors: tuple[Array, Array], gradient: Array) -> Array:
    n = dynamics.shape[1]

    def back(p: Array, stage: Any) -> tuple[Array, Array]:
        F, (K, Quu_inverse), g = stage
        w = g + apply(F.T, p)
        return w[:n] + apply(K.T, w[n:]), -apply(Quu_inverse, w[n:])

    def forth(x: Array, stage: Any) -> tuple[Array, Array]:
        F, K, offset = stage
        z = jnp.concatenate([x, offset + apply(K, x)])
        return apply(F, z), z

    offsets = jax.lax.scan(back, jnp.zeros(n), (dynamics, factors, gradient), reverse=True)[1]
    return jax.lax.scan(forth, jnp.zeros(n), (dynamics, factors[0], offsets))[1]


def solve(qp: Program, multipliers: Array | None = None) -> Solution:
    """The minimiser, which is NaN if the data are. `multipliers` are a warm start."""
    if multipliers is None:
        return _interior_point(qp)
    solution, error = _active_set(qp, multipliers)
    return when(~(error <= 10 * tolerance(*_GAP)), lambda _: _interior_point(qp), solution)


def _active_set(qp: Program, multipliers: Array) -> tuple[Solution, Array]:
    """With how far it is from the conditions for a minimum."""

    def iterate(state: Any) -> Any:
        solution, aim, _ = state
        pinned = (aim > 0) & (aim < qp.weight)
        stiffness = jnp.where(pinned, tolerance(*_PINNED), 0.0)
        held = jnp.clip(jnp.where(pinned, solution.multipliers, aim), 0.0, qp.weight)
        factors = _factorise(qp, stiffness)
        of_rows = apply(qp.rows.mT, held - stiffness * qp.slack)
        z = _minimise(qp.dynamics, factors, qp.gradient - of_rows)
        clear = qp.slack + apply(qp.rows, z)
        needed = held - stiffness * clear
        error = jnp.max(jnp.abs(needed - jnp.clip(needed - clear, 0.0, qp.weight)))
        solution = Solution(z, jnp.clip(needed, 0.0, qp.weight), solution.iterations + 1)
        return solution, needed - clear, error

    def going(state: Any) -> Array:
        return (state[0].iterations < _GUESSES) & (state[2] > 10 * tolerance(*_GAP))

    start = Solution(jnp.zeros_like(qp.gradient), multipliers, jnp.array(0))
    state = start, multipliers - qp.slack, jnp.array(jnp.inf)
    solution, _, error = jax.lax.while_loop(going, iterate, state)
    return solution, error


def _interior_point(qp: Program) -> Solution:
    def iterate(state: Any) -> Any:
        at, left, count = state
        stiffness = 1 / (at.short / at.spare + at.clear / at.multiplier + tolerance(*_COMPLIANCE))
        factors = _factorise(qp, stiffness)
        # Solving for the change in z lets each step mend the rounding of the one before.
        gradient = qp.gradient + apply(qp.hessian, at.z)
        gap_in_rows = qp.slack + apply(qp.rows, at.z) + at.short - at.clear

        def newton(last: Any, _: None) -> tuple[Any, None]:
            """The predictor, and then the corrector of what the predictor found."""
            d, _, target = last
            for_clear = (target - d.clear * d.multiplier) / at.multiplier - at.clear
            for_short = (target + d.short * d.multiplier) / at.spare - at.short
            miss = gap_in_rows + for_short - for_clear
            of_rows = apply(qp.rows.mT, at.multiplier - stiffness * miss)
            z = _minimise(qp.dynamics, factors, gradient - of_rows)
            change = -stiffness * (apply(qp.rows, z) + miss)
            d = _Iterate(
                z,
                for_clear - at.clear / at.multiplier * change,
                for_short + at.short / at.spare * change,
                change,
                -change,
            )
            fastest = -functools.reduce(jnp.minimum, map(jnp.divide, d[1:], at[1:])).min()
            length = 1 / jnp.maximum(fastest / 0.995, 1.0)
            gap = jax.tree.map(lambda a, b: a + length * b, at, d).gap()
            d = d._replace(spare=None)  # it is -multiplier, and would take memory
            return (d, length, (gap / at.gap()) ** 2 * gap / (2 * qp.slack.size)), None

        still = jax.tree.map(jnp.zeros_like, at)._replace(spare=None), jnp.zeros(()), jnp.zeros(())
        d, length, _ = jax.lax.scan(newton, still, length=2)[0]
        d = d._replace(spare=-d.multiplier)
        return jax.tree.map(lambda a, b: a + length * b, at, d), left * (1 - length), count + 1

    def going(state: Any) -> Array:
        at, left, count = state
        penalty = jnp.sum(at.short * at.multiplier)
        return (count < _ITERATIONS) & (
            (at.gap() > tolerance(*_GAP) * (1 + penalty)) | (left > 10 * tolerance(*_GAP))
        )

    multiplier = jnp.minimum(_START, qp.weight / 2)
    spare = qp.weight - multiplier
    start = _Iterate(
        jnp.zeros_like(qp.gradient), jnp.ones_like(spare), multiplier / spare, multiplier, spare
    )
    at, _, count = jax.lax.while_loop(going, iterate, (start, jnp.ones(()), jnp.array(0)))
    return Solution(at.z, at.multiplier, count)
