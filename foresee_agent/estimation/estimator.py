"""All that reacts to a prediction error: one filter, whose innovation everything else reads."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import choose, diagonal
from foresee_agent.backends.packed import example_of, if_alike, zeros
from foresee_agent.estimation import findings
from foresee_agent.estimation.advice import Clear
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.belief import Belief, Last
from foresee_agent.estimation.deviations import HISTORY, Deviations
from foresee_agent.estimation.filters import Evidence, Stepped
from foresee_agent.estimation.following import Following
from foresee_agent.estimation.mismatch import Mismatch, unsure
from foresee_agent.estimation.online import OnlineLearning, updated_model
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.rivals import DRIFT
from foresee_agent.estimation.start import Start, Uses, plan_start
from foresee_agent.estimation.transients import Transients
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.models.disturbed import Disturbance, Disturbed
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.states import unbiased

_MOST_MISSED = 1000  # periods that the estimate is carried across, which bounds a step's work


class Observation(NamedTuple):
    y: Float[Array, " p"]
    step: Float[Array, ""]
    missed: Float[Array, ""]  # the periods since the last observation, less 1; negative if unknown
    inputs: Float[Array, "d+1 m"]  # the one that acted after that observation, and the later ones
    trim: Float[Array, " m"]  # taken for the input before an episode
    constants: Float[Array, "d+H+1 k"]  # NaN for one that is to be estimated
    predicted: Any = False  # as in the Evidence

    @property
    def on_way(self) -> Array:
        """(d + 1, m): the input that has just acted, and those that are still to. The last is held."""
        index = np.arange(len(self.inputs)) + jnp.maximum(self.missed, 0.0)
        return jnp.asarray(self.inputs)[jnp.minimum(index, len(self.inputs) - 1).astype(int)]


class Estimator(eqx.Module):
    bank: Bank
    online: OnlineLearning | None
    reach: np.ndarray  # (n,), further than which the inputs cannot move a state in a few steps
    uses: Uses = eqx.field(static=True)

    @property
    def size(self) -> int:
        """Of s."""
        return self.bank.vector.declared

    @property
    def deviations(self) -> Deviations | None:
        return self.bank.vector.deviations

    def init(self, problem: Problem, model: Any) -> Belief:
        n, p, deviations = problem.n, problem.p, self.deviations
        return Belief(
            Mismatch._make(zeros((), (), (), (), p)),
            Last._make(zeros(self.bank.plant(problem, model).modelled, problem.k, p)),
            self.bank.blank(),
            None if deviations is None else np.zeros((HISTORY + 1, problem.m)),  # type: ignore[arg-type]
            None if deviations is None else Transients.blank(deviations.offsets),
            None if problem.measurement else Following._make(zeros((), (), n, n, n)),
            None if self.online is None else self.online.blank(model.posterior),
        )

    def continuing(self, new: Belief, old: Belief, same_model: bool, same_fit: bool) -> Belief:
        """The blank `new` one, with what still holds of one under another problem or another fit."""
        kept = ["inputs", "following", *["update"] * same_fit]
        kept += ["filters", "mismatch", "transients"] * same_model
        belief = new._replace(
            **{key: if_alike(getattr(old, key), getattr(new, key)) for key in kept}
        )
        last = Last._make(map(if_alike, old.last, new.last))
        if belief.filters is new.filters and old.filters.age > 0:
            # The new model has the deviations and the constants in it, which would count twice.
            n = len(last.state) if same_fit else len(self.reach)
            known = Gaussian(old.filters.mean[0, :n], old.filters.cov[0, :n, :n])
            belief = belief._replace(filters=self.bank.resumed(known))
        return belief._replace(last=last)

    def disturbed(self, model: Model, disturbance: Disturbance | None) -> Model:
        limits = (-np.inf, np.inf) if self.deviations is None else self.deviations.limits
        return model if disturbance is None else Disturbed(model, disturbance, limits)

    def update(
        self, problem: Problem, fitted: Model, belief: Belief, given: Observation
    ) -> tuple[Belief, Start]:
        """`fitted` is the model that the episode began with."""
        belief, stepped, constants = self.observe(problem, fitted, belief, given)
        plant = self.bank.plant(problem, updated_model(fitted, belief.update))
        times = Stage.ahead(given.step, problem.dt, constants)
        return belief, plan_start(self.bank, self.uses, plant, belief, stepped, given.on_way, times)

    def observe(
        self, problem: Problem, fitted: Any, old: Belief, given: Observation
    ) -> tuple[Belief, Stepped, Array]:
        """The belief, whose `last` is then the present; the filters' last step; and the constants, with
        the estimated ones filled in."""
        plant = self.bank.plant(problem, updated_model(fitted, old.update))
        n, y, constants = problem.n, unbiased(problem, given.y), given.constants
        inputs, stepped = self._carried(plant, old, given._replace(y=y))
        filters, innovation, step, *_ = stepped
        state, estimated, theta = jnp.split(filters.mean[0], [plant.modelled, plant.size])
        if len(estimated):
            filled = Stage(given.step, jnp.zeros(problem.k)).changed(plant.uncertain, estimated)
            constants = jnp.where(jnp.isnan(constants), jnp.asarray(filled.constants), constants)
        if plant.whole:
            y = jnp.where(given.predicted, state[:n], y)
        state = state if self.uses.filters else jnp.concatenate([y, state[n:]])
        last = Last(state, constants[0], 1.0 * innovation.rejected)
        belief = old._replace(last=last, filters=filters)

        follows, adapted = (given.missed == 0) & (old.filters.age > 0), old.adapted(plant.size)
        if old.following is not None:
            following = old.following.after(y, innovation, adapted, follows, problem.angles)
            following = choose(innovation.new.any() | ~follows, following, old.following)
            belief = belief._replace(following=following)

        before = Stage.ahead(given.step - 1, problem.dt, old.last.constants[None])[0]
        at = old.last.state, step.inputs[0], before
        doubt = unsure(plant.model, *at, diagonal(step.W)[:n]) if plant.whole else 0.0
        revised = findings.revision(plant, stepped, len(constants) - problem.delay - 1)
        mismatch = old.mismatch.after(innovation, filters.readings, adapted, revised, doubt)
        if old.transients is not None:
            offsets = theta[: len(old.transients.lasting)] * belief.established
            after = old.transients.slowly_after if plant.modelled > n else old.transients.after
            belief = belief._replace(inputs=inputs, transients=after(offsets))
            clear = Clear.of(self.bank, filters, jnp).any()
            mismatch = mismatch.with_deviation(clear & belief.established)

        if self.online is not None and old.update is not None:
            valid = follows & belief.established & ~innovation.outlying.any() & (filters.age > 1)
            valid &= (self.bank.uncertain > 0) & (adapted | self.online.fitted)
            if not self.online.fitted and self.deviations is not None:
                # Under a lag or a drifting offset the errors last, and slopes would fit the feedback.
                late = self.deviations.delay(*belief.theta(plant.size)) > 0
                valid &= ~(late | jnp.any(filters.levels[0, self.bank.kinds == DRIFT] > 0))
            data = old.last.state[:n], step.inputs[0], findings.miss(plant, stepped), valid
            belief = belief._replace(update=self.online.observe(fitted, old.update, *data))
        return belief._replace(mismatch=mismatch), stepped, constants

    def _carried(self, plant: Plant, old: Belief, given: Observation) -> tuple[Array, Stepped]:
        """The inputs that have acted and the filters' last step, across any missed periods."""
        problem, begun = plant.problem, old.filters.age > 0
        follows = begun & (given.missed >= 0) & (given.missed <= _MOST_MISSED)
        missed, told = jnp.where(follows, given.missed, 0.0), given.constants[:1]
        constants = jnp.where(jnp.isnan(told), problem.constants, told) if problem.k else told  # type: ignore[arg-type]
        of_s = jnp.asarray(told)[0, np.array(plant.uncertain, int)]
        established, unreachable = jnp.asarray(old.established), jnp.zeros(problem.p, bool)
        if old.following is not None:
            far = jnp.abs(old.following.missed(given.y, problem.angles)) > self.reach
            unreachable = far & ~established

        def advance(state: Any) -> Any:
            inputs, filters, _, k = state
            u = jnp.asarray(given.inputs)[jnp.minimum(k, problem.delay).astype(int)]
            inputs, step = jnp.concatenate([inputs[1:], u[None]]), given.step - missed + k
            before = Stage.ahead(step - 1, problem.dt, old.last.constants[None])[0]
            times = before, Stage.ahead(step, problem.dt, constants)[0]
            y, flags = jnp.where(k < missed, jnp.nan, given.y), (follows, established, unreachable)
            evidence = Evidence(y, inputs, *times, of_s, *flags, given.trim, given.predicted)
            filters, *rest = self.bank.step(plant, filters, evidence)
            return inputs, filters, rest, k + 1

        inputs = given.inputs[:1]
        if old.inputs is not None:
            inputs = jnp.where(begun, old.inputs, inputs)
        rest = example_of(advance, (inputs, old.filters, None, jnp.zeros(())))[2]
        first = inputs, old.filters, rest, jnp.zeros(())
        inputs, filters, rest, _ = jax.lax.while_loop(lambda s: s[3] <= missed, advance, first)
        return inputs, Stepped(filters, *rest)
