"""The derivatives of a stage in z = (x, u), along a forecast.

Where the forecast has a spread, they are secants across it (statistical linearisation), which see past
friction and dead bands. Elsewhere they are the Jacobian, unless that is not finite. So they are for a
state that is closely correlated with another: a secant along it alone would leave the spread, and give
the gains of another plant. The same points give the gradient and the curvature of the noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, diagonal, dot, finite, gram, jacobian
from foresee_agent.backends.lanes import across
from foresee_agent.problem.costs import final_cost, stage_cost
from foresee_agent.problem.rows import far
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.margins import step_jacobians
from foresee_agent.tuning.planned import economic
from foresee_agent.tuning.planned.stencil import spanning
from foresee_agent.tuning.planned.system import System


class Site(NamedTuple):
    """Where a stage is differentiated."""

    z: Array
    cov: Array  # (n, n)
    gain: Array  # (m, n)
    widths: Array  # (z,), of wide secants
    following: Array  # (n,), the next mean
    time: Stage
    later: Stage
    k: Array  # the stage's number


class Sample(NamedTuple):
    """What a stage gives at one z, or at each of several."""

    values: Array  # the next state, the rows, the residual and any economic cost
    added: Array  # (r,), the variance that the stage adds to each row
    noise_cost: Array  # what its noise adds to the cost to go


class Derivatives(NamedTuple):
    """Of one stage. The rows and the residual are taken through the step, as functions of z."""

    dynamics: Array  # (n, z)
    rows: Array  # (r, z)
    sensitivity: Array  # (r, z), the absolute gradient of each row in its own arguments
    residual: Array  # (·, z)
    cost: Array  # (z,), of an economic cost
    added: Array  # (r, z)
    noise_cost: Array  # (z,)
    stencil: Any  # a Stencil; this and the rest are None from `at_point`
    rises: Any  # the differences from z, at its offsets
    sample: Any  # the rises at others


def derivatives(system: System, site: Site, weight: Array, wide: Array, whole: Any) -> Derivatives:
    """`weight` is the cost to go's Hessian in the next state, apart from the residual's. The secants
    span the spread if the forecast probes the `whole` of it, and the site's widths too if `wide`."""
    n, count = system.n, len(system.lower)
    z, cov, gain, widths, following, t, later, k = site
    rows_ahead = finite(jacobian(lambda x: system.state_rows(x, later), following))
    weight += gram(finite(jacobian(lambda x: system.residual(x, later), following)))
    noise_rows = system.in_noise(rows_ahead)
    noise_weight = system.in_noise(system.in_noise(weight).T)

    def at(x: Array, u: Array) -> Sample:
        step = system.model(x, u, t)
        of_stage, variance = system.stage_rows(x, u, t)
        parts: Any = (
            of_stage + system.state_rows(step.mean, later),
            system.residual(step.mean, later),
        )
        noise = system.noise(step.cov)
        added = variance + jnp.sum(dot(noise_rows, noise) * noise_rows, axis=1)
        if system.economic:
            final = jnp.where(k == system.horizon - 1, economic.final(system, step, later), 0.0)
            parts = *parts, (stage_cost(system.problem, x, u, t) + final)[None]
        return Sample(
            jnp.concatenate([step.mean, *parts]), added, jnp.sum(noise * noise_weight) / 2
        )

    centre = at(z[:n], z[n:])

    def rise(offset: Array) -> Sample:
        point = z + offset
        result = at(point[:n], jnp.clip(point[n:], *system.bounds))
        values = system.error(result.values, centre.values)
        # A secant to where a constraint is switched off means nothing.
        values = jnp.where(jnp.abs(values) < far() / 2, values, jnp.nan)
        return Sample(values, result.added - centre.added, result.noise_cost - centre.noise_cost)

    # Three points at √3 standard deviations match a Gaussian up to its fifth moment.
    # A state without a width has no scale yet, so its spread may be rounding alone.
    states, inputs = 3 * diagonal(cov) * (widths[:n] > 0), 3 * dot(dot(gain, cov), gain.T)
    least = (jnp.where(wide, 1.0, system.options.narrow_secant) * widths) ** 2
    stencil = spanning(z, states + least[:n], inputs + least[n:] * np.eye(system.m), system.bounds)
    rises = across(rise, stencil.offsets())

    secants = stencil.secants(rises.values.T)
    point = stencil.along(jacobian(lambda z: at(z[:n], z[n:]).values, z))
    spread = jnp.concatenate([states * _moves_alone(system, cov), diagonal(inputs)]) > least
    spanned = (wide | spread & (widths > 0) & whole) & system.unscented
    result = jnp.where(jnp.isfinite(secants) & (spanned | ~jnp.isfinite(point)), secants, point)
    jacobians = stencil.in_z(result) * _movable(system)
    added, noise_cost = (stencil.in_z(stencil.secants(part.T)) for part in rises[1:])
    rows, on_state = (jacobians[n : n + count], system.on_state)
    sensitivity = jnp.abs(
        jnp.where(on_state[:, None], jnp.pad(rows_ahead, ((0, 0), (0, system.m))), rows)
    )
    rest = jacobians[n + count :]
    residual, cost = jnp.split(rest, [len(rest) - system.economic])
    return Derivatives(
        jacobians[:n], rows, sensitivity, residual, cost.sum(axis=0), added, noise_cost, stencil,
        rises, functools.partial(across, rise),
    )  # fmt: skip


