"""A Problem and its model as CasADi functions of one stage."""

import functools
from typing import Any, NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

from foresee_agent import Moments
from foresee_agent.internal import (
    ABSENT,
    MOVING,
    Episode,
    Firm,
    Linearisation,
    Model,
    Present,
    Regulator,
    Setup,
    Stage,
    final_cost,
    nominal_stages,
    pack,
    row_moments,
    rows_of,
    square_root,
    stage_cost,
    to_casadi,
    unpack,
)
from foresee_bench.baselines import compiler
from foresee_bench.baselines.lqr import ancillary_gain

# Both are in `Units`.
SLACK_WEIGHT = 10.0  # a higher price saturates the inputs after a gust, and is no safer
INPUT_DAMPING = 1e-6  # on the step, so that an input which nothing weighs is not singular


def _moving(update: Any) -> dict[str, Any]:
    return {name: getattr(update, name) for name in MOVING} if update else {}


def _affine(at: Linearisation) -> Model:
    def model(x: Any, u: Any, t: Any) -> Moments:
        mean = at.following + at.A @ (x - at.state) + at.B @ (u - at.input)
        return Moments(mean, jnp.zeros_like(at.A))

    return model


class Stages:
    """Functions of (x, u, t, w), where w is what the episode has shown of the plant: `mean` and `cov`
    of the next state, `margins` that are safe at >= 0, and their `variances` given x and u.
    `errors` takes (x, reference, t), and `final_errors` (x, `Situation.end`), to r with cost ½ |r|².

    If `linear`, the model is replaced by its linearisation at the trim point. If `compiled`, what is
    called online runs as machine code.
    """

    def __init__(self, setup: Setup, distances: bool, linear: bool, compiled: bool = False) -> None:
        c = setup.controller
        lift, model, horizon, problem = c.lift, c.model, c.targets.horizon, c.lift.problem
        n, m = self.n, self.m = problem.n, problem.m
        self.problem, self.horizon, self.compiled = problem, horizon, compiled
        self.regulator = Regulator(problem, lift.model(model), horizon)
        self.input_root = square_root(problem.R)
        belief = c.init().belief
        blank = _moving(belief.update), setup.outcome[0].disturbance
        self.first_numbers = pack(blank)
        self.numbers, self._learns = len(self.first_numbers), belief.update is not None
        self._nominal = nominal_stages(problem, 1)[0]
        self.stage_size = len(pack(self._nominal))

        def current(w: Any) -> Model:
            if linear:
                return _affine(self.regulator.at)
            moving, disturbance = unpack(w, blank)
            update = belief.update and belief.update._replace(**moving)
            return lift.model(c.model_for(belief._replace(update=update), disturbance))

        def moments(x: Any, u: Any, t: Any, w: Any) -> Any:
            return current(w)(x, u, self.stage(t))[:2]

        sizes = n, m, self.stage_size, self.numbers
        both = to_casadi(moments, *sizes)
        args = both.sx_in()
        mean, cov = both(*args)
        self.mean = ca.Function("mean", args, [mean])
        self.cov = ca.Function("cov", args, [ca.reshape(cov, n, n)])

        rows = self.rows = rows_of(self.regulator, 0, False, distances)
        bounds = np.r_[rows.lower, -rows.upper]
        finite = self.sides = np.flatnonzero(np.isfinite(bounds))
        index = finite % max(len(rows.units), 1)
        sign = np.where(finite < len(rows.units), 1.0, -1.0)
        self.applies, self._index, self._units = rows.applies[:, index] > 0, index, rows.units

        firm = [isinstance(c, Firm) for c in problem.constraints for _ in c.lower]
        self.priority = np.where(firm, Firm.WEIGHT, 1.0)[index]

        def margins(x: Any, u: Any, t: Any, w: Any) -> Any:
            values, variances = row_moments(problem, current(w), x, u, self.stage(t))
            pick, units = np.eye(len(values))[index], rows.units[index]
            slack = (pick @ values * sign - bounds[finite]) / units
            return jnp.minimum(slack, ABSENT), pick @ variances / units**2

        slack, variances = to_casadi(margins, *sizes)(*args)
        self.margins = ca.Function("margins", args, [slack])
        self.variances = ca.Function("variances", args, [variances])

        def errors(x: Any, reference: Any, t: Any) -> Any:
            weighed = square_root(problem.Q) @ problem.error(x, reference)
            return jnp.concatenate([weighed, problem.residuals(x, self.stage(t))])

        def final_errors(x: Any, end: Any) -> Any:
            end = end.reshape(n + 2, n)
            return end[2:] @ problem.error(x, end[0]) + end[1]

        self.errors = to_casadi(errors, n, n, self.stage_size)
        self.final_errors = to_casadi(final_errors, n, (n + 2) * n)
        self.stage_cost = to_casadi(
            lambda x, u, t: stage_cost(problem, x, u, self.stage(t)), *sizes[:3]
        )
        self.final_cost = to_casadi(lambda x, t: final_cost(problem, x, self.stage(t)), n, sizes[2])
        self.mean_at, self.margins_at = self.buffered(self.mean), self.buffered(self.margins)

    def numbers_of(self, episode: Episode, now: Present) -> np.ndarray:
        """w, after an episode's step."""
        return pack((_moving(self._learns and episode.state.belief.update), now.disturbance))

    def stage(self, t: Any) -> Stage:
        """From a row of `Situation.times`."""
        return unpack(t, self._nominal)

    @functools.cached_property
    def gain(self) -> np.ndarray:
        """K of the fixed feedback under which a covariance is propagated."""
        at, t = self.regulator.at, pack(self._nominal)
        noise = self.cov(at.state, at.input, t, self.first_numbers).full()
        return ancillary_gain(self.regulator, np.nan_to_num(noise))

    def buffered(self, function: ca.Function) -> "Buffered":
        return Buffered(compiler.compiled(function)[0] if self.compiled else function)

    def nearest(self, margins: np.ndarray) -> np.ndarray:
        """From margins at each step to the least of each constrained value's, in its own units."""
        least = np.full((len(margins), len(self._units)), np.inf)
        np.minimum.at(least.T, self._index, np.where(self.applies, margins, np.inf).T)
        return np.where(least > ABSENT / 2, np.inf, least * self._units)


