"""What a forecast says of one choice of parameters, and how that changes with them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.problem.worst import row_names
from foresee_agent.tuning.parametric.forecast import ABSENT, Forecast, Loop, forecast, residual_size
from foresee_agent.tuning.parametric.sensitivity import linearised_forecast
from foresee_agent.tuning.tuner import Present


class Outcome(NamedTuple):
    z: Any  # (p,)
    cost: Any  # NaN if anything in the forecast is not finite
    margins: Any  # flattened
    inputs: Any  # (H, m)
    mean: Any  # (H + 1, n)
    cov: Any  # (H + 1, n, n)
    cone: Any  # for the conic form: the centres, then the spreads, flattened
    residual: Any

    @property
    def finite(self) -> Any:
        return abs(self.cost) < math.inf

    @property
    def feasible(self) -> Any:
        return (self.margins >= 0).all()

    @staticmethod
    def blank(loop: Loop) -> "Outcome":
        (n, m), H, rows = (loop.problem.n, loop.problem.m), loop.horizon, 2 * loop.rows.applies.size
        path, cone = ((H + 1, n), (H + 1, n, n)), rows * (2 + n) * loop.conic
        size = len(loop.policy.parameters.names)
        shapes: Any = size, (), rows, (H, m), *path, cone, residual_size(loop)
        return Outcome(*(np.zeros(shape) for shape in shapes))


class Cones(NamedTuple):
    """Conic margins after a step d: centre + centre_jacobian d - |spread + spread_jacobian d|."""

    centre: Any
    centre_jacobian: Any
    spread: Any
    spread_jacobian: Any


class Derivatives(NamedTuple):
    """Derivatives in the tuner's coordinates."""

    hessian: Any  # (p, p), of the cost, by Gauss-Newton
    noise: Any  # (p,), of the part of the cost that is not in the residual
    jacobian: Any  # (margins, p)
    cone: Any
    residual: Any

    @property
    def finite(self) -> Any:
        return abs(sum(part.sum() for part in self)) < math.inf

    def gradient(self, at: Outcome) -> Any:
        return at.residual @ self.residual + self.noise

    def cones(self, at: Outcome) -> Cones | None:
        rows, size = self.jacobian.shape
        if not len(at.cone):
            return None
        spread = at.cone[rows:].reshape(rows, -1), self.cone[rows:].reshape(rows, -1, size)
        return Cones(at.cone[:rows], self.cone[:rows], *spread)

    @staticmethod
    def blank(at: Outcome) -> "Derivatives":
        parts = at.z, at.cost, at.margins, at.cone, at.residual
        return Derivatives(*(np.zeros((*part.shape, len(at.z))) for part in parts))


def _cone(loop: Loop, f: Forecast) -> Array:
    return jnp.concatenate([f.centre, f.spread], axis=None) if loop.conic else jnp.zeros(0)


def evaluate(loop: Loop, z: Array, present: Present) -> Outcome:
    f = forecast(loop, z, present)
    body = f.margins.ravel(), f.inputs, f.mean, f.cov, _cone(loop, f), f.residual
    sound = jnp.isfinite(sum(part.sum() for part in body) + f.cost)
    return Outcome(z, jnp.where(sound, f.cost, jnp.nan), *body)


def differentiate(loop: Loop, at: Outcome, present: Present) -> Derivatives:
    nearby = (
        (lambda z: forecast(loop, z, present))
        if loop.exact
        else linearised_forecast(loop, at.z, present, at.mean, at.cov)
    )

    def outputs(z: Array) -> tuple[Array, ...]:
        f = nearby(z)
        return f.noise / 2, f.margins.ravel(), _cone(loop, f), f.residual

    *rows, residual = jax.jacfwd(outputs)(at.z)
    return Derivatives(residual.T @ residual, *rows, residual)  # type: ignore[call-arg]


def margin_names(loop: Loop) -> list[str]:
    """Of the columns of `margin_table`."""
    of_policy = [f"policy margin {j}" for j in range(loop.rows.policy_rows)]
    inputs = [f"input {j}" for j in range(loop.rows.input_rows)]
    return [*row_names(loop.problem.constraints), *of_policy, *inputs]


def margin_table(loop: Loop, at: Outcome, xp: Any = np) -> Any:
    """Each constrained value's margin at each step, in its own units; inf where it has none."""
    units = loop.rows.units
    nearest = at.margins.reshape(loop.horizon + 1, 2, len(units)).min(axis=1)
    return xp.where(nearest > ABSENT / 2, np.inf, nearest * units)
