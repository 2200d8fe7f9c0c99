"""The stateful shell around the tuner: observations in, actions out."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config.storage import PathLike
from foresee_agent.control import checkpoint
from foresee_agent.control.observations import read_applied, read_step
from foresee_agent.control.settings import AgentSettings
from foresee_agent.errors import ConfigError, FormatError
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.regulator import Regulator
from foresee_agent.policies import catalog
from foresee_agent.policies.base import Policy
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.prediction.rules import RULES, Rule, find_rule
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.rows import aimed
from foresee_agent.problem.states import read_state, unbiased
from foresee_agent.tuning.chance import beta
from foresee_agent.tuning.programs import Programs, Slopes
from foresee_agent.tuning.result import Budget, Status, Tuned, conclude
from foresee_agent.tuning.setup import check_policy, check_rule, close_loop
from foresee_agent.tuning.sqp import Sqp


class Report(NamedTuple):
    """What the agent expected when it last acted."""

    status: Status
    iterations: int
    parameters: np.ndarray  # named by Agent.parameter_names
    margins: np.ndarray  # (horizon + 1, constrained values); safe at >= 0, inf where none applies
    mean: np.ndarray  # (horizon + 1, n)
    cov: np.ndarray  # (horizon + 1, n, n)
    cost: float
    policy_margin: float  # the least of the policy's own, for this action; inf if it has none


class Agent:
    """Tunes a feedback policy online, under chance constraints on an EC-UT prediction.

    Args:
        problem: What to control.
        policy: A Policy, or the name of one.
        model: A JAX function (x, u) to (mean, cov), or a GaussianProcess, to use in place of the
            problem's prior.
        sigma_points: "ut", "genut", or a function from Moments to Points.
        seed: Of the exploration in `learn`.
        **settings: The keys of `algo_config` that the config reference lists for the agent.
    """

    _step: int
    _z: np.ndarray | None  # the parameters, in the tuner's coordinates
    _last_action: np.ndarray | None
    _slopes: Slopes | None
    _tuned: tuple[Programs, Tuned] | None

    def __init__(
        self,
        problem: Problem,
        *,
        policy: Policy | str | None = None,
        model: Any = None,
        sigma_points: Rule | str | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        for key, value in (("policy", policy), ("sigma_points", sigma_points)):
            settings[key] = value if isinstance(value, str) else None
        self._settings = AgentSettings.parse(settings)
        self._own_policy = None if isinstance(policy, str) else policy
        self._rule = (
            sigma_points if callable(sigma_points) else find_rule(self._settings.sigma_points)
        )
        self._learner = Learner(problem, self._settings, model, seed)
        self._programs: Programs | None = None
        self._adopt(problem)
        self._start_episode()

    @property
    def problem(self) -> Problem:
        """Assign a new one to move the goal or a bound. At equal sizes nothing is recompiled."""
        return self._learner.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._adopt(problem)

    @property
    def gp(self) -> Any:
        """The fitted GaussianProcess, if there is one."""
        return self._learner.gp

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._compiled().loop.policy.parameters.names

    def learn(self, source: Any) -> None:
        """Fit the GP to Transitions, or to `train_samples` of them collected from a Gymnasium env."""
        self._learner.learn(source)
        self._programs = self._slopes = None

    def reset(self) -> None:
        """Start an episode from the nominal parameters, and compile whatever is not yet."""
        if self._learner.forget_episode():
            self._programs = None
        self._start_episode()
        self._compiled()

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        """The physical action for an observed state. `report` then says what is expected of it.

        `info["current_step"]` indexes the reference; without it the agent counts its own steps.
        """
        began, settings, problem = time.perf_counter(), self._settings, self.problem
        x, step = unbiased(problem, read_state(obs, problem.n)), read_step(info, self._step)
        programs = self._compiled()
        if self._last_action is not None and (applied := read_applied(info)) is not None:
            self._last_action = applied
            self._learner.amend(applied)
        if self._learner.observe(x, step):
            programs = self._programs = programs.with_model(self._learner.model)

        last, z = self._last_action, self._z
        first = last is None
        if z is None or len(z) != programs.size:
            z = np.zeros(programs.size)
        elif programs.shift is not None:
            z = programs.shift @ z
        present = np.concatenate(
            (x, programs.loop.trim if last is None else last, (step, not first))
        )
        deadline = began + (settings.deadline or np.inf)
        budget = Budget(
            settings.first_iterations if first else settings.iterations, first, deadline
        )
        tuned = self._tune(programs, z, present, budget, step)

        action, failed = tuned.outcome.inputs[0], tuned.status is Status.MODEL_FAILED
        if failed and not np.isfinite(action).all():
            action = present[problem.n : -2]
        lower, upper = programs.loop.problem.input_bounds
        action = np.minimum(np.maximum(action, lower), upper)
        self._z, self._last_action, self._step = tuned.outcome.z, action, step + 1
        self._tuned = programs, tuned
        self._learner.acted(x, action, step)
        return action.copy()

    @property
    def report(self) -> Report | None:
        """What the last `select_action` of this episode found."""
        if self._tuned is None:
            return None
        programs, (outcome, status, iterations, _) = self._tuned
        theta = programs.loop.policy.parameters.decode(outcome.z, np)
        margins = programs.margins(outcome)
        own = float(margins[0, programs.loop.rows.of_policy].min(initial=np.inf))
        mean, cov = programs.moments(outcome)
        return Report(status, iterations, theta, margins, mean, cov, outcome.cost, own)

    def save(self, path: PathLike) -> None:
        """Store the settings, the learned model and the episode so far."""
        saved = checkpoint.Checkpoint(
            self._settings,
            self._identity(),
            self._step,
            self._z,
            self._last_action,
            None if self._slopes is None else self._slopes.anchor,
            self._learner.arrays(),
        )
        checkpoint.write(path, saved)

    def load(self, path: PathLike) -> None:
        """Become the saved agent, whose problem and own policy or model this one must share."""
        saved, before = checkpoint.read(path), dict(vars(self))
        try:
            checkpoint.require_match(path, saved.identity, self._system())
            checkpoint.require_own_code(path, saved.settings, self._settings)
            self._settings = saved.settings
            if saved.identity["sigma_points"] != "custom":
                self._rule = find_rule(saved.settings.sigma_points)
            self._learner = self._learner.restored(saved.settings, saved.learned, path)
            self._adopt(self.problem)
            checkpoint.require_match(path, saved.identity, self._identity())
        except (ConfigError, FormatError) as error:
            vars(self).update(before)
            raise FormatError(
                f"{path}: {error}" if isinstance(error, ConfigError) else str(error)
            ) from None
        self._step, self._z, self._last_action = saved.step, saved.z, saved.last_action
        self._tuned = self._slopes = None
        if saved.anchor is not None:
            programs = self._compiled()
            z, present = np.split(saved.anchor, [programs.size])
            self._slopes = programs.differentiate(programs.evaluate(z, present), present)

    def _system(self) -> dict[str, Any]:
        """What a checkpoint must match before its settings are taken over."""
        problem = self.problem
        return {
            "states": problem.n,
            "inputs": problem.m,
            "dt": problem.dt,
            "prior": self._learner.fingerprint(),
            "policy": "named" if self._own_policy is None else "custom",
            "sigma_points": "named" if self._rule in RULES.values() else "custom",
        }

    def _identity(self) -> dict[str, Any]:
        policy = self._policy(self._regulator(self._learner), self.problem)
        return self._system() | {"parameters": list(policy.parameters.names)}

    def _start_episode(self) -> None:
        self._step = 0
        self._z = None
        self._last_action = None
        self._slopes = None
        self._tuned = None

    def _adopt(self, problem: Problem) -> None:
        """Check the policy against `problem` now, so that a mistake shows before any long work."""
        learner = self._learner.for_problem(problem)
        if self._own_policy is None:
            self._policy(self._regulator(learner), problem)
        else:
            check_policy(self._own_policy, problem)
        check_rule(self._rule, problem.n)
        self._learner, self._programs, self._slopes = learner, None, None

    def _regulator(self, learner: Learner) -> Regulator:
        return Regulator(learner.problem, learner.fitted_model, self._settings.horizon)

    def _policy(self, regulator: Regulator, problem: Problem) -> Policy:
        settings, policy = self._settings, self._own_policy
        if policy is None:
            factory = catalog.find(settings.policy, problem, settings.policy_config)
            within = aimed(problem, beta(settings.chance, settings.risk), settings.backoff)
            policy = factory(within, regulator, **settings.policy_config)
            check_policy(policy, problem)
        knots = getattr(policy, "knots", 0) if settings.knots is None else settings.knots
        return FeedForward(policy, problem, settings.horizon, knots) if knots else policy

    def _compiled(self) -> Programs:
        if self._programs is None:
            s, regulator = self._settings, self._regulator(self._learner)
            loop = close_loop(
                self.problem,
                self._learner.model,
                self._policy(regulator, self.problem),
                regulator,
                horizon=s.horizon,
                rule=self._rule,
                form=s.chance,
                risk=s.risk,
                backoff=s.backoff,
                terminal_cost=s.terminal_cost,
                smoothness=s.smoothness,
                exact=s.derivatives == "exact",
            )
            self._programs = programs = Programs(loop, derivatives=s.update != "none")
            self._update: Any = Sqp(s.trust_radius, s.pull, s.backoff, s.tolerance)
            if s.update == "paper":
                from foresee_agent.tuning.paper import PaperRule  # CVXPY is slow to import

                self._update = PaperRule(programs, s.trust_radius, s.backoff)
        return self._programs

    def _tune(
        self, programs: Programs, z: np.ndarray, present: np.ndarray, budget: Budget, step: int
    ) -> Tuned:
        s, at = self._settings, programs.evaluate(z, present)
        if not at.finite and z.any():  # the old plan may have run off; try from the nominal one
            afresh = programs.evaluate(np.zeros_like(z), present)
            at = afresh if afresh.finite else at
        due = budget.first or step % s.tune_every == 0 or not at.feasible
        if s.update == "none" or not (due and at.finite):
            return conclude(at, 0)
        kept = self._slopes if step % s.relinearise_every else None
        tuned: Tuned = self._update(programs, at, present, budget, kept)
        # Slopes serve again only for knots, under the same model, and not from a step with no past.
        lasting = programs.shift is not None and not (s.online_learning or budget.first)
        self._slopes = tuned.slopes if lasting else None
        return tuned
