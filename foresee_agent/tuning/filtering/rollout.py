"""The closed loop under a plan: by EC-UT in the single stages, and linearised in the blocks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY, apply, choose, dot, finite, jacobian, when
from foresee_agent.backends.lanes import across
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, Points, safe_sqrt
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.plan import Plan
from foresee_agent.tuning.filtering.system import FilterSystem, Situation


class Stages(NamedTuple):
    inputs: Array  # (S, m)
    feedback: Array  # (S, m, n), as far as the inputs' bounds allow it
    reserve: Array  # (S, 2, m), the slack that is kept inside each of those bounds


class Path(NamedTuple):
    """With a row for each step of each stage. The first `phase` steps of the blocks change nothing."""

    mean: Array  # (N + 1, n)
    cov: Array  # (N + 1, n, n)
    stages: Stages
    points: Points  # (singles + 1, ·)
    point_inputs: Array  # (singles, points, m)
    dynamics: Array  # (blocks, n, z), of one step in the middle of each


def live(system: FilterSystem, phase: Array) -> Array:
    """(N,), which rows of a path are steps."""
    index = np.arange(system.grid.steps) - system.grid.singles
    return jnp.logical_or(index < 0, index >= phase)


def step_clocks(system: FilterSystem, now: Situation, phase: Array) -> Array:
    """(N + 1, ·), for the rows of a path."""
    index, singles = np.arange(system.grid.steps + 1), system.grid.singles
    return now.clocks[jnp.clip(index - phase, np.minimum(index, singles), index).astype(int)]


def dynamics(system: FilterSystem, x: Array, u: Array, t: Array, wide: Array) -> Array:
    """(n, z), the Jacobian of a step. Secants stand in where it is missing, or if they are `wide`."""
    n, z = system.n, jnp.concatenate([x, u])

    def following(z: Array) -> Array:
        return system.model(z[:n], z[n:], t).mean

    def secants(F: Array) -> Array:
        across_band = system.dead_band * (np.arange(len(z)) >= n)
        widths = jnp.maximum(OPTIONS.secant, across_band) * system.tightening.move
        ends = z + jnp.concatenate([widths * np.eye(len(z)), -widths * np.eye(len(z))])
        ends = jnp.concatenate([ends[:, :n], jnp.clip(ends[:, n:], *system.bounds)], axis=1)
        rises = system.error(*jnp.split(across(following, ends), 2))
        found = rises.T / jnp.subtract(*jnp.split(ends, 2)).sum(axis=1)
        return jnp.where(
            jnp.isfinite(found), found, jnp.where(jnp.isfinite(F), F, np.eye(n, len(z)))
        )

    F = jacobian(following, z)
    return finite(when(wide | ~jnp.isfinite(F.sum()), secants, F))


def roll_out(system: FilterSystem, now: Situation, plan: Plan, wide: Array) -> Path:
    grid, angles = system.grid, system.problem.angles
    clocks, index = step_clocks(system, now, plan.phase), np.arange(grid.stages)
    # The first input is known, whatever the true state may be.
    feedback = plan.feedback * (index > 0)[:, None, None]
    # A correction may go nearer to a bound than the plan does, and as near as the action asked for.
    asked = jnp.stack([now.asked - system.bounds[0], system.bounds[1] - now.asked])
    own = jnp.minimum(system.tightening.first_input, asked)
    fixed = jnp.where((index > 0)[:, None, None], system.tightening.inputs, own)
    fixed += (index == grid.stages - 1)[:, None, None] * system.terminal.reserve[system.n :]
    first, rest = (
        jax.tree.map(lambda a, part=part: a[part], (plan.schedule, feedback, fixed))
        for part in (slice(grid.singles), slice(grid.singles, None))
    )

    def single(moments: Moments, given: Any) -> tuple[Moments, Any]:
        planned, t = given
        stage, points = _stage(system, planned, moments.mean, moments.cov), system.rule(moments)
        inputs = stage.inputs + apply(stage.feedback, points.x - moments.mean)
        inputs = jnp.clip(inputs, *system.bounds)
        parts = across(lambda x, u: system.model(x, u, t), points.x, inputs)
        following = ecut.advance(parts, points.weights, system.rule, angles)
        return following, (moments[:2], stage, points, inputs)

    def block(moments: Any, given: Any) -> tuple[Any, Any]:
        planned, times, going = given
        stage = _stage(system, planned, *moments)

        def mean_step(x: Array, given: Any) -> tuple[Array, Array]:
            return (choose(given[1], system.model(x, stage.inputs, given[0]).mean, x),) * 2

        end, means = jax.lax.scan(mean_step, moments[0], (times, going))
        middle = grid.length // 2
        site = means[middle - 1] if middle else moments[0], stage.inputs, times[middle]
        F, noise = dynamics(system, *site, wide), system.model(*site).cov
        closed = F[:, : system.n] + dot(F[:, system.n :], stage.feedback)

        def cov_step(cov: Array, going: Array) -> tuple[Array, Array]:
            return (choose(going, dot(closed, dot(cov, closed.T)) + noise, cov),) * 2

        cov, covs = jax.lax.scan(cov_step, moments[1], going)
        return (end, cov), ((means, covs), stage, F)

    start = ecut.initial(now.state, jnp.asarray(system.problem.observation_cov), system.rule)
    last, (early, singles, points, inputs) = jax.lax.scan(
        single, start, (first, clocks[: grid.singles])
    )
    times, going = (
        a[grid.singles :].reshape(grid.blocks, grid.length, *a.shape[1:])
        for a in (clocks[:-1], live(system, plan.phase))
    )
    late, blocks, F = jax.lax.scan(block, last[:2], (rest, times, going))[1]
    mean, cov = (
        jnp.concatenate([a, b[None], c.reshape(-1, *b.shape)])
        for a, b, c in zip(early, last[:2], late, strict=True)
    )
    points = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), points, system.rule(last))
    stages = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), singles, blocks)
    return Path(mean, cov, stages, points, inputs, F)


def _stage(system: FilterSystem, given: Any, mean: Array, cov: Array) -> Stages:
    """The input keeps the slack that its feedback needs. A feedback that needs too much is weakened."""
    (planned, feedback, fixed), (lower, upper) = given, system.bounds
    needed = system.feedback_beta * safe_sqrt(jnp.sum(dot(feedback, cov) * feedback, axis=1))
    most = OPTIONS.most_feedback * (upper - lower)
    reserve = jnp.minimum(jnp.hypot(jnp.minimum(needed, most), fixed), (upper - lower) / 2)
    inputs = planned.act(mean, (lower + reserve[0], upper - reserve[1]), system.problem.angles)
    return Stages(inputs, feedback * jnp.minimum(most / (needed + TINY), 1.0)[:, None], reserve)
