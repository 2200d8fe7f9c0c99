"""The controller, as pure functions of arrays of fixed size. Python and exported C both run them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.packed import if_alike, zeros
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
from foresee_agent.tuning.tuner import Present, Result, Search, Tuner

# Steps are counted in blocks of this many and a rest, since float32 cannot add 1 to 2²⁴.
BLOCK = 2**16


class Inputs(NamedTuple):
    """With d the delay and H the horizon."""

    observation: Float[Array, " p"]
    step: Float[Array, ""]  # NaN to go on counting
    applied: Float[Array, " m"]  # what the plant was given in place of the last action; NaN if that
    constants: Float[Array, "d+H+1 k"]  # NaN for one that is to be estimated
    has_reference: Float[Array, ""]
    reference: Float[Array, "d+2*H+1 n"]  # in place of the problem's
    request: Float[Array, " m"]  # the action that a safety filter is to certify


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
    targets: Solved | None
    account: Account | None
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
            self.targets.blank(self.lift.problem),
            None if self.budget is None else self.budget.blank(self.targets.horizon),
            None if self.tuner is None else self.tuner.blank()[0],
        )

    def no_inputs(self) -> Inputs:
        """Of the right shapes. They leave nothing to do."""
        problem, H = self.lift.user_problem, self.targets.horizon
        unknown = [np.full(shape, np.nan) for shape in (problem.p, (), problem.m)]
        shapes = (problem.delay + H + 1, problem.k), (), (problem.delay + 2 * H + 1, problem.n)
        return Inputs._make([*unknown, *zeros(*shapes, problem.m)])

    def step(self, state: State, inputs: Inputs) -> tuple[State, Array]:
        return self.act(self.plan(self.estimate(state, inputs)))

    def estimate(self, state: State, inputs: Inputs) -> State:
        """Take in the observation, and move the targets. The action is then the last one, held."""
        problem, begun, told = self.lift.user_problem, state.begun > 0, ~jnp.isnan(inputs.step)
        lifted, d, H = without_soft(self.lift.problem), problem.delay, self.targets.horizon

        def trims(count: int, step: Any = 0.0) -> Array:
            return jnp.clip(self.targets.first_trims(count, step), *problem.input_bounds)

        step = jnp.where(told, inputs.step, state.step)
        action = jnp.where(jnp.isnan(inputs.applied).any(), state.action, inputs.applied)
        # An episode starts with the input reference on its way.
        queue = jnp.where(begun, jnp.concatenate([state.queue, action[None]]), trims(d + 1))
        missed = jnp.where(begun, step - state.step, -1.0)
        given = Observation(
            inputs.observation, step, missed, queue, trims(1, step)[0], inputs.constants
        )
        belief, start = self.estimator.update(problem, self.model, state.belief, given)
        x, ahead, disturbance, queue = start.state, start.ahead, start.disturbance, given.on_way

        # The plan's step is the one at which its first action takes effect.
        later = step + d + start.delay
        rows = jnp.minimum(d + start.delay + np.arange(2 * H + 1), d + 2 * H).astype(int)
        rows = jnp.pad(jnp.asarray(inputs.reference)[rows], ((0, 0), (0, lifted.n - problem.n)))
        moved = belief.update is not None and belief.update.begun > 0
        moved |= jnp.any(belief.theta(self.estimator.size).mean != 0)
        model = self.lift.model(self.model_for(belief, disturbance))
        goal, lifted_x = (inputs.has_reference > 0, rows), self.lift.state(x, queue[-1], jnp)
        window, targets = self.targets.window(
            lifted, model, state.targets, later, start.constants, goal, moved, lifted_x, disturbance
        )
        first = jnp.clip(window.trims[0], *problem.input_bounds)
        action = queue[-1] if d else jnp.where(begun, action, first)

        account, beta = state.account, None
        if self.budget is not None and account is not None:
            account = self.budget.renewed(account)
            beta = self.budget.beta(account)
        stages = Stage.ahead(later, problem.dt, start.constants, ahead and ahead.errors)
        now = self.lift.state(x, action, jnp), action, later, 1.0 * begun, stages, window
        spreads = start.cov, start.excess, start.adaptation
        return state._replace(
            belief=belief,
            counter=jnp.where(told, jnp.array([0.0, 1.0]) * step, state.counter),
            begun=jnp.ones(()),
            action=action,
            queue=queue[1:],
            targets=targets,
            account=account,
            present=Present(*now, inputs.request, beta, disturbance, *spreads),
            estimates=ahead and Estimates(ahead.path, ahead.errors.root),
        )

    def model_for(self, belief: Belief, disturbance: Disturbance | None) -> Model:
        """The model to plan on, which is not lifted yet."""
        return self.estimator.disturbed(updated_model(self.model, belief.update), disturbance)

    def plan(self, state: State) -> State:
        return self.planned(state, self.search(state).run())

    def search(self, state: State) -> Search[Any, Any, Any]:
        """That of `plan`, for a caller that runs it turn by turn."""
        assert self.tuner is not None and state.present is not None
        model = self.model_for(state.belief, state.present.disturbance)
        return self.tuner.search(self.lift, model, state.present, state.warm_start)

    def planned(self, state: State, result: Result[Any, Any]) -> State:
        """With the result of a search, whose risk is charged to the episode."""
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