class Plan(NamedTuple):
    states: np.ndarray  # (horizon + 1, n)
    inputs: np.ndarray  # (horizon, m)

    def shifted(self) -> "Plan":
        return Plan(*(np.concatenate((a[1:], a[-1:])) for a in self))


class Units(NamedTuple):
    """In which one solve measures its cost, variables and margins."""

    cost: float
    move: np.ndarray  # (n + m,)
    margins: np.ndarray  # (horizon + 1, rows)
    room: np.ndarray  # (horizon + 1, rows): the guess's margins, less their spread
    peak: float  # the episode's largest unit of cost
    typical_move: np.ndarray  # `move` and `margins` at that cost, of which the back-off is a share
    typical_margins: np.ndarray
    reach: np.ndarray  # (n + m,), the most that `move` can be


class Situation(NamedTuple):
    """What changes from one solve to the next."""

    state: np.ndarray
    references: np.ndarray  # (horizon + 1, n)
    trims: np.ndarray  # (horizon, m)
    end: np.ndarray  # (n + 2, n): the terminal cost is ½ |end[2:] (x - end[0]) + end[1]|²
    times: np.ndarray  # (horizon + 1, ·), each Stage, packed
    numbers: np.ndarray
    spread: np.ndarray  # (horizon + 1, rows): what each margin needs for the noise
    needed: np.ndarray  # (horizon + 1, rows): what each margin must reach
    lower: np.ndarray  # (horizon, m)
    upper: np.ndarray
    units: Units


class Solution(NamedTuple):
    plan: Plan
    slack: float  # the largest shortfall, in `Units.margins`
    solved: bool
    status: str
    iterations: int
    cost: float = np.inf  # with the slacks' penalty, where the solver converges


class Buffered:
    """A CasADi function called on preallocated arrays, which saves converting each argument.

    Arguments and results are in row-major order: one row for each of CasADi's columns.
    """

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._function = function
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for arrays, bind in (
            (self._inputs, self._buffer.set_arg),
            (self._outputs, self._buffer.set_res),
        ):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, memoryview(array))  # type: ignore[arg-type]

    def __call__(self, *args: Any) -> list[np.ndarray]:
        for array, arg in zip(self._inputs, args, strict=False):
            array[:] = np.ravel(arg)
        self._evaluate()
        return [array.copy() for array in self._outputs]

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()
