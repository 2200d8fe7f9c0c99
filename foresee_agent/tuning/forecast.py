"""The closed loop as a deterministic function of the policy's parameters, through EC-UT."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.models.regulator import Model
from foresee_agent.policies.base import Context, Policy
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, Points, root, safe_sqrt
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem import Problem

SLACK = 1e6  # the margin of a row that does not apply


class Rows(eqx.Module):
    """The bounds of the constrained values: the problem's, the policy's margins, then the inputs."""

    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray
    applies: np.ndarray  # (horizon + 1, values); the present state and the last input are not ours
    input_rows: int = eqx.field(static=True)


class Loop(eqx.Module):
    """Everything that a forecast depends on, apart from the present and the parameters."""

    problem: Problem
    model: Model
    policy: Policy
    rule: Rule
    rows: Rows
    beta: np.ndarray
    trim: np.ndarray
    state_root: np.ndarray  # roots W of the weights, so that a cost is ½ |W error|²
    final_root: np.ndarray
    input_root: np.ndarray
    change_root: np.ndarray
    saturation_root: np.ndarray
    horizon: int = eqx.field(static=True)
    conic: bool = eqx.field(static=True)


class Present(NamedTuple):
    state: Any
    step: Any
    last_input: Any
    has_last: Any  # 0 at an episode's first step, else 1


class Forecast(NamedTuple):
    """The expected cost is ½ |residual|² + ½ noise, and a row's margin is centre - |spread|."""

    residual: Array
    noise: Array
    centre: Array  # (horizon + 1, 2 * values): lower bounds, then upper bounds, in row units
    spread: Array  # (horizon + 1, 2 * values, 1), or (..., n) for the conic form
    inputs: Array  # (horizon, m), mean inputs before clipping
    mean: Array  # (horizon + 1, n)
    cov: Array  # (horizon + 1, n, n)

    @property
    def cost(self) -> Array:
        return (self.residual @ self.residual + self.noise) / 2

    @property
    def margins(self) -> Array:
        if self.spread.shape[-1] == 1:
            return self.centre - self.spread[..., 0]
        return self.centre - safe_sqrt(jnp.sum(self.spread**2, axis=-1))


def plans_inputs(policy: Policy) -> bool:
    """Whether the input bounds are chance constraints, rather than a clip in the prediction."""
    return isinstance(policy, FeedForward)


def contexts(loop: Loop, step: Array) -> Context:
    """The contexts of the horizon's steps and of its end."""
    ahead, reference = jnp.arange(loop.horizon + 1), jnp.asarray(loop.problem.reference)
    index = jnp.clip(jnp.asarray(step).astype(int) + ahead, 0, len(reference) - 1)
    times = (step + ahead) * loop.problem.dt
    return Context(reference[index], times, jnp.minimum(ahead, loop.horizon - 1))


def forecast(loop: Loop, z: Array, present: Present) -> Forecast:
    """Predict the horizon under the parameters at the tuner's coordinates `z`."""
    problem, policy = loop.problem, loop.policy
    theta, context = policy.parameters.decode(z), contexts(loop, present.step)

    def act(x: Array, at: Context) -> Array:
        # Now the policy sees the observation itself, whatever the true state may be.
        return policy(theta, jnp.where(at.step == 0, present.state, x), at)

    def applied(u: Array) -> Array:
        return u if plans_inputs(policy) else jnp.clip(u, *problem.input_bounds)

    def advance(moments: Moments, at: Context) -> tuple[Moments, Any]:
        points = loop.rule(moments)
        u = jax.vmap(act, (0, None))(points.x, at)
        parts = jax.vmap(loop.model, (0, 0, None))(points.x, applied(u), at.time)
        following = ecut.advance(parts, points.weights, loop.rule, problem.angles)
        return following, (moments, points, u)

    start = ecut.initial(present.state, jnp.asarray(problem.observation_cov), loop.rule)
    last, (moments, points, asked) = jax.lax.scan(advance, start, _head(context))
    moments, points = _append(moments, last), _append(points, loop.rule(last))
    u = applied(asked)

    # Quadratic costs need only means and covariances; a residual needs the points.
    mean_u = jnp.einsum("kp,kpm->km", points.weights[:-1], u)
    errors = problem.error(moments.mean, context.reference)
    changes = jnp.diff(mean_u, axis=0, prepend=present.last_input[None])
    residuals = [
        errors[1:] @ loop.state_root.T,
        loop.final_root @ errors[-1],
        (mean_u - loop.trim) @ loop.input_root.T,
        changes.at[0].multiply(present.has_last) @ loop.change_root.T,
    ]
    noise = jnp.vdot(moments.cov[1:].sum(axis=0), problem.Q)
    noise += jnp.vdot(last.cov, loop.final_root.T @ loop.final_root)
    noise += jnp.vdot(points.weights[:-1], jnp.sum(((u - mean_u[:, None]) @ loop.input_root.T) ** 2, -1))
    mean_asked = jnp.einsum("kp,kpm->km", points.weights[:-1], asked)
    if not plans_inputs(policy):  # a saturated input has no gradient; this leads back out
        residuals.append((mean_asked - applied(mean_asked)) @ loop.saturation_root.T)
    if problem.residual is not None:
        values = jax.vmap(jax.vmap(problem.residual))(points.x[1:])
        mean, variance = _statistics(values, points.weights[1:])
        residuals.append(mean)
        noise += variance.sum()

    def constrained(x: Array, u: Array, at: Context) -> Array:
        values = [constraint(x, u) for constraint in problem.constraints]
        if hasattr(policy, "margins"):
            values.append(policy.margins(theta, x, at))
        return jnp.concatenate([jnp.zeros(0), *values, u[: loop.rows.input_rows]])

    if loop.conic:

        def linearised(mean: Array, cov: Array, at: Context) -> tuple[Array, Array]:
            value, slope = jax.linearize(lambda x: constrained(x, applied(act(x, at)), at), mean)
            return value, jax.vmap(slope, 1, 1)(root(mean, cov))

        centre, spread = jax.vmap(linearised)(moments.mean, moments.cov, context)
    else:
        held = jnp.concatenate([u, u[-1:]])
        values = jax.vmap(jax.vmap(constrained, (0, 0, None)))(points.x, held, context)
        centre, variance = _statistics(values, points.weights)
        spread = safe_sqrt(variance)[..., None]

    rows = loop.rows
    units = jnp.tile(rows.units, 2)
    centre = jnp.concatenate([centre - rows.lower, rows.upper - centre], axis=1)
    live = (jnp.tile(rows.applies, 2) > 0) & jnp.isfinite(jnp.concatenate([rows.lower, rows.upper]))
    spread = loop.beta * jnp.tile(spread, (1, 2, 1)) / units[:, None]
    return Forecast(
        jnp.concatenate([part.ravel() for part in residuals]),
        noise,
        jnp.where(live, centre / units, SLACK),
        jnp.where(live[..., None], spread, 0.0),
        mean_asked,
        moments.mean,
        moments.cov,
    )


def _head(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[:-1], tree)


def _append(stacked: Moments | Points, last: Moments | Points) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), stacked, last)


def _statistics(values: Array, weights: Array) -> tuple[Array, Array]:
    """Mean and variance over the points of each step."""
    mean = jnp.sum(weights[..., None] * values, axis=1)
    return mean, jnp.sum(weights[..., None] * (values - mean[:, None]) ** 2, axis=1)
