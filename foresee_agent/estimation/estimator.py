"""All that reacts to a prediction error, behind one call."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from foresee_agent.backends.packed import if_alike, zeros
from foresee_agent.estimation import tracking
from foresee_agent.estimation.bank import Filtered, Filters
from foresee_agent.estimation.calibration import Calibration, Calibrator
from foresee_agent.estimation.mismatch import Mismatch, Monitor, counted_in
from foresee_agent.estimation.online import OnlineLearning, Update, updated_model
from foresee_agent.estimation.state import Ahead, StateEstimator
from foresee_agent.models.learned import hidden_states
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.states import unbiased


class Last(NamedTuple):
    """Where the step before began."""

    state: Float[Array, " n+q"]  # with the model's hidden states
    constants: Float[Array, " k"]
    known: Float[Array, ""]


class Belief(NamedTuple):
    """What the observations of an episode have shown. All zero before its first."""

    mismatch: Mismatch  # first, where Python and C can read its flag without unpacking
    last: Last
    filters: Filters | None
    update: Update | None
    calibration: Calibration | None

    def continuing(self, old: "Belief", same_fit: bool, same_constants: bool) -> "Belief":
        """This blank one, with what still holds of one under another problem or another fit."""
        last = self.last._replace(constants=if_alike(old.last.constants, self.last.constants))
        filters = if_alike(old.filters, self.filters) if same_constants else self.filters
        if not same_fit:
            return self._replace(last=last, filters=filters)
        last = if_alike(old.last._replace(constants=last.constants), last)
        mismatch, update = if_alike(old.mismatch, self.mismatch), if_alike(old.update, self.update)
        return Belief(mismatch, last, filters, update, self.calibration)


class Observation(NamedTuple):
    y: Float[Array, " p"]
    step: Float[Array, ""]
    follows: Bool[Array, ""]  # whether the last observation was one step before
    inputs: Float[Array, "d+1 m"]  # the one that has just acted, and those on their way
    change: Float[Array, " m"]  # the last action as it was applied, less the one chosen
    trim: Float[Array, " m"]  # taken for the input before an episode
    constants: Float[Array, "d+H+1 k"]  # NaN for one that is to be estimated


class Start(NamedTuple):
    """Where a plan starts: when its first action takes effect."""

    state: Float[Array, " n+q"]
    constants: Float[Array, "H+1 k"]
    ahead: Ahead | None  # None where the observation is the state, and nothing is late


class Estimator(eqx.Module):
    state: StateEstimator | None
    online: OnlineLearning | None
    monitor: Monitor
    calibrator: Calibrator | None

    def init(self, problem: Problem, model: Any) -> Belief:
        return Belief(
            self.monitor.blank(),
            Last._make(zeros(problem.n + hidden_states(model), problem.k, ())),
            None if self.state is None else self.state.blank(self.state.plant(problem, model)),
            None if self.online is None else self.online.blank(model.posterior),
            None if self.calibrator is None else self.calibrator.blank(),
        )

    def update(
        self, problem: Problem, fitted: Model, belief: Belief, given: Observation
    ) -> tuple[Belief, Start]:
        """`fitted` is the model that the episode began with."""
        belief, constants, filtered = self._observe(problem, fitted, belief, given)
        x, d, ahead = belief.last.state, problem.delay, None
        if self.state is not None:
            plant = self.state.plant(problem, updated_model(fitted, belief.update))
            filtered = filtered or self.state.unfiltered(plant, x, constants[0])
            stages, horizon = Stage.ahead(given.step, problem.dt, constants), len(constants) - d - 1
            queue, last = given.inputs[1:], given.inputs[-1]
            ahead = self.state.ahead(plant, filtered, queue, last, stages, horizon)
            x = ahead.path.mean[-1, : len(x)]
        if self.calibrator is not None and belief.calibration is not None:
            calibration = self.calibrator.observe(
                belief.calibration, x, given.step + d, given.change
            )
            belief = belief._replace(calibration=calibration)
        return belief, Start(x, constants[d:], ahead)

    def _observe(
        self, problem: Problem, fitted: Any, belief: Belief, given: Observation
    ) -> tuple[Belief, Array, Filtered | None]:
        """The belief, whose `last` is then the present; the constants, with the estimated ones filled
        in; and the Kalman filter's estimate, if there is one."""
        mismatch, last, filters, update, calibration = belief
        x = y = unbiased(problem, given.y)
        u, constants, filtered = given.inputs[0], given.constants, None
        model, valid = updated_model(fitted, update), given.follows & (last.known > 0)
        before = Stage.ahead(given.step - 1, problem.dt, last.constants[None])[0]
        if filters is not None and self.state is not None:
            plant = self.state.plant(problem, model)
            filters, filtered, constants = self.state.step(
                plant, filters, u, y, before, given.step, constants, given.follows
            )
            x = filtered.estimate.mean[: problem.n]
        if filtered is not None and problem.measurement is not None:
            mismatch = counted_in(mismatch, ~filtered.lost, valid)
        else:
            mismatch = self.monitor.observe(model, mismatch, (last.state, u, y, before), valid)
        transition = last.state, u, x, before
        if self.online is not None and update is not None:
            update = self.online.observe(fitted, update, transition, valid, given.trim)
        if filtered is None:
            model = updated_model(fitted, update)
            now = Stage.ahead(given.step, problem.dt, constants)
            x = tracking.with_hidden_states(model, transition, valid, given.trim, now[0])
        else:
            x = filtered.estimate.mean[: len(last.state)]
        last = Last(x, constants[0], jnp.ones(()))
        return Belief(mismatch, last, filters, update, calibration), constants, filtered
