"""Setting up the tuner of the safety filter."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled
from foresee_agent.config.schema import vector
from foresee_agent.config.settings import FilterSettings
from foresee_agent.core.controller import State
from foresee_agent.core.report import Summary
from foresee_agent.core.setups import plans
from foresee_agent.core.setups.base import Models, Setup, to_solve
from foresee_agent.models.learned import LearnedModel, hidden_states
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.merging import merged
from foresee_agent.problem.problem import Problem, without_soft
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.targets.terminal import Targets
from foresee_agent.tuning.budget import Budget
from foresee_agent.tuning.filtering.between import between
from foresee_agent.tuning.filtering.length import grid_for
from foresee_agent.tuning.filtering.model_error import WithError
from foresee_agent.tuning.filtering.operating_point import (
    OperatingPoint,
    inverse_squares,
    operating_point,
)
from foresee_agent.tuning.filtering.options import OPTIONS
from foresee_agent.tuning.filtering.system import FilterSystem
from foresee_agent.tuning.filtering.terminal import terminal
from foresee_agent.tuning.filtering.tightening import Tightening, has_equality
from foresee_agent.tuning.filtering.tuner import Filtering
from foresee_agent.tuning.grid import Grid


class FilterSetup(Setup):
    def __init__(self, models: Models, settings: FilterSettings, rule: Rule) -> None:
        s, problem = settings, models.problem
        self._scale = s.correction_scale and vector(
            s.correction_scale, problem.m, "correction_scale"
        )
        problem = without_soft(problem).replace(
            input_change_weight=None, residual=None, stage_cost=None, final_cost=None
        )
        super().__init__(models, s, to_solve(merged(problem), s), rule)
        self.widens = isinstance(models.model, LearnedModel)
        self.unweighted, lifted = np.zeros(0, int), self.lift.problem
        rests = [f"rest of state {i}" for i in range(lifted.n)]
        self.margin_names = plans.names(problem, self.lift) + rests

    @property
    def horizon(self) -> int:
        """The steps of a plan."""
        return self._grid.steps

    @property
    def model_error(self) -> np.ndarray:
        return np.array(OPTIONS.tolerated * self.tuner.system.tightening.model_error)

    @property
    def budget(self) -> Budget | None:
        problem = self.lift.problem
        return Budget.of(problem, self.settings, between(problem, self._point)[1])

    def plan_summary(self, state: State, xp: Any) -> Summary:
        """With a row for each step. Inside a block, the covariance is that at its end."""
        system, plan, drift = self.tuner.system, state.warm_start.plan, xp.abs(state.findings.drift)
        grid, r = system.grid, system.promised.sum()
        stage = xp.repeat(np.arange(grid.stages), grid.lengths)[grid.live_steps(plan.phase, xp)]
        schedule = jax.tree.map(lambda a: a[stage], plan.schedule._replace(gains=plan.feedback))
        summary = self._summariser(state.findings, schedule, xp)
        margins, of_inputs = summary.margins[:, :r], summary.margins[:, -system.m :]
        # The terminal set is listed only where it alone is missed.
        missed = (
            (drift > 1) & ~(margins < 0).any() & (np.arange(grid.steps + 1) == grid.steps)[:, None]
        )
        margins = xp.hstack([margins, xp.where(missed, 1 - drift, np.inf), of_inputs])
        return summary._replace(
            margins=margins, cov=xp.vstack([summary.cov[:1], summary.cov[stage + 1]])
        )

    def _summarised(self, state: State) -> State:
        return super()._summarised(state)._replace(warm_start=state.warm_start)

    @functools.cached_property
    def _summariser(self) -> plans.Summariser:
        return plans.Summariser(self.tuner.system, self.lift.user_problem.n)

    def trial_action(self, step: int) -> np.ndarray:
        """An action for a trial: a push on all inputs together, which turns round every 20 steps."""
        point = self._point
        return point.at.z[-len(point.span) :] + point.span / 4 * np.cos(np.pi * step / 20)

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        """They only serve the estimator, and the input that an episode starts from."""
        problem, at = self.lift.problem, self._point.at
        (x, u), flat = np.split(at.z, [problem.n]), np.zeros((problem.n, problem.n))
        trim = u if problem.input_reference is None else np.atleast_2d(problem.input_reference)[0]
        row = trim, x, u, x + at.drift, at.dynamics, 0 * np.outer(u, x), flat, flat[0], flat
        return TargetSchedule(Targets(*(np.nan_to_num(part)[None] for part in row)), self.horizon)

    @functools.cached_property
    def _point(self) -> OperatingPoint:
        lift, models = self.lift, self.models
        prior = lift.problem.dynamics if hidden_states(models.model) else lift.model(models.prior)
        return operating_point(lift.problem, prior, lift.model(models.model))

    @functools.cached_property
    def _grid(self) -> Grid:
        s, problem, point = self.settings, self.lift.problem, self._point
        least, fixed = max(s.steps, s.braking_steps or 0), s.braking_steps is not None
        chosen = grid_for(problem, point, least, fixed, has_equality(problem, point), s.stride)
        if not point.stops:
            warnings.warn(
                "found no state that the model can hold inside the constraints, so the safety "
                f"filter only looks {chosen.steps} steps ahead; give the problem a reference near one",
                stacklevel=2,
            )
        return chosen

    @functools.cached_property
    def tuner(self) -> Filtering:
        s, point, problem = self.settings, self._point, self.lift.problem
        added, parents = between(problem, point)
        rows, span = np.r_[np.arange(len(point.sparsity)), parents], point.span
        tried = None if self.models.logged is None else self.models.logged[:, -problem.m :]
        tightening = Tightening.of(problem, point, rows, s.backoff, tried)
        noise = Compiled(_noise, (self.lift.model(self.models.model), problem), point.at.z.shape)
        movable = np.subtract(*problem.input_bounds) < 0
        model = WithError(self.models.model, tightening.model_error, problem.angles)
        system = FilterSystem(
            model=self.lift.model(model),
            rule=self.rule,
            terminal=terminal(point, self._grid, movable, np.nan_to_num(noise(point.at.z))),
            tightening=tightening,
            change_scale=np.sqrt(inverse_squares(point.change_per_step)),
            span=span,
            correction_scale=span
            if self._scale is None
            else self._scale * np.max(span / self._scale),
            dead_band=np.array(1.0 * point.dead_band),
            between=len(parents),
            grid=self._grid,
            **plans.fields(problem, s, added),
        )
        return Filtering(system)


def _noise(tree: tuple[Model, Problem], z: Array) -> Array:
    """The standard deviations of a step from z."""
    model, problem = tree
    return jnp.sqrt(model(z[: problem.n], z[problem.n :], 0.0).cov.diagonal())
