"""What the SQP is given, and the merit by which it judges a step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.problem.costs import is_economic
from foresee_agent.tuning.parametric.dense_qp import Elastic
from foresee_agent.tuning.parametric.forecast import Loop, gain_count
from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome


class Options(NamedTuple):
    """The SQP's constants. All are heuristics."""

    penalty_weight: float = 1e3  # of a unit of violation, in units of the objective
    input_priority: float = 10.0  # of the input bounds over the rows that hold
    damping: float = 0.02  # curvature that Gauss-Newton misses in the gains
    least_unit: float = 1e-3  # of the cost of a unit step, where the cost itself is near zero
    trials: float = 3.0  # steps tried on one set of derivatives
    negligible: float = 1e-5  # a reduction that counts as none, however small the cost is
    model_error: float = 0.05  # of the cost; a larger error asks for new derivatives


class System(eqx.Module):
    """A Loop and the settings of its SQP. The numbers are data, so changing them compiles nothing."""

    loop: Loop
    box: tuple[np.ndarray, np.ndarray]
    shift: np.ndarray  # (p, p), moves the coordinates one step on
    trust_radius: np.ndarray
    pull: np.ndarray
    backoff: np.ndarray
    tolerance: np.ndarray
    first_iterations: np.ndarray
    iterations: np.ndarray
    tune_every: np.ndarray
    relinearise_every: np.ndarray
    tunes: bool = eqx.field(static=True)
    keeps: bool = eqx.field(static=True)  # whether derivatives may serve again, for the knots alone
    options: Options = eqx.field(default=Options(), kw_only=True)

    @staticmethod
    def of(loop: Loop, tunes: bool, keeps: bool, **numbers: float) -> "System":
        parameters = loop.policy.parameters
        knots = gain_count(loop.policy) < len(parameters.names)
        shift = loop.policy.shift if knots else np.eye(len(parameters.names))  # type: ignore[attr-defined]
        arrays: Any = {name: np.array(value, float) for name, value in numbers.items()}
        keeps = keeps and knots and tunes
        return System(loop, parameters.box(), shift, tunes=tunes, keeps=keeps, **arrays)

    @property
    def is_gain(self) -> np.ndarray:
        """Which coordinates belong to the feedback."""
        return np.arange(len(self.shift)) < gain_count(self.loop.policy)


class Objective(NamedTuple):
    """The merit near one outcome: cost, a pull toward the nominal gains, and violation.

    Every term is relative to the present cost, so no setting depends on the cost's units, and the
    pull neither swamps the cost near the goal nor fades there.
    """

    unit: Array
    relative: Array  # the present cost, in that unit
    pull: Array  # (p,), the weight of the regularisation toward z = 0
    elastic: Elastic

    @staticmethod
    def near(system: System, at: Outcome, derivatives: Derivatives) -> "Objective":
        cost = jnp.maximum(at.cost, 0.0) + 1e-12
        # An economic cost has no zero, so its size is what a unit step changes.
        if is_economic(system.loop.problem):
            cost = (at.residual @ at.residual / 2 + jnp.abs(derivatives.noise).sum()) + 1e-12
        unit = cost + system.options.least_unit * jnp.mean(jnp.sum(derivatives.residual**2, axis=0))
        # Violated rows share a slack per step (Case 2). Rows that hold have a higher weight, and
        # the input bounds, which physics enforces, have the highest.
        rows = system.loop.rows
        steps, values = rows.applies.shape
        is_input = np.tile(np.arange(values) >= values - rows.input_rows, 2 * steps)
        group = jnp.where(at.margins < 0, np.repeat(np.arange(steps), 2 * values), steps)
        weight = system.options.penalty_weight * jnp.append(
            np.r_[np.ones(steps), steps], system.options.input_priority * steps
        )
        elastic = Elastic(jnp.where(is_input, steps + 1, group), jnp.asarray(weight))
        return Objective(unit, cost / unit, system.pull * cost / unit * system.is_gain, elastic)

    def quadratic(
        self, system: System, at: Outcome, derivatives: Derivatives
    ) -> tuple[Array, Array]:
        """The Hessian and the gradient of the smooth part."""
        added = self.pull + system.options.damping * self.relative * system.is_gain + 1e-6
        hessian = derivatives.hessian / self.unit + added * np.eye(len(added))
        return hessian, derivatives.gradient(at) / self.unit + self.pull * at.z

    def smooth(self, outcome: Outcome) -> Array:
        return outcome.cost / self.unit + self.pull @ outcome.z**2 / 2

    def merit(self, outcome: Outcome) -> Array:
        """Infinite for a forecast that failed."""
        merit = self.smooth(outcome) + self.elastic.penalty(outcome.margins)
        return jnp.where(outcome.finite, merit, jnp.inf)
