"""The controller, as pure functions of arrays of fixed size. Python and exported C both run them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import choose, when
from foresee_agent.backends.packed import if_alike, size_of, zeros
from foresee_agent.estimation.belief import Belief
from foresee_agent.estimation.estimator import Estimator, Observation
from foresee_agent.estimation.online import updated_model
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.models.disturbed import Disturbance
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import without_soft
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.schedule import Solved, TargetSchedule
from foresee_agent.tuning.budget import Account, Budget
from foresee_agent.tuning.tuner import BLOCK, Present, Result, Search, Tuner


class Inputs(NamedTuple):
    """With d the delay and H the horizon."""

    observation: Float[Array, " p"]
    step: Float[Array, ""]  # NaN to go on counting
    applied: Float[Array, " m"]  # what the plant was given in place of the last action; NaN if that
    constants: Float[Array, "d+H+1 k"]  # NaN for one that is to be estimated
    has_reference: Float[Array, ""]
    reference: Float[Array, "d+2*H+1 n"]  # in place of the problem's
    request: Float[Array, " m"]  # the action that a safety filter is to certify
    predicted: Float[Array, ""]  # 1 before the observation comes; the expected one then stands in
    planning: Float[Array, ""]  # as in a Present


class Estimates(NamedTuple):
    """What a report needs of the estimator."""

    path: Gaussian  # (d + 1, ·), the estimate, and its prediction across the delay
    error_roots: Float[Array, "H+1 s s"]  # of the covariance of its error at each stage


class State(NamedTuple):
    """The whole of an episode. It is all zero before the first step."""

    belief: Belief
    counter: Float[Array, " 2"]  # the next step's number, in blocks and a rest
    begun: Float[Array, ""]
    action: Float[Array, " m"]
    queue: Float[Array, "d m"]  # the actions before it, oldest first
    account: Account | None
    targets: Solved | None
    warm_start: Any  # the tuner's
    # No later step reads these, so a compiled step is not given them.
    present: Present | None = None  # from `estimate`, until `act`
    findings: Any = None  # from `plan`
    estimates: Estimates | None = None

    @property
    def step(self) -> Array:
        return self.counter[0] * BLOCK + self.counter[1]

    def results(self) -> tuple["State", Array, Any]:
        """As a compiled step returns them: what the next one reads, the action, and the rest."""
        lasting = self._replace(present=None, findings=None, estimates=None)
        return lasting, self.action, (self.findings, self.estimates)

    @property
    def plan_start(self) -> int:
        """Where the targets and the warm start begin in a packed State. `prepare` changes them alone."""
        return size_of(self[: self._fields.index("targets")])


class Controller(eqx.Module):
    """All that stays the same through an episode. A step is `estimate`, `plan` and `act`."""

    lift: Lift
    model: Model  # as an episode begins
    estimator: Estimator
    targets: TargetSchedule
    budget: Budget | None
    tuner: Tuner[Any, Any, Any] | None

    def init(self) -> State:
        problem = self.lift.user_problem
        counter, begun, action, queue = zeros(2, (), problem.m, (problem.delay, problem.m))
        return State(
            self.estimator.init(problem, self.model),
            *(counter, begun, action, queue),
            None if self.budget is None else self.budget.blank(self.targets.horizon),
            self.targets.blank(self.lift.problem),
            None if self.tuner is None else self.tuner.blank()[0],
        )

    def no_inputs(self) -> Inputs:
        """Of the right shapes. They leave nothing to do."""
        problem, H = self.lift.user_problem, self.targets.horizon
        unknown = [np.full(shape, np.nan) for shape in (problem.p, (), problem.m)]
        shapes = (problem.delay + H + 1, problem.k), (), (problem.delay + 2 * H + 1, problem.n)
        return Inputs._make([*unknown, *zeros(*shapes, problem.m, (), ())])

    def step(self, state: State, inputs: Inputs) -> tuple[State, Array]:
        return self.act(self.plan(self.estimate(state, inputs)))

    def prepare(self, state: State, inputs: Inputs) -> State:
        """With the next step's plan, from the observation that is expected. There is none at first."""
        ahead = self.step(state, inputs._replace(predicted=jnp.ones(())))[0]
        plan = choose(state.begun > 0, *((s.targets, s.warm_start) for s in (ahead, state)))
        return state._replace(targets=plan[0], warm_start=plan[1])

    def estimate(self, state: State, inputs: Inputs) -> State:
        """Take in the observation. The action is then the last one, held."""
        problem, begun, told = self.lift.user_problem, state.begun > 0, ~jnp.isnan(inputs.step)
        lifted, d, H = without_soft(self.lift.problem), problem.delay, self.targets.horizon

        def trims(count: int, step: Any = 0.0) -> Array:
            return jnp.clip(self.targets.first_trims(count, step), *problem.input_bounds)

        step = jnp.where(told, inputs.step, state.step)
        action = jnp.where(jnp.isnan(inputs.applied).any(), state.action, inputs.applied)
        # An episode starts with the input reference on its way.
        queue = jnp.where(begun, jnp.concatenate([state.queue, action[None]]), trims(d + 1))
        missed = jnp.where(begun, step - state.step, -1.0)
        predicted = self.follows and inputs.predicted > 0
        given = Observation(
            inputs.observation, step, missed, queue, trims(1, step)[0], inputs.constants, predicted
        )
        belief, start = self.estimator.update(problem, self.model, state.belief, given)
        x, ahead, disturbance, queue = start.state, start.ahead, start.disturbance, given.on_way

        # The plan's step is the one at which its first action takes effect.
        later = step + d + start.delay
        rows = jnp.minimum(d + start.delay + np.arange(2 * H + 1), d + 2 * H).astype(int)
        rows = jnp.pad(jnp.asarray(inputs.reference)[rows], ((0, 0), (0, lifted.n - problem.n)))
        moved = belief.update is not None and belief.update.begun > 0
        moved |= jnp.any(belief.theta(self.estimator.size).mean != 0)
        goal = self.targets.goal(lifted, later, (inputs.has_reference > 0, rows), moved)
        action, window = queue[-1], self.targets.tabled(later, goal)
        counter = jnp.where(told, jnp.array([0.0, 1.0]) * step, state.counter)
        tick = (counter[1] + d + start.delay) % BLOCK
        timing = (tick, predicted, inputs.planning) if self.follows else ()

        account, beta = state.account, None
        if self.budget is not None and account is not None:
            account = self.budget.renewed(account)
            beta = self.budget.beta(account)
        stages = Stage.ahead(later, problem.dt, start.constants, ahead and ahead.errors)
        now = self.lift.state(x, action, jnp), action, later, 1.0 * begun, stages, window
        spreads = start.cov, start.excess, start.adaptation
        return state._replace(
            belief=belief,
            counter=counter,
            begun=jnp.ones(()),
            action=action,
            queue=queue[1:],
            account=account,
            present=Present(*now, inputs.request, beta, disturbance, *spreads, goal, *timing),
            estimates=ahead and Estimates(ahead.path, ahead.errors.root),
        )

    @property
    def follows(self) -> bool:
        return self.tuner is not None and self.tuner.follows

    def aim(self, state: State) -> State:
        """Move the targets, which only a new plan needs."""
        now, problem = state.present, self.lift.user_problem
        assert now is not None and now.goal is not None
        model = self.lift.model(self.model_for(state.belief, now.disturbance))
        constants = now.stages.constants if problem.k else jnp.zeros((len(now.stages.time), 0))
        age = jnp.ones(()) if self.tuner is None else self.tuner.age(now, state.warm_start)
        given = age, now.step, jnp.asarray(constants), now.goal, now.state, now.disturbance
        lifted = without_soft(self.lift.problem)
        window, targets = self.targets.window(lifted, model, state.targets, *given)
        action = now.last_action
        if not problem.delay:
            action = jnp.where(
                now.begun > 0, action, jnp.clip(window.trims[0], *problem.input_bounds)
            )
        x = self.lift.state(now.state[: self.lift.parts.modelled], action, jnp)
        now = now._replace(state=x, last_action=action, targets=window)
        return state._replace(action=action, targets=targets, present=now)

    def model_for(self, belief: Belief, disturbance: Disturbance | None) -> Model:
        """The model to plan on, which is not lifted yet."""
        return self.estimator.disturbed(updated_model(self.model, belief.update), disturbance)

    def plan(self, state: State) -> State:
        """Follow the last plan if it serves, and otherwise make a new one."""
        assert state.present is not None

        def searched(_: Any) -> Any:
            aimed = self.aim(state)
            return aimed.targets, aimed.action, self.search(aimed).run()

        if self.follows:
            serves, result = self.follow(state)
            targets, last, result = when(~serves, searched, (state.targets, state.action, result))
        else:
            targets, last, result = searched(None)
        now = state.present._replace(last_action=last)
        return self.planned(state._replace(targets=targets, present=now), result)

    def follow(self, state: State) -> tuple[Array, Result[Any, Any]]:
        assert self.tuner is not None and state.present is not None
        model = self.model_for(state.belief, state.present.disturbance)
        return self.tuner.follow(self.lift, model, state.present, state.warm_start)

    def search(self, state: State) -> Search[Any, Any, Any]:
        """That of `plan`, after `aim`, for a caller that runs it turn by turn."""
        assert self.tuner is not None and state.present is not None
        model = self.model_for(state.belief, state.present.disturbance)
        return self.tuner.search(self.lift, model, state.present, state.warm_start)

    def planned(self, state: State, result: Result[Any, Any]) -> State:
        """With a result, whose risk is charged to the episode."""
        account = state.account
        if self.budget is not None and account is not None and result.exposure is not None:
            account = self.budget.charged(account, *result.exposure)
        state = state._replace(action=result.action, warm_start=result.warm_start)
        return state._replace(findings=result.findings, account=account)

    def act(self, state: State) -> tuple[State, Array]:
        """Keep the limits on the action's change, and count the step."""
        assert state.present is not None
        action = self.lift.allowed(state.action, state.present.last_action, jnp)
        blocks = jnp.floor((rest := state.counter[1] + 1) / BLOCK)
        counter = jnp.stack([state.counter[0] + blocks, rest - blocks * BLOCK])
        return state._replace(counter=counter, action=action, present=None), action

    def continuing(self, old: State, same_model: bool, same_fit: bool) -> State:
        """Go on with the episode of a controller for another problem or another fit."""
        new = self.init()
        if new.account is not None and old.account is not None:
            account = new.account._replace(spent=old.account.spent, steps=old.account.steps)
            new = new._replace(account=account)
        if self.tuner is not None and type(old.warm_start) is type(new.warm_start):
            new = new._replace(warm_start=self.tuner.continuing(old.warm_start))
        belief = self.estimator.continuing(new.belief, old.belief, same_model, same_fit)
        new = new._replace(counter=old.counter, begun=old.begun, action=old.action)
        return new._replace(belief=belief, queue=if_alike(old.queue, new.queue))
