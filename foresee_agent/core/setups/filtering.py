"""Setting up the tuner of the safety filter."""

import dataclasses
import functools
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.api import stored
from foresee_agent.backends.compiled import Compiled
from foresee_agent.config.schema import vector
from foresee_agent.config.settings import FilterSettings
from foresee_agent.core.controller import Now, Tuner
from foresee_agent.core.report import Report
from foresee_agent.core.setups import plans
from foresee_agent.core.setups.base import Setup
from foresee_agent.learning.learner import Learner
from foresee_agent.policies import planned
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import Problem, without_soft
from foresee_agent.problem.rows import aimed
from foresee_agent.problem.worst import row_names
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.targets.terminal import Targets
from foresee_agent.tuning.budget import Budget
from foresee_agent.tuning.chance import even_risk, step_beta
from foresee_agent.tuning.filtering import step
from foresee_agent.tuning.filtering.between import between
from foresee_agent.tuning.filtering.length import Grid, grid
from foresee_agent.tuning.filtering.model_error import WithError
from foresee_agent.tuning.filtering.operating_point import (
    OperatingPoint,
    inverse_squares,
    operating_point,
)
from foresee_agent.tuning.filtering.system import FilterSystem
from foresee_agent.tuning.filtering.terminal import terminal
from foresee_agent.tuning.filtering.tightening import Tightening, has_equality
from foresee_agent.tuning.result import Status


class Filtering(Tuner):
    code: ClassVar[Any] = step

    def posed(self, lift: Lift, model: Model, now: Now) -> tuple[FilterSystem, step.Request]:
        uncertain = WithError(
            model, self.data.tightening.model_error, None, lift.user_problem.angles
        )
        system = dataclasses.replace(
            self.data, model=lift.model(uncertain), beta=now.beta_or(self.data)
        )
        return system, step.Request(
            now.state, now.step, now.constants, now.request, now.last_action
        )


class FilterSetup(Setup):
    keys = stored.FILTER

    def __init__(self, learner: Learner, settings: FilterSettings, rule: Rule) -> None:
        s, problem = settings, learner.problem
        self._scale = s.correction_scale and vector(
            s.correction_scale, problem.m, "correction_scale"
        )
        problem = without_soft(problem).replace(
            input_change_weight=None, residual=None, stage_cost=None, final_cost=None
        )
        super().__init__(learner, s, aimed(problem, step_beta(problem, s), s.backoff), rule)
        self._free = np.zeros(0, int)

    @property
    def horizon(self) -> int:
        """The steps of a plan."""
        return self._grid.steps

    @property
    def budget(self) -> Budget | None:
        problem = self.lift.problem
        return Budget.of(problem, self.settings, between(problem, self._point)[1])

    @property
    def memory(self) -> step.WarmStart:
        return step.WarmStart.blank(self.tuner.data)

    @functools.cached_property
    def findings(self) -> step.Findings:
        return step.Findings.blank(self.tuner.data)

    def report(self, findings: step.Findings, memory: step.WarmStart) -> Report:
        """With a row for each step. Inside a block, the covariance is that at its end."""
        system, n, found = (
            self.tuner.data,
            self.lift.user_problem.n,
            jax.tree.map(np.asarray, findings),
        )
        names, lengths = row_names(self.lift.problem.constraints), system.grid.lengths
        lengths[system.grid.singles] -= int(memory.plan.phase)
        lengths[-1] += int(memory.plan.phase)
        stage = np.repeat(np.arange(len(lengths)), lengths)
        rows = plans.margins(system, found.margins)[:, system.promised]
        # The terminal set is listed only where it alone is missed.
        rest = np.full((len(rows), system.n + system.m), np.inf)
        missed = (np.abs(found.drift) > 1) & ~(rows < 0).any()
        rest[-1, : system.n] = np.where(missed, 1 - np.abs(found.drift), np.inf)
        schedule = memory.plan.schedule._replace(gains=memory.plan.feedback)
        return Report(
            list(Status)[found.status(np)],
            int(found.iterations),
            planned.parameters(jax.tree.map(lambda a: a[stage], schedule), n),
            np.hstack([rows, rest]),
            found.mean[:, :n],
            found.cov[np.r_[0, stage + 1], :n, :n],
            float(found.cost),
            np.inf,
        ).named(names + [f"rest of state {i}" for i in range(system.n)])

    def swing(self, step: int) -> np.ndarray:
        """An action for a trial: a push on all inputs together, which turns round every 20 steps."""
        found = self._point
        return found.at.z[-len(found.span) :] + found.span / 4 * np.cos(np.pi * step / 20)

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        """They only serve the estimator, and the input that an episode starts from."""
        problem, at = self.lift.problem, self._point.at
        (x, u), flat = np.split(at.z, [problem.n]), np.zeros((problem.n, problem.n))
        trim = u if problem.input_reference is None else np.atleast_2d(problem.input_reference)[0]
        row = trim, x, u, x + at.drift, at.dynamics, 0 * np.outer(u, x), flat, flat[0], flat
        return TargetSchedule(Targets(*(np.nan_to_num(part)[None] for part in row)), self.horizon)

    @functools.cached_property
    def _point(self) -> OperatingPoint:
        lift, learner = self.lift, self.learner
        prior = lift.problem.dynamics if learner.memory else lift.model(learner.prior_model)
        return operating_point(lift.problem, prior, lift.model(learner.model))

    @functools.cached_property
    def _grid(self) -> Grid:
        s, problem, found = self.settings, self.lift.problem, self._point
        least, fixed = max(s.horizon, s.braking_steps or 0), s.braking_steps is not None
        chosen = grid(problem, found, least, fixed, has_equality(problem, found))
        if not found.stops:
            warnings.warn(
                "found no state that the model can hold inside the constraints, so the safety "
                f"filter only looks {chosen.steps} steps ahead; give the problem a reference near one",
                stacklevel=2,
            )
        return chosen

    @functools.cached_property
    def tuner(self) -> Filtering:
        s, found, problem = self.settings, self._point, self.lift.problem
        (added, parents), even = between(problem, found), even_risk(problem, s)
        rows, span = np.r_[np.arange(len(found.sparsity)), parents], found.span
        gp = self.learner.gp
        tried = gp.inputs[:, -problem.m :] if gp is not None and len(gp.inputs) else None
        tightening = Tightening.of(problem, found, rows, s.backoff, tried)
        noise = Compiled(_noise, (self.lift.model(self.learner.model), problem), found.at.z.shape)
        movable = np.subtract(*problem.input_bounds) < 0
        problem = problem.replace(constraints=[*problem.constraints, *added])
        model = WithError(self.learner.model, tightening.model_error, None, problem.angles)
        system = FilterSystem(
            model=self.lift.model(model),
            rule=self.rule,
            terminal=terminal(found, self._grid, movable, np.nan_to_num(noise(found.at.z))),
            tightening=tightening,
            change_scale=np.sqrt(inverse_squares(found.change_per_step)),
            span=span,
            correction_scale=span
            if self._scale is None
            else self._scale * np.max(span / self._scale),
            dead_band=np.array(1.0 * found.dead_band),
            calibrates=gp is not None,
            between=len(parents),
            grid=self._grid,
            **plans.fields(problem, s, even),
        )
        return Filtering(system)


def _noise(tree: tuple[Model, Problem], z: Array) -> Array:
    """The standard deviations of a step from z."""
    model, problem = tree
    return jnp.sqrt(model(z[: problem.n], z[problem.n :], 0.0).cov.diagonal())
