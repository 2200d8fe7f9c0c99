"""A controller set up for one problem and one fit, which any number of episodes can share."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.backends.packed import Layout, example_of, pack, unpack
from foresee_agent.core import stall
from foresee_agent.core.controller import Controller, Estimates, Inputs, State
from foresee_agent.core.report import Summary, of_true_state
from foresee_agent.core.stepper import Stepper
from foresee_agent.errors import ConfigError
from foresee_agent.estimation import mismatch
from foresee_agent.estimation.advice import advice
from foresee_agent.estimation.belief import Belief
from foresee_agent.estimation.building import Options, estimator_for, filters
from foresee_agent.estimation.online import OnlineLearning
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.models.learned import hidden_states
from foresee_agent.models.prior import PriorModel
from foresee_agent.prediction.rules import RULES, Rule, within_domain
from foresee_agent.problem.costs import has_goal
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.problem import Problem, without_soft
from foresee_agent.problem.rows import aimed
from foresee_agent.problem.states import unbiased
from foresee_agent.targets.schedule import TargetSchedule
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.table import compute_targets, depends_on, unweighted, without_goal
from foresee_agent.tuning.budget import Budget
from foresee_agent.tuning.chance import step_beta
from foresee_agent.tuning.tuner import Tuner

FLAGGED = frozenset({"mismatch", "deviation"})  # the warnings that a State has flags for
WARNINGS = FLAGGED | {"stall"}


class Models(NamedTuple):
    """What a controller is built on, whether it was fitted or not."""

    problem: Problem
    model: Model  # as each episode begins
    prior: PriorModel
    online: OnlineLearning | None
    logged: np.ndarray | None  # (N, n + m), what it was fitted to; one array for each fit


def to_solve(problem: Problem, settings: Any) -> Problem:
    """With the input bounds that keep noisy inputs within their limits."""
    return aimed(problem, step_beta(problem, settings), settings.backoff)


class Setup:
    """Building one checks its settings, and compiles little. This one has no tuner."""

    parameter_names: tuple[str, ...] = ()
    margin_names: list[str]
    warned: frozenset[str] = frozenset()  # which of the WARNINGS it has given
    stall_period = 0  # as in `stall.period`; 0 if nothing is looked for
    widens = False  # as in the estimator's Uses
    _placed: tuple[bytes, Controller, Stepper] | None = None

    def __init__(
        self,
        models: Models,
        settings: Any,
        problem: Problem,
        rule: Rule = RULES["ut"],
        change_weight: Any = 0.0,
    ) -> None:
        """`problem` is that of the `models`, as it is to be solved."""
        self.models, self.settings, self.rule = (
            models,
            settings,
            within_domain(rule, problem.domain),
        )
        self._filters = filters(problem, settings.estimator)
        needed = self._filters or problem.delay > 0
        self.lift = Lift(problem, change_weight, hidden_states(models.model), needed)
        self.deadline = getattr(settings, "deadline", None) or np.inf
        # Read once, since an Equinox module's attributes are slow.
        self.sizes = (problem.p, problem.k, problem.delay)
        self.gaps = problem.measurement is not None
        self.info_keys = (
            "current_step",
            "reference",
            "applied_action",
            *["constants"] * bool(problem.k),
        )
        self.previews = (
            Preview.nominal(problem.constants, self._filters and problem.estimated),
            Preview(np.zeros((0, problem.n))),
        )

    @property
    def horizon(self) -> int:
        """In steps."""
        return self.settings.steps

    @property
    def tuner(self) -> Tuner[Any, Any, Any] | None:
        return None

    @property
    def model_error(self) -> np.ndarray | None:
        """As in the estimator's Options."""
        return None

    @property
    def budget(self) -> Budget | None:
        """Without one, a risk for the episode is split evenly."""
        return None

    def require_prepare(self) -> None:
        if not self.controller.follows:
            raise ConfigError("prepare needs the 'planned' policy", "policy")

    def plan_summary(self, state: State, xp: Any) -> Summary:
        """Of the tuner's findings."""
        raise NotImplementedError

    def planned_inputs(self, findings: Any) -> np.ndarray:
        """(steps, m), along the predicted mean."""
        raise NotImplementedError

    def summary(self, state: State, xp: Any = np) -> Summary:
        """Of the step that led to `state`."""
        s, left = self.settings, None
        if state.account is not None and (budget := self.controller.budget) is not None:
            left = xp.maximum(budget.total - state.account.spent, 0.0)
        elif s.episode_risk is not None:
            left = s.episode_risk * (-state.step % s.episode_steps) / s.episode_steps
        summary = of_true_state(
            self.plan_summary(state, xp), self.models.problem, state.estimates, xp
        )
        return Summary._make([*summary[:-2], state.belief.mismatch.raised > 0, left])

    def warn(self, packed: np.ndarray, stacklevel: int) -> None:
        """Of what the first two flags of a packed State say, once each."""
        if packed[0] and "mismatch" not in self.warned:
            self.warned |= {"mismatch"}
            warnings.warn(mismatch.WARNING, stacklevel=stacklevel + 1)
        if packed[1] and "deviation" not in self.warned:
            self.warned |= {"deviation"}
            filters, delay = unpack(packed, self.blank[0]).belief.filters, self.sizes[2]
            message = advice(self.controller.estimator.bank, filters, delay)
            warnings.warn(message, stacklevel=stacklevel + 1)

    def warn_of_stall(self, stacklevel: int) -> None:
        self.warned |= {"stall"}
        warnings.warn(
            stall.warning(self.horizon, self.models.problem.dt), stacklevel=stacklevel + 1
        )

    def targets(self, origin: np.ndarray) -> TargetSchedule:
        """`origin` stands in for the goal's unweighted entries."""
        if not has_goal(self.lift.user_problem):
            return TargetSchedule(without_goal(self._solver, origin), self.horizon)
        table, model = compute_targets(self._solver, origin), self.lift.model(self.models.model)
        return TargetSchedule.of(self._solver.problem, model, self._solver, table, self.horizon)

    @functools.cached_property
    def controller(self) -> Controller:
        return self._controller(self.lift.problem.reference[0])

    def _controller(self, origin: np.ndarray) -> Controller:
        targets, model, s = self.targets(origin), self.models.model, self.settings
        adapts = s.adaptation == "auto"
        error = self.model_error if adapts else None
        options = Options(self._filters, adapts, self.models.online, self.widens, error)
        z, F = np.r_[targets.table.centre[0], targets.table.input[0]], targets.table.dynamics[0]
        estimator = estimator_for(
            self.lift.user_problem, model, self.rule, options, self._solver, z, F
        )
        return Controller(self.lift, model, estimator, targets, self.budget, self.tuner)

    @functools.cached_property
    def blank(self) -> tuple[State, Inputs]:
        return self.controller.init(), self.controller.no_inputs()

    @functools.cached_property
    def packed_blank(self) -> np.ndarray:
        return pack(self.blank[0])

    @functools.cached_property
    def untold(self) -> np.ndarray:
        """The packed Inputs after the step's number, for a caller that says no more."""
        return pack(self.blank[1][2:])

    @functools.cached_property
    def layouts(self) -> tuple[Layout, Layout]:
        """Of what `summary` reads of a packed State, and of a step's outcome."""
        return Layout(self.blank[0], self._summarised), Layout(self.outcome)

    def _summarised(self, state: State) -> State:
        belief = Belief._make([state.belief.mismatch, *[None] * (len(state.belief) - 1)])
        return state._replace(belief=belief, targets=None, warm_start=None)

    @functools.cached_property
    def plan_start(self) -> int:
        return self.blank[0].plan_start

    @functools.cached_property
    def outcome(self) -> tuple[Any, Estimates | None]:
        """Examples of a step's findings and estimates."""
        c = self.controller
        if c.tuner is None:
            state = example_of(c.estimate, *self.blank)
            return state.present, state.estimates
        if self.lift.feedback is None:
            return c.tuner.blank()[1], None
        steps, s = self.lift.user_problem.delay + 1, c.estimator.size
        path = Gaussian(np.zeros((steps, s)), np.zeros((steps, s, s)))
        return c.tuner.blank()[1], Estimates._make([path, np.zeros((self.horizon + 1, s, s))])

    @functools.cached_property
    def program(self) -> Stepper:
        return self.stepper(self.controller, timed=self.deadline < np.inf)

    def stepper(self, c: Controller, timed: bool = False) -> Stepper:
        backend: Any = getattr(self.settings, "backend", "auto")
        results = self.blank[0], self.blank[0].action, self.outcome
        return Stepper(c, results, backend, self.tuner is not None, timed)

    def origin(self, observation: np.ndarray) -> np.ndarray:
        """The lifted state at which an episode is taken to begin."""
        problem = self.lift.user_problem
        x = problem.first_state if self.gaps else unbiased(problem, observation)
        return np.concatenate([x, np.zeros(self.lift.parts.size - len(x))])

    def placed(self, origin: np.ndarray) -> tuple[Controller, Stepper]:
        """The controller and its program for an episode that begins at `origin`."""
        key = origin[self.unweighted].tobytes()
        if self._placed is None or self._placed[0] != key:
            c = self.controller_from(origin)
            self._placed = key, c, self.program if c is self.controller else self.program.on(c)
        return self._placed[1:]

    def shorten(self, origin: np.ndarray) -> None:
        """From now on, `placed` gives `shortened` targets for that origin."""
        c = self.controller_from(origin)
        c = dataclasses.replace(c, targets=c.targets.shortened())
        self._placed = origin[self.unweighted].tobytes(), c, self.stepper(c)

    def controller_from(self, origin: np.ndarray) -> Controller:
        if (origin == self.lift.problem.reference[0])[self.unweighted].all():
            return self.controller
        if not has_goal(self.lift.user_problem):  # the estimator too is sized at the origin
            return self._controller(origin)
        # A long reference takes a second to solve, which would fall in an episode's first step.
        if self.suits(self.controller.targets, origin):
            return self.controller
        return dataclasses.replace(self.controller, targets=self.targets(origin))

    def suits(self, targets: TargetSchedule, origin: np.ndarray) -> bool:
        """Whether the steady state that is found from `origin` is that of `targets`."""
        scales = targets.scales
        return scales is not None and not depends_on(self._solver, targets.table, origin, scales)

    @functools.cached_property
    def unweighted(self) -> np.ndarray:
        """The entries of an origin that the targets depend on."""
        return np.flatnonzero(unweighted(self.lift.problem))

    @functools.cached_property
    def _solver(self) -> SteadyStateSolver:
        return SteadyStateSolver(
            without_soft(self.lift.problem), self.lift.model(self.models.model)
        )
