"""The closed loop as a deterministic function of the policy's parameters, through EC-UT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.lanes import across
from foresee_agent.backends.precision import float64
from foresee_agent.policies.base import Context, Policy
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, Points, mean_and_variance, root, safe_sqrt
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.costs import final_cost, is_economic, stage_cost
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.rows import BAND_BACKOFF, has_checked_rows, row_moments, without_far
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.tuner import Present

ABSENT = 1e6  # the margin of a row that does not apply


class Rows(eqx.Module):
    """The bounds of the constrained values: the problem's, the policy's margins, then the inputs."""

    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray
    applies: np.ndarray  # (H + 1, r), 0 for the present state and for the input after the last
    policy_rows: int = eqx.field(static=True)
    input_rows: int = eqx.field(static=True)

    @property
    def of_policy(self) -> slice:
        end = len(self.units) - self.input_rows
        return slice(end - self.policy_rows, end)

    def backoff(self, wanted: Any, xp: Any = jnp) -> Any:
        """For each flattened margin: the `wanted` back-off, or less in a narrow band."""
        most = BAND_BACKOFF * (self.upper - self.lower) / self.units / 2
        return xp.tile(xp.minimum(wanted, most), 2 * len(self.applies))


class Loop(eqx.Module):
    """Everything that a forecast depends on, apart from the present and the parameters."""

    problem: Problem
    model: Model
    policy: Policy
    rule: Rule
    rows: Rows
    beta: np.ndarray  # one number, or (2r,)
    start: Any  # the step of the first row of the next three, whose last rows are held
    references: np.ndarray
    trims: np.ndarray
    centres: np.ndarray  # of the terminal cost
    state_root: np.ndarray  # roots W of the weights, so that a cost is ½ |W error|²
    final_root: np.ndarray
    input_root: np.ndarray
    change_root: np.ndarray
    saturation_root: np.ndarray
    horizon: int = eqx.field(static=True)
    conic: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)  # differentiate through the sigma points


class Forecast(NamedTuple):
    """The expected cost is ½ |residual|² + ½ noise, and a row's margin is centre - |spread|.
    An economic cost is part of `noise`."""

    residual: Array
    noise: Array
    centre: Array  # (H + 1, 2r): lower bounds, then upper bounds, in row units
    spread: Array  # (H + 1, 2r, 1), or (..., n + 1) for the conic form
    inputs: Array  # (H, m), mean inputs before clipping
    mean: Array  # (H + 1, n)
    cov: Array  # (H + 1, n, n)

    @property
    def cost(self) -> Array:
        return (self.residual @ self.residual + self.noise) / 2

    @property
    def margins(self) -> Array:
        if self.spread.shape[-1] == 1:
            return self.centre - self.spread[..., 0]
        return self.centre - safe_sqrt(jnp.sum(self.spread**2, axis=-1))


class Path(NamedTuple):
    """An EC-UT rollout: horizon + 1 steps, of which the last repeats the inputs before it."""

    mean: Array
    cov: Array
    points: Points
    asked: Array  # the policy's input at each point, before clipping


# Gives the mean and the variance at each step of a function of (state, asked input, context).
Statistics = Callable[[Callable[[Array, Array, Context], Array]], tuple[Array, Array]]


def plans_inputs(policy: Policy) -> bool:
    """Whether the input bounds are chance constraints, rather than a clip in the prediction."""
    return isinstance(policy, FeedForward)


def gain_count(policy: Policy) -> int:
    """How many of the parameters, the first ones, belong to the feedback."""
    return policy.split if isinstance(policy, FeedForward) else len(policy.parameters.names)


def contexts(loop: Loop, step: Array) -> Context:
    """The contexts of the horizon's steps and of its end."""
    ahead, reference = jnp.arange(loop.horizon + 1), jnp.asarray(loop.references)
    index = jnp.clip(jnp.asarray(step - loop.start).astype(int) + ahead, 0, len(reference) - 1)
    times = (step + ahead) * loop.problem.dt
    return Context(reference[index], times, jnp.minimum(ahead, loop.horizon - 1))


def stage_at(loop: Loop, present: Present, at: Context) -> Stage:
    stage = present.stages[jnp.round(at.time / loop.problem.dt - present.step).astype(int)]
    return Stage(at.time, stage.constants, stage.errors)


def act(loop: Loop, theta: Array, present: Present, x: Array, at: Context) -> Array:
    # Now the policy sees the observation itself, whatever the true state may be.
    return loop.policy(theta, jnp.where(at.step == 0, present.state, x), at)


def applied(loop: Loop, u: Array) -> Array:
    lower, upper = loop.problem.input_bounds
    if plans_inputs(loop.policy):
        return jnp.where(upper > lower, u, lower)
    # Unlike clip, this has derivative 1 on a bound.
    return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))


def roll_out(loop: Loop, theta: Array, present: Present) -> Path:
    def advance(moments: Moments, at: Context) -> tuple[Moments, Any]:
        def closed_loop(x: Array) -> tuple[Array, Moments]:
            u = act(loop, theta, present, x, at)
            return u, loop.model(x, applied(loop, u), stage_at(loop, present, at))

        points = loop.rule(moments)
        u, parts = across(closed_loop, points.x)
        following = ecut.advance(parts, points.weights, loop.rule, loop.problem.angles)
        return following, (points, u)

    start = present.state, jnp.asarray(loop.problem.observation_cov)
    ahead = jax.tree.map(lambda a: a[:-1], contexts(loop, present.step))
    (mean, cov, *_), points, asked = ecut.along(advance, start, ahead, loop.rule)
    return Path(mean, cov, points, jnp.concatenate([asked, asked[-1:]]))


