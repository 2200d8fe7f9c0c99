"""The tuner's two compiled programs: a forecast, and its derivatives."""

import copy
import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.hot import Backend, Hot
from foresee_agent.learning.steady import Model
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.problem.clock import Outlook
from foresee_agent.problem.worst import row_names
from foresee_agent.tuning.forecast import SLACK, Forecast, Loop, Present, forecast, gain_count
from foresee_agent.tuning.sensitivity import linearised_forecast


class Outcome(NamedTuple):
    """What a forecast says of one choice of parameters."""

    z: np.ndarray
    cost: float  # NaN if anything in the forecast is not finite
    least: float  # of the margins
    margins: np.ndarray  # flattened (horizon + 1, rows)
    inputs: np.ndarray
    path: np.ndarray  # the means, then the covariances, flattened
    cone: np.ndarray  # for the conic form: the centres, then the spreads, flattened
    residual: np.ndarray

    @property
    def finite(self) -> bool:
        return math.isfinite(self.cost)

    @property
    def feasible(self) -> bool:
        return self.least >= 0


class Cones(NamedTuple):
    """Conic margins after a step d: centre + centre_slope d - |spread + spread_slope d|."""

    centre: np.ndarray
    centre_slope: np.ndarray
    spread: np.ndarray
    spread_slope: np.ndarray


class Slopes(NamedTuple):
    """Derivatives in the tuner's coordinates."""

    anchor: np.ndarray  # where they were taken: the coordinates, then the present
    hessian: np.ndarray  # of the cost, by Gauss-Newton
    noise: np.ndarray  # of the part of the cost that is not in the residual
    jacobian: np.ndarray  # of the margins
    cone: np.ndarray
    residual: np.ndarray

    def gradient(self, at: Outcome) -> np.ndarray:
        return at.residual @ self.residual + self.noise

    def cones(self, at: Outcome) -> Cones | None:
        rows, size = self.jacobian.shape
        if not len(at.cone):
            return None
        spread = at.cone[rows:].reshape(rows, -1), self.cone[rows:].reshape(rows, -1, size)
        return Cones(at.cone[:rows], self.cone[:rows], *spread)


def _unpack(loop: Loop, given: Array) -> tuple[Array, Present, Array]:
    problem, table = loop.problem, (loop.horizon + 1, loop.problem.k)
    sizes = [len(loop.policy.parameters.names), problem.n, problem.m, 1, 1, math.prod(table)]
    z, x, u, step, has_last, constants, rest = jnp.split(given, np.cumsum(sizes))
    return z, Present(x, step[0], u, has_last[0], constants.reshape(table)), rest


def _flat(*parts: Array) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _cone(loop: Loop, f: Forecast) -> Array:
    return _flat(f.centre, f.spread) if loop.conic else jnp.zeros(0)


def evaluate(loop: Loop, given: Array) -> Array:
    # One array each way: every further one costs microseconds of dispatch.
    f = forecast(loop, *_unpack(loop, given)[:2])
    body = _flat(f.margins, f.inputs, f.mean, f.cov, _cone(loop, f), f.residual)
    cost = jnp.where(jnp.isfinite(body.sum() + f.cost), f.cost, jnp.nan)
    return _flat(cost, f.margins.min(initial=SLACK), body)


def differentiate(loop: Loop, given: Array) -> Array:
    (z, present, path), n = _unpack(loop, given), loop.problem.n
    mean, cov = jnp.split(path, [(loop.horizon + 1) * n])
    nearby = (
        (lambda z: forecast(loop, z, present))
        if loop.exact
        else linearised_forecast(loop, z, present, mean.reshape(-1, n), cov.reshape(-1, n, n))
    )

    def outputs(z: Array) -> tuple[Array, Array]:
        f = nearby(z)
        return _flat(f.noise / 2, f.margins, _cone(loop, f)), f.residual

    rows, residual = jax.jacfwd(outputs)(z)
    return jnp.concatenate([residual.T @ residual, rows, residual])


