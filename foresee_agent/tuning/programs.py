"""The tuner's two compiled programs: a forecast, and a forecast with its derivatives."""

import copy
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.compiled import Compiled, rebind
from foresee_agent.models.regulator import Model
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.tuning.forecast import SLACK, Forecast, Loop, Present, forecast, gain_count
from foresee_agent.tuning.sensitivity import linearised_forecast


class Outcome(NamedTuple):
    """What a forecast says of one choice of parameters."""

    z: np.ndarray
    cost: float
    margins: np.ndarray  # flattened (horizon + 1, rows)
    inputs: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    finite: bool


class Cones(NamedTuple):
    """Conic margins after a step d: centre + centre_slope d - |spread + spread_slope d|."""

    centre: np.ndarray
    centre_slope: np.ndarray
    spread: np.ndarray
    spread_slope: np.ndarray


class Slopes(NamedTuple):
    gradient: np.ndarray
    hessian: np.ndarray  # Gauss-Newton
    jacobian: np.ndarray  # of the margins
    cones: Cones | None


def _unpack(loop: Loop, given: Array) -> tuple[Array, Present]:
    z, x, u, (step, has_last) = jnp.split(given, -np.cumsum([2, loop.problem.m, loop.problem.n])[::-1] + len(given))
    return z, Present(x, step, u, has_last)


def _packed(f: Forecast, *more: Array) -> Array:
    # One array each way: every further one costs microseconds of dispatch.
    parts = f.cost, f.margins, f.inputs, f.mean, f.cov, *more
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def evaluate(loop: Loop, given: Array) -> Array:
    return _packed(forecast(loop, *_unpack(loop, given))[0])


def differentiate(loop: Loop, given: Array) -> Array:
    z, present = _unpack(loop, given)

    def wanted(f: Forecast) -> list[Array]:
        return [f.residual, f.noise, f.margins, *([f.centre, f.spread] if loop.conic else [])]

    def exact(z: Array) -> tuple[list[Array], Forecast]:
        f = forecast(loop, z, present)[0]
        return wanted(f), f

    if loop.exact:
        slopes, f = jax.jacfwd(exact, has_aux=True)(z)
    else:
        f, path = forecast(loop, z, present)
        nearby = linearised_forecast(loop, z, present, path)
        slopes = jax.jacfwd(lambda z: wanted(nearby(z)))(z)
    residual, noise, *rest = slopes
    cones = [f.centre, f.spread] if loop.conic else []
    return _packed(f, f.residual @ residual + noise / 2, residual.T @ residual, *rest, *cones)


class Programs:
    """A Loop, compiled. `present` is the state, the last input, the step, and 1 or 0 for whether
    there is a last input."""

    def __init__(self, loop: Loop, derivatives: bool = True) -> None:
        self.loop = loop
        n, m, self.size = loop.problem.n, loop.problem.m, len(loop.policy.parameters.names)
        shape = (self.size + n + m + 2,)
        self._evaluate = Compiled(evaluate, loop, shape)
        self._differentiate = Compiled(differentiate if derivatives else evaluate, loop, shape)
        steps, values = loop.rows.applies.shape
        self._rows, self._n = steps * 2 * values, n
        self._shapes = (steps - 1, m), (steps, n), (steps, n, n)
        self._cuts = np.cumsum([1, self._rows, *(np.prod(shape) for shape in self._shapes)]).tolist()
        self.step_of_row = np.repeat(np.arange(steps), 2 * values)
        self.is_input = np.tile(np.arange(values) >= values - loop.rows.input_rows, 2 * steps)
        self.box = loop.policy.parameters.box()
        self.shift = loop.policy.shift if isinstance(loop.policy, FeedForward) else None
        self.gains = gain_count(loop.policy)

    def with_model(self, model: Model) -> "Programs":
        """The same programs, for a model that differs only in its numbers."""
        changed = copy.copy(self)
        changed.loop = dataclasses.replace(self.loop, model=model)
        changed._evaluate, changed._differentiate = rebind(
            changed.loop, self._evaluate, self._differentiate
        )
        return changed

    def evaluate(self, z: np.ndarray, present: np.ndarray) -> Outcome:
        return self._outcome(z, self._evaluate(np.concatenate((z, present))))

    def differentiate(self, z: np.ndarray, present: np.ndarray) -> tuple[Outcome, Slopes | None]:
        """The outcome at z and, if all is finite, its derivatives."""
        packed = self._differentiate(np.concatenate((z, present)))
        outcome, rest = self._outcome(z, packed), packed[self._cuts[-1] :]
        if not (outcome.finite and np.isfinite(rest.sum())):
            return outcome, None
        p, rows, cones = self.size, self._rows, None
        a, b = p + p * p, p + p * p + rows * p
        if self.loop.conic:
            n = self._n
            dc, ds, c, s = np.split(rest[b:], np.cumsum([rows * p, rows * n * p, rows]))
            cones = Cones(c, dc.reshape(rows, p), s.reshape(rows, n), ds.reshape(rows, n, p))
        return outcome, Slopes(rest[:p], rest[p:a].reshape(p, p), rest[a:b].reshape(rows, p), cones)

    def _outcome(self, z: np.ndarray, packed: np.ndarray) -> Outcome:
        _, a, b, c, d = self._cuts
        inputs, mean, cov = self._shapes
        return Outcome(
            z, float(packed[0]), packed[1:a],
            packed[a:b].reshape(inputs), packed[b:c].reshape(mean), packed[c:d].reshape(cov),
            bool(np.isfinite(packed[:d].sum())),
        )  # fmt: skip

    def margins(self, outcome: Outcome) -> np.ndarray:
        """Each constrained value's margin at each step, in its own units; inf where it has none."""
        both = outcome.margins.reshape(self._shapes[1][0], 2, -1)
        nearest = np.minimum(both[:, 0], both[:, 1])
        return np.where(nearest > SLACK / 2, np.inf, nearest * self.loop.rows.units)