def forecast(loop: Loop, z: Array, present: Present) -> Forecast:
    """Predict the horizon under the parameters at the tuner's coordinates `z`."""
    theta = loop.policy.parameters.decode(z)
    path, context = roll_out(loop, theta, present), contexts(loop, present.step)

    def statistics(f: Callable[[Array, Array, Context], Array]) -> tuple[Array, Array]:
        values = jax.vmap(jax.vmap(f, (0, 0, None)))(path.points.x, path.asked, context)
        return mean_and_variance(path.points.weights, without_far(values))

    return summarise(loop, theta, present, path.mean, path.cov, statistics)


def summarise(
    loop: Loop, theta: Array, present: Present, mean: Array, cov: Array, statistics: Statistics
) -> Forecast:
    """The cost and the margins of a predicted path."""
    problem, policy, m = loop.problem, loop.policy, loop.problem.m
    context, count = contexts(loop, present.step), len(loop.rows.units)

    def constrained(x: Array, asked: Array, at: Context) -> tuple[Array, Array]:
        """The rows' means and variances, given the state."""
        u = applied(loop, asked)
        values, variance = row_moments(problem, loop.model, x, u, stage_at(loop, present, at))
        of_policy = [policy.margins(theta, x, at)] if hasattr(policy, "margins") else []
        values = jnp.concatenate([values, *of_policy, u[: loop.rows.input_rows]])
        return values, jnp.pad(variance, (0, count - len(variance)))

    def watched(x: Array, asked: Array, at: Context) -> Array:
        u, extra = applied(loop, asked), problem.residuals(x, stage_at(loop, present, at))
        values, variance = constrained(x, asked, at)
        return jnp.concatenate([values, asked, u, loop.input_root @ u, variance[:varying], extra])

    varying = count if has_checked_rows(problem) else 0
    cuts = np.cumsum([count, m, m, m, varying])
    means, variances = (jnp.split(part, cuts, axis=1) for part in statistics(watched))
    asked, u = means[1][:-1], means[2][:-1]

    errors = problem.error(mean, context.reference)
    ahead = jnp.asarray(present.step - loop.start).astype(int) + np.arange(1, loop.horizon + 1)
    ahead = jnp.clip(ahead, 0, len(loop.trims) - 1)
    changes = jnp.diff(u, axis=0, prepend=present.last_action[None])
    counted = jnp.where(np.arange(loop.horizon)[:, None] > 0, 1.0, present.begun)
    residuals = [
        errors[1:] @ loop.state_root.T,
        loop.final_root
        @ problem.error(
            mean[-1], jnp.asarray(loop.centres)[jnp.minimum(ahead[-1], len(loop.centres) - 1)]
        ),
        (u - jnp.asarray(loop.trims)[ahead]) @ loop.input_root.T,
        counted * changes @ loop.change_root.T,
        means[5][1:],
    ]
    if not plans_inputs(policy):  # last, for the tuner to find its way out of saturation
        residuals.append((asked - applied(loop, asked)) @ loop.saturation_root.T)
    noise = jnp.vdot(cov[1:].sum(axis=0), problem.Q) + variances[3][:-1].sum()
    noise += jnp.vdot(cov[-1], loop.final_root.T @ loop.final_root) + variances[5][1:].sum()

    if is_economic(problem):

        def own_cost(x: Array, asked: Array, at: Context) -> Array:
            t = stage_at(loop, present, at)
            return jnp.stack(
                [stage_cost(problem, x, applied(loop, asked), t), final_cost(problem, x, t)]
            )

        expected = statistics(own_cost)[0]
        noise += 2 * (expected[:-1, 0].sum() + expected[-1, 1])

    def cone(x: Array, cov: Array, at: Context) -> tuple[Array, Array]:
        value, gradient, variance = jax.linearize(
            lambda x: constrained(x, act(loop, theta, present, x, at), at), x, has_aux=True
        )
        return value, jnp.column_stack(
            [jax.vmap(gradient, 1, 1)(root(x, cov)), safe_sqrt(variance)]
        )

    if loop.conic:
        centre, spread = jax.vmap(cone)(mean, cov, context)
    else:
        total = variances[0] + means[4] if varying else variances[0]  # the law of total variance
        centre, spread = means[0], safe_sqrt(total)[..., None]
    residual = jnp.concatenate([part.ravel() for part in residuals])
    return Forecast(residual, noise, *_two_sided(loop, centre, spread), asked, mean, cov)


def residual_size(loop: Loop) -> int:
    """Of a Forecast's residual, without the time that tracing one takes."""
    problem = loop.problem
    with float64():
        residuals = jax.eval_shape(lambda x: problem.residuals(x, 0.0), np.zeros(problem.n))
    each = problem.n + (2 if plans_inputs(loop.policy) else 3) * problem.m + residuals.size
    return loop.horizon * each + problem.n


def _two_sided(loop: Loop, centre: Array, spread: Array) -> tuple[Array, Array]:
    """Each value's slack to its lower bound and to its upper one, and the slack it needs."""
    rows = loop.rows
    units = jnp.tile(rows.units, 2)
    live = (jnp.tile(rows.applies, 2) > 0) & jnp.isfinite(jnp.concatenate([rows.lower, rows.upper]))
    slack = jnp.concatenate([centre - rows.lower, rows.upper - centre], axis=1)
    needed = loop.beta[..., None] * jnp.tile(spread, (1, 2, 1))
    live &= ~(slack - needed.sum(axis=-1) > ABSENT * units)
    spread = jnp.where(live[..., None], needed, 0.0) / units[:, None]
    return jnp.where(live, slack / units, ABSENT), spread
