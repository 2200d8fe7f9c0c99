"""The stateful shell around the tuner: observations in, actions out."""

import copy
import time
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from foresee_agent.config.storage import PathLike
from foresee_agent.control import checkpoint
from foresee_agent.control.observations import APPLIED, read_applied, read_step
from foresee_agent.control.parametric_pilot import ParametricPilot
from foresee_agent.control.pilot import Moment, Pilot, Report
from foresee_agent.control.planned_pilot import PlannedPilot
from foresee_agent.control.settings import AgentSettings
from foresee_agent.errors import FormatError
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.practice import Training, practise
from foresee_agent.learning.transitions import is_log
from foresee_agent.policies import catalog
from foresee_agent.policies.base import Policy
from foresee_agent.prediction.rules import RULES, Rule, find_rule
from foresee_agent.problem.clock import Outlook
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.states import Observe, read_state, unbiased
from foresee_agent.tuning.planned.system import Design
from foresee_agent.tuning.setup import check_rule


class Agent:
    """Tunes a feedback policy online, under chance constraints on an EC-UT prediction.

    Args:
        problem: What to control.
        policy: A Policy, or the name of one.
        model: A JAX function (x, u) to (mean, cov), or a GaussianProcess, to use in place of the
            problem's prior.
        sigma_points: "ut", "genut", or a function from Moments to Points.
        observe: A function from an observation to the state, for `select_action` and `learn`.
        seed: Of the exploration in `learn`.
        **settings: The keys of `algo_config` that the config reference lists for the agent.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        policy: Policy | str | None = None,
        model: Any = None,
        sigma_points: Rule | str | None = None,
        seed: int = 0,
        observe: Observe | None = None,
        **settings: Any,
    ) -> None:
        for key, value in (("policy", policy), ("sigma_points", sigma_points)):
            settings[key] = value if isinstance(value, str) else None
        self._settings = AgentSettings.parse(settings)
        self._own_policy = None if isinstance(policy, str) else policy
        self._rule = (
            sigma_points if callable(sigma_points) else find_rule(self._settings.sigma_points)
        )
        self._pilot = self._pilot_for(Learner(problem, self._settings, model, seed, observe))
        self._outlook = Outlook.nominal(problem.constants)
        self._step = 0
        self._last_action: np.ndarray | None = None
        self._training: Training | None = None

    @property
    def problem(self) -> Problem:
        """Assign a new one to move the goal or a bound. At equal sizes nothing is recompiled."""
        return self._pilot.learner.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        before = self.problem.constants
        self._hand_over(self._pilot.learner.for_problem(problem))
        if not np.array_equal(before, problem.constants):  # type: ignore[arg-type]
            self._outlook = Outlook.nominal(problem.constants)

    @property
    def gp(self) -> Any:
        """The fitted GaussianProcess, if there is one."""
        return self._pilot.learner.gp

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._pilot.parameter_names

    @property
    def training(self) -> Training | None:
        """What happened in the last `learn`, if that explored an env."""
        return self._training

    def learn(self, source: Any) -> None:
        """Fit the GP to Transitions, or to a tuple (state, action, next_state).

        Given a Gymnasium env, the agent first flies its task there, with noise on its actions and
        under its chance constraints, for `train_samples` transitions.
        """
        learner, training = copy.copy(self._pilot.learner), None
        if not is_log(source) and learner.samples:
            training = practise(source, learner, self._settings.horizon, self._scout)
        learner.learn(source if training is None else training.transitions)
        self._hand_over(learner)
        self._training = training

    def reset(self) -> None:
        """Start an episode, and compile whatever is not yet."""
        pilot = self._pilot
        if pilot.learner.forget_episode():
            pilot.follow_model()
        self._step, self._last_action = 0, None
        self._outlook = Outlook.nominal(self.problem.constants)
        pilot.restart()
        pilot.prepare()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        """The physical action for an observed state. `report` then says what is expected of it.

        `info["current_step"]` indexes the reference; without it the agent counts its own steps.
        `info["constants"]` is their value from now on, or a forecast with a row for each step.
        """
        deadline = time.perf_counter() + (self._settings.deadline or np.inf)
        pilot, problem = self._pilot, self.problem
        x = unbiased(problem, read_state(obs, problem.n, pilot.learner.read))
        step = read_step(info, self._step)
        self._outlook = self._outlook.told(info, step)
        constants = self._outlook.ahead(step, self._settings.horizon)
        if self._last_action is not None and (applied := read_applied(info)) is not None:
            self._last_action = applied
            pilot.learner.amend(applied)
        if pilot.learner.observe(x, step):
            pilot.follow_model()
        action = pilot.act(Moment(x, step, self._last_action, constants, deadline))
        self._last_action, self._step = action, step + 1
        pilot.learner.acted(x, action, step, constants[0])
        return action.copy()

    @property
    def report(self) -> Report | None:
        """What the last `select_action` of this episode found."""
        return self._pilot.report()

    def save(self, path: PathLike) -> None:
        """Store the settings, the learned model and the episode so far."""
        arrays = self._pilot.learner.arrays() | self._pilot.arrays()
        if self.problem.k:
            arrays["constants"] = self._outlook.table[self._outlook.row(self._step) :]
        saved = self._settings, self._identity(), self._step, self._last_action, arrays
        checkpoint.write(path, checkpoint.Checkpoint(*saved))

    def load(self, path: PathLike) -> None:
        """Become the saved agent, whose problem and own policy or model this one must share."""
        saved, before = checkpoint.read(path), dict(vars(self))
        try:
            checkpoint.require_match(path, saved.identity, self._system())
            checkpoint.require_own_code(path, saved.settings, self._settings)
            self._settings = saved.settings
            if saved.identity["sigma_points"] != "custom":
                self._rule = find_rule(saved.settings.sigma_points)
            learner = self._pilot.learner.restored(saved.settings, saved.arrays, path)
            self._pilot = self._pilot_for(learner.for_problem(self.problem))
            checkpoint.require_match(path, saved.identity, self._identity())
            self._pilot.restore(saved.arrays, path)
            self._outlook = Outlook.nominal(self.problem.constants).told(saved.arrays, saved.step)
        except (ValueError, FormatError) as error:
            vars(self).update(before)
            named = isinstance(error, FormatError)
            raise FormatError(str(error) if named else f"{path}: {error}") from None
        self._step, self._last_action = saved.step, saved.last_action

    def __deepcopy__(self, memo: dict[int, Any]) -> "Agent":
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # which, unlike pickle, takes a problem's lambdas

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def _system(self) -> dict[str, Any]:
        """What a checkpoint must match before its settings are taken over."""
        problem = self.problem
        return {
            "states": problem.n,
            "inputs": problem.m,
            "dt": problem.dt,
            "prior": self._pilot.learner.fingerprint(),
            "policy": "named" if self._own_policy is None else "custom",
            "sigma_points": "named" if self._rule in RULES.values() else "custom",
        }

    def _identity(self) -> dict[str, Any]:
        return self._system() | {"parameters": list(self.parameter_names)}

    def _scout(self, learner: Learner) -> Callable[[np.ndarray, Any], np.ndarray]:
        scout = object.__new__(Agent)
        vars(scout).update(vars(self), _pilot=self._pilot_for(learner))

        def act(x: np.ndarray, applied: np.ndarray | None) -> np.ndarray:
            if applied is None:
                scout.reset()
            return scout.select_action(x, {APPLIED: applied})

        return act

    def _hand_over(self, learner: Learner) -> None:
        pilot = self._pilot_for(learner)
        pilot.take_over(self._pilot)
        self._pilot = pilot

    def _pilot_for(self, learner: Learner) -> Pilot:
        """The policy is checked against the problem now, so that a mistake shows before long work."""
        s, own = self._settings, self._own_policy
        check_rule(self._rule, learner.problem.n)
        if own is not None:
            return ParametricPilot(learner, s, self._rule, lambda *_, **__: own)
        # These keys only have a meaning for a policy with parameters of its own.
        foreign = s.policy_config.keys() - Design.model_fields.keys()
        parametric = s.update != "sqp" or s.knots is not None or bool(foreign)
        factory = catalog.find(s.policy, learner.problem, s.policy_config, parametric)
        if factory is None:
            return PlannedPilot(learner, s, self._rule)
        return ParametricPilot(learner, s, self._rule, factory)
