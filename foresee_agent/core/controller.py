"""One control step, as a pure function of arrays of fixed size. Python and exported C both run it."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.estimation import tracking
from foresee_agent.estimation.bank import Filtered, Filters
from foresee_agent.estimation.mismatch import Mismatch, Monitor, counted_in
from foresee_agent.estimation.online import OnlineLearning, Update, updated_model
from foresee_agent.estimation.state import StateEstimator
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import without_soft
from foresee_agent.problem.stage import clocks
from foresee_agent.problem.states import unbiased
from foresee_agent.targets.schedule import Solved, TargetSchedule, Window
from foresee_agent.tuning.budget import Account, Budget

# Steps are counted in blocks of this many and a rest, since float32 cannot add 1 to 2²⁴.
BLOCK = 2**16


class Inputs(NamedTuple):
    observation: Any  # (p,)
    step: Any  # NaN to go on counting
    applied: Any  # (m,), what the plant was given in place of the last action; NaN if that
    constants: Any  # (delay + horizon + 1, k); NaN for one that is to be estimated
    has_reference: Any
    reference: Any  # (delay + 2 horizon + 1, n), in place of the problem's
    request: Any  # (m,), the action that a safety filter is to certify


class Last(NamedTuple):
    """Where the step before began."""

    state: Any  # (n + q,), with the model's hidden states
    constants: Any  # (k,)
    known: Any


class State(NamedTuple):
    """What one step leaves to the next. All zero before an episode's first."""

    mismatch: Mismatch  # first, where Python and C can read its flag without unpacking
    count: Any  # (2,), the next step's number, in blocks and a rest
    begun: Any
    action: Any  # (m,)
    queue: Any  # (delay, m), the actions before it, oldest first
    last: Last
    filters: Filters | None
    update: Update | None
    targets: Solved | None
    account: Account | None
    memory: Any  # the tuner's


class Now(NamedTuple):
    """What a tuner is given, in the lifted problem's terms."""

    state: Any
    last_action: Any
    step: Any
    begun: Any
    constants: Any
    targets: Window
    request: Any
    path: Gaussian | None  # (delay + 1, ·), the estimate, and its prediction up to `state`
    beta: Any  # for each bound, under a risk for the episode; else None

    def beta_or(self, system: Any) -> Any:
        return system.beta if self.beta is None else self.beta


class Seen(NamedTuple):
    """What the estimator found, for the report. Both are None without one."""

    path: Gaussian | None
    constants: Any  # as in Now, with each stage's errors


class Tuner(eqx.Module):
    """A tuner's data, and how to state a step for it. `code` has its `step`, `one_turn` and `opening`."""

    code: ClassVar[Any] = None
    data: Any = None

    def posed(self, lift: Lift, model: Model, now: Now) -> tuple[Any, Any]:
        """The data and the present that `code` takes."""
        raise NotImplementedError


class Controller(eqx.Module):
    """All that stays the same through an episode."""

    lift: Lift
    model: Model
    estimator: StateEstimator | None
    online: OnlineLearning | None
    monitor: Monitor
    targets: TargetSchedule
    budget: Budget | None
    tuner: Tuner

    def blank(self, memory: Any) -> tuple[State, Inputs]:
        """The state before an episode, and inputs of the right shapes that leave nothing to do."""
        own, H, d, zeros = (
            self.lift.user_problem,
            self.targets.horizon,
            self.lift.user_problem.delay,
            np.zeros,
        )
        estimator: Any = self.estimator
        online: Any = self.online
        state = State(
            mismatch=self.monitor.blank(),
            count=zeros(2),
            begun=zeros(()),
            action=zeros(own.m),
            queue=zeros((d, own.m)),
            last=Last(zeros(self.lift.parts.modelled), zeros(own.k), zeros(())),
            filters=estimator and estimator.blank(estimator.plant(own, self.model)),
            update=online and online.blank(self.model.posterior),  # type: ignore[attr-defined]
            targets=self.targets.blank(self.lift.problem, own.k),
            account=None if self.budget is None else self.budget.blank(H),
            memory=memory,
        )
        unknown = [np.full(shape, np.nan) for shape in (own.p, (), own.m)]
        given = zeros((d + H + 1, own.k)), zeros(()), zeros((d + 2 * H + 1, own.n)), zeros(own.m)
        return state, Inputs._make([*unknown, *given])


def step(c: Controller, state: State, inputs: Inputs) -> tuple[State, Array, Any]:
    """The new state, the action, and the findings of the tuner and of the estimator. Without a tuner's
    code, its findings are what it would have been given, and the caller chooses the action."""
    state, model, now = begin(c, state, inputs)
    if c.tuner.code is None:
        return _end(c, state, now, state.memory, now.last_action, now)
    data, present = c.tuner.posed(c.lift, model, now)
    return _end(c, state, now, *c.tuner.code.step(data, state.memory, present))


def one_turn(c: Controller, state: State, inputs: Inputs, search: Any) -> tuple[Any, ...]:
    """`step` for a caller with a deadline: its results if the search stopped after one more turn, the
    search to pass to the next, and whether there is a next. A search of zeros starts the step."""
    state, model, now = begin(c, state, inputs)
    data, present = c.tuner.posed(c.lift, model, now)
    # The caller holds the search as floats.
    search = jax.tree.map(lambda a, like: a.astype(like.dtype), search, opening(c, state))
    *results, search, more = c.tuner.code.one_turn(data, state.memory, present, search)
    return *_end(c, state, now, *results), search, more


