"""Flying a policy that has parameters of its own."""

from typing import Any

import numpy as np

from foresee_agent.config import storage
from foresee_agent.control.pilot import Moment, Report
from foresee_agent.control.settings import AgentSettings
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.regulator import Regulator
from foresee_agent.policies.base import Policy
from foresee_agent.policies.catalog import Factory
from foresee_agent.policies.feedforward import FeedForward
from foresee_agent.policies.narrowed import Narrowed
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.tuning.chance import beta
from foresee_agent.tuning.programs import Programs, Slopes
from foresee_agent.tuning.result import Budget, Status, Tuned, conclude
from foresee_agent.tuning.setup import check_policy, close_loop
from foresee_agent.tuning.sqp import Sqp

DEFAULTS = {"iterations": 3, "first_iterations": 20, "tolerance": 4e-3, "smoothness": 0.03}


class ParametricPilot:
    _z: np.ndarray | None  # the parameters, in the tuner's coordinates
    _slopes: Slopes | None
    _tuned: tuple[Programs, Tuned] | None

    def __init__(
        self, learner: Learner, settings: AgentSettings, rule: Rule, factory: Factory
    ) -> None:
        self.learner, self._rule = learner, rule
        self._settings: Any = settings.filled(DEFAULTS)
        s, problem = self._settings, learner.problem
        within = aimed(problem, beta(s.chance, s.risk), s.backoff)
        self._regulator = Regulator(within, learner.fitted_model, s.horizon)
        policy: Policy = factory(within, self._regulator, **s.policy_config)
        check_policy(policy, problem)
        knots = getattr(policy, "knots", 0) if s.knots is None else s.knots
        self._lift = lift = Lift(within)
        if lift.problem is not within:
            policy = Narrowed(policy, problem.n)
            self._regulator = Regulator(lift.problem, lift.model(learner.fitted_model), s.horizon)
        self._policy = FeedForward(policy, self._regulator, knots) if knots else policy
        self._programs: Programs | None = None
        self.restart()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._policy.parameters.names

    def take_over(self, other: Any) -> None:
        if isinstance(other, ParametricPilot):
            self._tuned = other._tuned
            self._z = other._z if other.parameter_names == self.parameter_names else None

    def prepare(self) -> None:
        self._compiled()

    def restart(self) -> None:
        self._z = self._slopes = self._tuned = None

    def follow_model(self) -> None:
        if self._programs is not None:
            self._programs = self._programs.with_model(self._lift.model(self.learner.model))

    def act(self, now: Moment) -> np.ndarray:
        s, programs, z = self._settings, self._compiled(), self._z
        first = now.last_action is None
        if z is None:
            z = np.zeros(programs.size)
        elif programs.shift is not None:
            z = programs.shift @ z
        lower, upper = programs.loop.problem.input_bounds
        last = (
            programs.loop.trims[0].clip(lower, upper)
            if now.last_action is None
            else now.last_action
        )
        state = self._lift.state(now.state, last)
        present = np.concatenate((state, last, (now.step, not first), now.constants), axis=None)
        budget = Budget(s.first_iterations if first else s.iterations, first, now.deadline)
        tuned = self._tune(programs, z, present, budget, now.step)
        self._z, self._tuned = tuned.outcome.z, (programs, tuned)

        action = tuned.outcome.inputs[0]
        if tuned.status is Status.MODEL_FAILED and not np.isfinite(action).all():
            action = last  # the policy itself has no answer
        return self._lift.allowed(np.minimum(np.maximum(action, lower), upper), last)

    def report(self) -> Report | None:
        if self._tuned is None:
            return None
        programs, (outcome, status, iterations, _) = self._tuned
        theta = programs.loop.policy.parameters.decode(outcome.z, np)
        margins = programs.margins(outcome)
        own = float(margins[0, programs.loop.rows.of_policy].min(initial=np.inf))
        mean, cov = programs.moments(outcome, self.learner.problem.n)
        report = Report(status, iterations, theta, margins, mean, cov, outcome.cost, own)
        return report.named(programs.names())

    def arrays(self) -> dict[str, np.ndarray]:
        state = {"z": self._z, "anchor": self._slopes.anchor if self._slopes else None}
        return {key: value for key, value in state.items() if value is not None}

    def restore(self, arrays: dict[str, np.ndarray], path: storage.PathLike) -> None:
        size, problem = len(self.parameter_names), self._lift.problem
        present = problem.n + problem.m + 2 + (self._settings.horizon + 1) * problem.k
        shapes = {"z": (size,), "anchor": (size + present,)}
        state = storage.checked(arrays, {k: s for k, s in shapes.items() if k in arrays}, path)
        self._z = state.get("z")
        if "anchor" in state:  # where the derivatives were last taken
            programs, (z, then) = self._compiled(), np.split(state["anchor"], [size])
            self._slopes = programs.differentiate(programs.evaluate(z, then), then)

    def _compiled(self) -> Programs:
        if self._programs is None:
            s = self._settings
            loop = close_loop(
                self._lift.model(self.learner.model),
                self._policy,
                self._regulator,
                rule=self._rule,
                form=s.chance,
                risk=s.risk,
                backoff=s.backoff,
                terminal_cost=s.terminal_cost,
                smoothness=s.smoothness,
                exact=s.derivatives == "exact",
            )
            self._programs = programs = Programs(loop, s.update != "none", s.backend)
            backoff = BACKOFF_SHARE if s.backoff is None else s.backoff
            self._update: Any = Sqp(s.trust_radius, s.pull, backoff, s.tolerance)
            if s.update == "paper":
                from foresee_agent.tuning.paper import PaperRule  # CVXPY is slow to import

                self._update = PaperRule(programs, s.trust_radius, backoff)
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