class Programs:
    """A Loop, compiled. `present` is the state, the last input, the step, 1 or 0 for whether
    there is a last input, and the constants at each step."""

    def __init__(self, loop: Loop, derivatives: bool = True, backend: Backend = "auto") -> None:
        self.loop, policy, (steps, values) = loop, loop.policy, loop.rows.applies.shape
        n, m, self.size = loop.problem.n, loop.problem.m, len(policy.parameters.names)
        rows, path = steps * 2 * values, steps * (n + n * n)
        nominal = Outlook.nominal(loop.problem.constants).ahead(0, loop.horizon)
        present = np.r_[loop.problem.reference[0], loop.trims[0], 0.0, 0.0, nominal.ravel()]
        given = self.size + len(present)
        cone = rows * (2 + n) * loop.conic
        self._compiled = [Hot(evaluate, loop, given, backend)]
        if derivatives:
            self._compiled.append(Hot(differentiate, loop, given + path, backend))
        self._cuts = np.cumsum([2, rows, (steps - 1) * m, path, cone]).tolist()
        self._slope_cuts = np.cumsum([self.size, 1, rows, cone]).tolist()
        self.step_of_row = np.repeat(np.arange(steps), 2 * values)
        self.is_input = np.tile(np.arange(values) >= values - loop.rows.input_rows, 2 * steps)
        self.box, self.gains = policy.parameters.box(), gain_count(policy)
        self.shift = policy.shift if isinstance(policy, FeedForward) else None
        # The residual's last rows are the inputs' excess over their bounds, where they are clipped.
        self.saturation = slice(0) if self.shift is not None else slice(-(steps - 1) * m, None)

        # A program's first call does some setting up, which must not fall in the first step.
        outcome = self.evaluate(np.zeros(self.size), present)
        if derivatives:
            self.differentiate(outcome, present)

    def with_model(self, model: Model) -> "Programs":
        """The same programs, for a model that differs only in its numbers."""
        changed = copy.copy(self)
        changed.loop = dataclasses.replace(self.loop, model=model)
        changed._compiled = [program.on(changed.loop) for program in self._compiled]
        return changed

    def evaluate(self, z: np.ndarray, present: np.ndarray) -> Outcome:
        packed, (a, b, c, d, e) = self._compiled[0](z, present), self._cuts
        inputs = packed[b:c].reshape(self.loop.horizon, -1)
        return Outcome(
            z, *packed[:a].tolist(), packed[a:b], inputs, packed[c:d], packed[d:e], packed[e:]
        )  # type: ignore[call-arg, arg-type]

    def differentiate(self, at: Outcome, present: np.ndarray) -> Slopes | None:
        """The derivatives at an outcome, if they are finite."""
        anchor, (a, b, c, d) = np.concatenate((at.z, present)), self._slope_cuts
        packed = self._compiled[1](anchor, at.path).reshape(-1, self.size)
        if not (at.finite and math.isfinite(packed.sum())):
            return None
        return Slopes(anchor, packed[:a], packed[a], packed[b:c], packed[c:d], packed[d:])

    def moments(self, outcome: Outcome, states: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the first `states`."""
        n = self.loop.problem.n
        mean, cov = np.split(outcome.path, [(self.loop.horizon + 1) * n])
        return mean.reshape(-1, n)[:, :states], cov.reshape(-1, n, n)[:, :states, :states]

    def names(self) -> list[str]:
        """Of the columns of `margins`."""
        rows = self.loop.rows
        own = [f"policy margin {j}" for j in range(rows.policy_rows)]
        inputs = [f"input {j}" for j in range(rows.input_rows)]
        return [*row_names(self.loop.problem.constraints), *own, *inputs]

    def margins(self, outcome: Outcome) -> np.ndarray:
        """Each constrained value's margin at each step, in its own units; inf where it has none."""
        units = self.loop.rows.units
        nearest = outcome.margins.reshape(self.loop.horizon + 1, 2, len(units)).min(axis=1)
        return np.where(nearest > SLACK / 2, np.inf, nearest * units)