def opening(c: Controller, state: State) -> Any:
    return c.tuner.code.opening(c.tuner.data, state.memory)


def begin(c: Controller, state: State, inputs: Inputs) -> tuple[State, Model, Now]:
    """Estimate, learn from the last transition, and move the targets."""
    own, lifted, begun, d = (
        c.lift.user_problem,
        without_soft(c.lift.problem),
        state.begun > 0,
        c.lift.user_problem.delay,
    )
    counted, told = state.count[0] * BLOCK + state.count[1], ~jnp.isnan(inputs.step)
    step = jnp.where(told, inputs.step, counted)
    action = jnp.where(jnp.isnan(inputs.applied).any(), state.action, inputs.applied)
    # The input that has just acted, and those on their way. An episode starts from the input reference.
    first = jnp.clip(c.targets.first_trims(d + 1), *own.input_bounds)
    queue = jnp.where(begun, jnp.concatenate([state.queue, action[None]]), first)
    state, constants, belief = _observe(c, state, inputs, step, begun & (step == counted), queue[0])
    model, x, ahead = updated_model(c.model, state.update), state.last.state, None

    if c.estimator is not None:  # the plan starts when its first action takes effect
        plant, times = c.estimator.plant(own, model), clocks(step, own.dt, constants)
        belief = belief or c.estimator.unfiltered(plant, x, constants[0])
        ahead = c.estimator.ahead(plant, belief, queue[1:], queue[-1], times, c.targets.horizon)
        x, constants = ahead.path.mean[-1, : plant.modelled], constants[d:]
    reference = (
        inputs.has_reference > 0,
        jnp.pad(inputs.reference[d:], ((0, 0), (0, lifted.n - own.n))),
    )
    moved = state.update is not None and state.update.begun > 0
    window, targets = c.targets.window(
        lifted, c.lift.model(model), state.targets, step + d, constants, reference, moved
    )

    action = (
        queue[-1] if d else jnp.where(begun, action, jnp.clip(window.trims[0], *own.input_bounds))
    )
    if ahead is not None:
        constants = jnp.concatenate([constants, ahead.errors.columns()], axis=1)
    x, path = c.lift.state(x, action, jnp), ahead and ahead.path
    count = jnp.where(told, jnp.array([0.0, 1.0]) * step, state.count)
    state = state._replace(count=count, begun=jnp.ones(()), queue=queue[1:], targets=targets)
    beta = None
    if c.budget is not None and state.account is not None:
        account = c.budget.renewed(state.account)
        state, beta = state._replace(account=account), c.budget.beta(account)
    now = Now(x, action, step + d, 1.0 * begun, constants, window, inputs.request, path, beta)
    return state, model, now


def _observe(
    c: Controller, state: State, inputs: Inputs, step: Array, follows: Array, u: Array
) -> tuple[State, Array, Filtered | None]:
    """Take in the observation that the input `u` has led to. `last` in the state is then the present.

    Also gives the table of constants, with the estimated ones filled in, and the filter's belief.
    """
    own, last, update, filters = c.lift.user_problem, state.last, state.update, state.filters
    x = y = unbiased(own, inputs.observation)
    model, constants, belief = updated_model(c.model, update), inputs.constants, None
    before, valid = clocks(step - 1, own.dt, last.constants[None])[0], follows & (last.known > 0)
    if filters is not None and c.estimator is not None:
        plant = c.estimator.plant(own, model)
        filters, belief, constants = c.estimator.step(
            plant, filters, u, y, before, step, constants, follows
        )
        x = belief.estimate.mean[: own.n]
    if belief is not None and own.measurement is not None:
        mismatch = counted_in(state.mismatch, ~belief.lost, valid)
    else:
        mismatch = c.monitor.observe(model, state.mismatch, (last.state, u, y, before), valid)
    transition = last.state, u, x, before
    rest = jnp.clip(c.targets.first_trims(1, step)[0], *own.input_bounds)
    if c.online is not None:
        update = c.online.observe(c.model, update, transition, valid, rest)  # type: ignore[arg-type]
    if belief is None:
        clock = clocks(step, own.dt, constants)[0]
        x = tracking.with_memory(updated_model(c.model, update), transition, valid, rest, clock)
    else:
        x = belief.estimate.mean[: len(last.state)]
    last = Last(x, constants[0], jnp.ones(()))
    return (
        state._replace(mismatch=mismatch, last=last, filters=filters, update=update),
        constants,
        belief,
    )


def _end(
    c: Controller, state: State, now: Now, memory: Any, action: Array, findings: Any
) -> tuple[State, Array, Any]:
    """Clip, count and charge."""
    if c.budget is not None and state.account is not None:
        state = state._replace(account=c.budget.charged(state.account, findings.spare, findings.sd))
    action, rest = c.lift.allowed(action, now.last_action, jnp), state.count[1] + 1
    blocks = jnp.floor(rest / BLOCK)
    count = jnp.stack([state.count[0] + blocks, rest - blocks * BLOCK])
    seen = Seen(now.path, now.constants if now.path else None)
    return state._replace(count=count, action=action, memory=memory), action, (findings, seen)
