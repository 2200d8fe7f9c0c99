"""A controller set up for one problem and one fit, which any number of episodes can share."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np

from foresee_agent.backends.precision import float64
from foresee_agent.core import controller as step
from foresee_agent.core.controller import Controller, Inputs, Seen, State, Tuner
from foresee_agent.core.report import Report
from foresee_agent.core.stepper import Stepper
from foresee_agent.estimation.building import estimator_for, filters, is_needed
from foresee_agent.estimation.mismatch import Monitor
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.learning.learner import Learner
from foresee_agent.prediction.rules import RULES, Rule
from foresee_agent.problem.costs import has_goal
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.problem import Problem, without_soft
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.table import compute_targets, depends_on, unweighted, without_goal
from foresee_agent.tuning.budget import Budget


class Setup:
    """Building one checks its settings, and compiles little. This one has no tuner: its findings are
    what a tuner is given, for a solver outside the step."""

    keys: ClassVar[dict[str, str]] = {}  # under which its memory is stored
    parameter_names: tuple[str, ...] = ()
    _placed: tuple[bytes, Controller, Stepper] | None = None

    def __init__(
        self,
        learner: Learner,
        settings: Any,
        problem: Problem,
        rule: Rule = RULES["ut"],
        change_weight: Any = 0.0,
    ) -> None:
        """`problem` is the learner's, as it is to be solved."""
        self.learner, self.settings, self.rule = learner, settings, rule
        self.lift = Lift(
            problem, change_weight, learner.memory, is_needed(problem, settings.estimator)
        )

    @property
    def horizon(self) -> int:
        return self.settings.horizon

    @property
    def tuner(self) -> Tuner:
        return Tuner()

    @property
    def budget(self) -> Budget | None:
        """Without one, a risk for the episode is split evenly."""
        return None

    @property
    def memory(self) -> Any:
        """The tuner's, before an episode."""
        return None

    @functools.cached_property
    def findings(self) -> Any:
        """An example of the tuner's."""
        with float64():
            found = jax.eval_shape(
                lambda *given: step.begin(self.controller, *given)[2], *self.blank
            )
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), found)

    @functools.cached_property
    def seen(self) -> Seen:
        """An example of the estimator's findings."""
        if (estimator := self.controller.estimator) is None:
            return Seen(None, None)
        steps, s = self.lift.user_problem.delay + 1, estimator.size
        path = Gaussian(np.zeros((steps, s)), np.zeros((steps, s, s)))
        return Seen(path, np.zeros((self.horizon + 1, self.lift.problem.k)))

    def report(self, findings: Any, memory: Any) -> Report | None:
        return None

    def required(self) -> dict[str, tuple[int, ...]]:
        """The shapes that a checkpoint's memory must have."""
        return {}

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        """`origin` stands in for the goal's unweighted entries."""
        if not has_goal(self.lift.user_problem):
            return TargetSchedule(without_goal(self._solver, origin), self.horizon)
        table, model = compute_targets(self._solver, origin), self.lift.model(self.learner.model)
        return TargetSchedule.of(self._solver.problem, model, self._solver, table, self.horizon)

    @functools.cached_property
    def controller(self) -> Controller:
        return self._controller(self.lift.problem.reference[0])

    def _controller(self, origin: np.ndarray) -> Controller:
        targets, learner = self.targets(origin), self.learner
        own, size, table = self.lift.user_problem, self.lift.problem.n, targets.table
        z = np.r_[table.centre[0, : self.lift.parts.modelled], table.input[0]]
        F = table.dynamics[0, : own.n][:, np.r_[: own.n, size : size + own.m]]
        estimator = estimator_for(own, learner.model, self.settings.estimator, self.rule, z, F)
        raw = not filters(own, self.settings.estimator)
        monitor = Monitor.of(own, sensor=own.measurement is None and not (raw and learner.memory))
        parts = estimator, learner.online, monitor, targets, self.budget, self.tuner
        return Controller(self.lift, learner.model, *parts)

    @functools.cached_property
    def blank(self) -> tuple[State, Inputs]:
        return self.controller.blank(self.memory)

    @functools.cached_property
    def program(self) -> Stepper:
        s, results = (
            self.settings,
            (self.blank[0], np.zeros(self.lift.user_problem.m), (self.findings, self.seen)),
        )
        timed = getattr(s, "deadline", None) is not None and self.tuner.code is not None
        return Stepper(self.controller, self.blank, results, getattr(s, "backend", "auto"), timed)

    def placed(self, origin: np.ndarray) -> tuple[Controller, Stepper]:
        """The controller and its program for an episode that begins at the lifted state `origin`."""
        key = origin[self._free].tobytes()
        if key == self.lift.problem.reference[0, self._free].tobytes():
            return self.controller, self.program
        if self._placed is None or self._placed[0] != key:
            controller = self._controller_from(origin)
            same = controller is self.controller
            self._placed = key, controller, self.program if same else self.program.on(controller)
        return self._placed[1:]

    def _controller_from(self, origin: np.ndarray) -> Controller:
        if not has_goal(self.lift.user_problem):  # the estimator too is sized at the origin
            return self._controller(origin)
        old = self.controller.targets
        # A long reference takes a second to solve, which would fall in an episode's first step.
        if old.scales is not None and not depends_on(self._solver, old.table, origin, old.scales):
            return self.controller
        return dataclasses.replace(self.controller, targets=self.targets(origin))

    @functools.cached_property
    def _free(self) -> np.ndarray:
        """The entries of an origin that the targets depend on."""
        return np.flatnonzero(unweighted(self.lift.problem))

    @functools.cached_property
    def _solver(self) -> SteadyStateSolver:
        return SteadyStateSolver(
            without_soft(self.lift.problem), self.lift.model(self.learner.model)
        )
