"""Cold starts for the search, chosen from a batch by noise-free rollouts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, diagonal, finite
from foresee_agent.backends.lanes import across
from foresee_agent.policies.planned import Schedule
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.forecast import costs, soft_cost
from foresee_agent.tuning.planned.system import Situation, System

_BATCH = 12  # three full sets of SIMD lanes
_DRAWS = 251  # a prime number of different batches
_PRIMES = np.sqrt([2.0, 3.0, 5.0, 7.0])  # their multiples' fractions spread evenly


def reach(system: System, size: Array) -> Array:
    """How far each input could be from its trim, throughout, and cost no more than `size`."""
    weight = diagonal(system.problem.R)
    far = jnp.sqrt(2 * size / (system.horizon * weight))
    width = system.bounds[1] - system.bounds[0]
    # An input with neither a cost nor bounds has no size of its own.
    return jnp.where(jnp.isfinite(far), far, jnp.where(jnp.isfinite(width), width, 1.0))


def _plain(system: System, now: Situation) -> Schedule:
    """The trim alone, the goal's LQR holding the present state, and that LQR itself, in turn."""
    kind = (jnp.arange(_BATCH) % 3)[:, None, None]
    inputs = jnp.broadcast_to(now.trims, (_BATCH, *now.trims.shape))
    gains = (kind[..., None] > 0) * jnp.broadcast_to(
        now.end.gain, (system.horizon, *now.end.gain.shape)
    )
    centres = jnp.where(kind == 2, now.end.centre, now.state)
    return Schedule(inputs, gains, jnp.broadcast_to(centres, (_BATCH, system.horizon, system.n)))


def _waves(system: System, now: Situation, size: Array, draw: Array) -> Array:
    """Inputs that change sign a few times in the horizon, from gently to between their bounds."""
    o, count, draw = system.options, _BATCH * system.m, draw % _DRAWS
    index, square = np.arange(count).reshape(_BATCH, 1, system.m), _PRIMES[3]

    def fraction(root: float) -> Any:
        """Of i root + i² square at i = index + count draw, by powers of `draw`, which float32 can hold."""
        factors = (
            index * root + index**2 * square,
            count * (root + 2 * index * square),
            count**2 * square,
        )
        return sum(factor % 1.0 * draw**power for power, factor in enumerate(factors)) % 1.0

    frequency, phase, strength = map(fraction, _PRIMES[:3])
    along = np.arange(system.horizon)[:, None] / system.horizon
    wave = jnp.clip(
        o.squareness * jnp.cos(np.pi * (o.half_periods * frequency * along + 2 * phase)), -1.0, 1.0
    )
    trim, far = jnp.clip(now.trims, *system.bounds), reach(system, size)
    side = jnp.clip(trim + jnp.sign(wave) * far, *system.bounds) - trim
    amplitude = jnp.minimum(o.amplitude_range ** (1.5 * strength - 1), 1.0)  # a third are full
    return trim + side * jnp.abs(wave) * amplitude


def _swerves(system: System, size: Array, held: Array, side: Array) -> Array:
    """The input `held`, with one entry pushed to a `side` for all of the horizon or its first part."""
    which, turn = np.divmod(np.arange(_BATCH), system.m)[::-1]
    first = np.arange(system.horizon) < system.horizon * (1 - turn / (turn.max() + 1))[:, None]
    pushed = first[:, :, None] * np.eye(system.m)[which][:, None]
    return jnp.clip(held + side * reach(system, size) * pushed, *system.bounds)


def guess(
    system: System, now: Situation, plain: Array, size: Array, draw: Array, swerve: Any = None
) -> Schedule:
    """The best of the plain guesses, or else of the batch of waves that `draw` numbers. `swerve` is an
    input and a side, 1 or -1, for swerves in place of the waves. With a side of 0 there are none."""
    batch, others = _plain(system, now), _waves(system, now, size, draw)
    if swerve is not None:
        others = jnp.where(swerve[1] == 0, others, _swerves(system, size, *swerve))
    batch = batch._replace(inputs=jnp.where(plain, batch.inputs, others), gains=plain * batch.gains)

    def rollout(schedule: Schedule) -> Any:
        def advance(x: Array, stage: Any) -> tuple[Array, Any]:
            u = stage[0].act(x, system.bounds, system.problem.angles)
            following = system.model(x, u, stage[1]).mean
            return following, (x, u, following)

        x, u, following = jax.lax.scan(advance, now.state, (schedule, now.times))[1]
        effort = apply(system.input_root, u - now.trims)
        values = (
            jax.vmap(system.state_rows)(following, now.later)
            + jax.vmap(system.stage_rows)(x, u, now.times)[0]
        )
        residual = jax.vmap(system.residual)(following, now.later)
        stages, final, linear = costs(system, now, following, effort, residual)
        slack = system.slack(values)
        cost = stages.sum() + final + linear + soft_cost(system, slack, 0 * values)
        if system.economic:
            cost += economic.of_path(system, now, x, u, following[-1])
        return x, u, cost, slack * ~system.soft

    x, u, cost, slack = across(rollout, batch)
    # Each row's violations count against the worst in the batch, whatever its slack is elsewhere.
    missed = jnp.maximum(-slack, 0.0)
    missed = jnp.sum(missed / (finite(missed).max(axis=(0, 1)) + TINY), (1, 2))
    if system.economic:  # from the best in the batch, plus the distance to the worst
        cost -= jnp.min(jnp.where(jnp.isfinite(cost), cost, jnp.inf))
        cost += finite(cost).max() + TINY
    score = cost + jnp.abs(cost) * missed / system.horizon
    score = jnp.where(jnp.isfinite(score), score, jnp.inf)
    # The first of equals, so that rounding never breaks a tie.
    tied = score <= score.min() + 1e-9 * finite(jnp.abs(score.min()))
    best = jnp.min(jnp.where(tied, np.arange(_BATCH), _BATCH - 1))
    gains = jnp.broadcast_to(now.end.gain, batch.gains.shape[1:])
    return Schedule(finite(u[best]), gains, finite(x[best]))