class Shared(NamedTuple):
    """What the steps of a stage take from the stencil about its middle one."""

    z: Array
    dynamics: Array
    added: Array
    noise_cost: Array
    noise_curvature: Array  # (z, z), by which that gradient moves with z

    @staticmethod
    def of(z: Array, d: Derivatives) -> "Shared":
        along = d.stencil.curvatures(d.rises.noise_cost) * np.eye(len(z))
        return Shared(z, d.dynamics, d.added, d.noise_cost, d.stencil.in_z(d.stencil.in_z(along).T))


def at_point(system: System, site: Site, shared: Shared, wide: Array) -> Derivatives:
    """By Jacobians. The stage's secants stand in for the model's where that is missing, or if `wide`."""
    n, (z, *_, following, t, later, k) = system.n, site
    F = jacobian(lambda z: system.model(z[:n], z[n:], t).mean, z) * _movable(system)
    F = jnp.where(wide | ~jnp.isfinite(F), shared.dynamics, F)
    noise_cost = shared.noise_cost + apply(shared.noise_curvature, system.error(z, shared.z))
    in_z, in_next = map(finite, step_jacobians(system, z, following, t, later))
    sensitivity = jnp.abs(in_z) + jnp.pad(jnp.abs(in_next), ((0, 0), (0, system.m)))
    residual = dot(finite(jax.jacfwd(system.residual)(following, later)), F)
    cost = jax.jacfwd(lambda z: stage_cost(system.problem, z[:n], z[n:], t))(z)
    final = jax.jacfwd(lambda x: final_cost(system.problem, x, later))(following)
    cost = finite(cost) + apply(F.T, jnp.where(k == system.horizon - 1, finite(final), 0.0))
    rows = in_z + dot(in_next, F)
    return Derivatives(
        F, rows, sensitivity, residual, cost, shared.added, noise_cost, None, None, None
    )


def _movable(system: System) -> Array:
    return jnp.concatenate([jnp.ones(system.n, bool), system.bounds[1] > system.bounds[0]])


def _moves_alone(system: System, cov: Array) -> Array:
    """(n,), whether each state varies apart from every other one."""
    limit = system.options.most_correlation**2 * diagonal(cov) * diagonal(cov)[:, None]
    return ~jnp.any((cov**2 > limit) & ~np.eye(system.n, dtype=bool), axis=1)
