"""All that reacts to a prediction error: one filter, whose innovation everything else reads."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import apply, choose, diagonal, finite, gram
from foresee_agent.backends.packed import example_of, if_alike, zeros
from foresee_agent.estimation import ahead, findings
from foresee_agent.estimation.advice import Clear
from foresee_agent.estimation.ahead import Ahead, Noise
from foresee_agent.estimation.bank import Bank, Filters, Reading, Stepped
from foresee_agent.estimation.deviations import HISTORY
from foresee_agent.estimation.following import Following
from foresee_agent.estimation.mismatch import Mismatch, unsure
from foresee_agent.estimation.online import OnlineLearning, Update, updated_model
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.rivals import PROCESS, SENSOR
from foresee_agent.estimation.transients import Transients
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.models.disturbed import Disturbance, Disturbed
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.states import unbiased

MOST_MISSED = 1000  # periods that the estimate is carried across. After more it starts afresh


class Last(NamedTuple):
    """Where the step before began."""

    state: Float[Array, " n+q"]  # with the model's hidden states
    constants: Float[Array, " k"]
    rejected: Float[Array, " p"]


class Belief(NamedTuple):
    """What the observations of an episode have shown. All zero before its first."""

    mismatch: Mismatch  # first, where Python and C can read its flags without unpacking
    last: Last
    filters: Filters
    inputs: Float[Array, "HISTORY+1 m"] | None  # up to the last that has acted, if a delay can be found
    transients: Transients | None
    following: Following | None  # None where the observation is not the state
    update: Update | None

    @property
    def established(self) -> Any:
        return self.following is None or self.following.established


class Observation(NamedTuple):
    y: Float[Array, " p"]
    step: Float[Array, ""]
    missed: Float[Array, ""]  # the periods since the last observation, less 1; negative if unknown
    inputs: Float[Array, "d+1 m"]  # the one that acted after that observation, and the later ones
    trim: Float[Array, " m"]  # taken for the input before an episode
    constants: Float[Array, "d+H+1 k"]  # NaN for one that is to be estimated

    @property
    def on_way(self) -> Array:
        """(d + 1, m): the input that has just acted, and those that are still to. The last is held."""
        index = np.arange(len(self.inputs)) + jnp.maximum(self.missed, 0.0)
        return jnp.asarray(self.inputs)[jnp.minimum(index, len(self.inputs) - 1).astype(int)]


class Start(NamedTuple):
    """Where a plan starts: when its first action takes effect."""

    state: Float[Array, " n+q"]
    constants: Float[Array, "H+1 k"]
    delay: Any  # that has been found beyond the declared one
    ahead: Ahead | None  # None where the observation is the state, and nothing is declared late
    disturbance: Disturbance | None
    cov: Float[Array, "n+q n+q"] | None  # of the state's error, if there is no `ahead` to say so
    excess: Float[Array, " n"] | None  # the variance that it adds, as a share of the model's


class Estimator(eqx.Module):
    bank: Bank
    online: OnlineLearning | None
    reach: np.ndarray  # (n,), further than which the inputs cannot move a state in a few steps
    filters: bool = eqx.field(static=True)  # if not, each observation is taken for the state
    widens: bool = eqx.field(static=True)  # whether a plan gets the `excess`, whatever else it does

    def predicts(self, problem: Problem) -> bool:
        """Whether a plan starts from an estimate, whose errors it must know."""
        return self.filters or problem.delay > 0

    def init(self, problem: Problem, model: Any) -> Belief:
        n, p, deviations = problem.n, problem.p, self.bank.deviations
        r = deviations and deviations.offsets
        return Belief(
            Mismatch._make(zeros((), (), (), (), p)),
            Last._make(zeros(self.bank.plant(problem, model).modelled, problem.k, p)),
            self.bank.blank(),
            deviations and np.zeros((HISTORY + 1, problem.m)),
            deviations and Transients._make(zeros(r, r, *[(2, r)] * 3, r)),
            None if problem.measurement else Following._make(zeros((), (), n, n, n)),
            None if self.online is None else self.online.blank(model.posterior),
        )

    def continuing(self, new: Belief, old: Belief, same_model: bool, same_fit: bool) -> Belief:
        """The blank `new` one, with what still holds of one under another problem or another fit."""
        kept = {"inputs": old.inputs, "following": old.following}
        kept |= {"update": old.update} if same_fit else {}
        kept |= {"filters": old.filters, "mismatch": old.mismatch, "transients": old.transients} if same_model else {}
        belief = new._replace(**{key: if_alike(kept[key], getattr(new, key)) for key in kept})
        last = Last._make(map(if_alike, old.last, new.last))
        if belief.filters is new.filters and old.filters.age > 0:
            # The new model has the deviations and the constants in it, which would count twice.
            n = len(last.state) if same_fit else len(self.reach)
            known = Gaussian(old.filters.mean[0, :n], old.filters.cov[0, :n, :n])
            belief = belief._replace(filters=self.bank.resumed(known))
        return belief._replace(last=last)

    def disturbed(self, model: Model, disturbance: Disturbance | None) -> Model:
        if disturbance is None:
            return model
        deviations = self.bank.deviations
        return Disturbed(model, disturbance, deviations.limits if deviations else (-np.inf, np.inf))

    def no_disturbance(self, problem: Problem, model: Model) -> Disturbance | None:
        if self.bank.deviations is None and (self.predicts(problem) or not self.widens):
            return None
        m, size = problem.m, self.bank.plant(problem, model).modelled
        noise = None if self.predicts(problem) else np.zeros((size, size))
        return Disturbance._make([*zeros(m, m, problem.n, m), noise])

    def theta(self, belief: Belief) -> Gaussian:
        """The leader's, once the observations are known to follow the inputs."""
        size, filters = len(self.bank.start.mean), belief.filters
        theta = filters.mean[0, size:], filters.cov[0, size:, size:]
        return Gaussian(*(part * belief.established for part in theta))

    def update(
        self, problem: Problem, fitted: Model, belief: Belief, given: Observation
    ) -> tuple[Belief, Start]:
        """`fitted` is the model that the episode began with."""
        belief, stepped, constants = self.observe(problem, fitted, belief, given)
        plant = self.bank.plant(problem, updated_model(fitted, belief.update))
        return belief, self._start(plant, belief, stepped, given, constants)

    def observe(
        self, problem: Problem, fitted: Any, old: Belief, given: Observation
    ) -> tuple[Belief, Stepped, Array]:
        """The belief, whose `last` is then the present; the filters' last step; and the constants, with
        the estimated ones filled in."""
        plant, y = self.bank.plant(problem, updated_model(fitted, old.update)), unbiased(problem, given.y)
        inputs, stepped = self._carried(plant, old, given._replace(y=y))
        filters, innovation, step = stepped[:3]
        s, constants = filters.mean[0, : plant.size], given.constants
        if plant.size > plant.modelled:
            constants = jnp.where(jnp.isnan(constants), s[plant.modelled :], constants)
        state = s[: plant.modelled]
        if not self.filters:
            state = jnp.concatenate([y, state[problem.n :]])

        follows, following = (given.missed == 0) & (old.filters.age > 0), old.following
        adapted = jnp.any(old.filters.levels[0] > 0) | jnp.any(old.filters.mean[0, plant.size :] != 0)
        if following is not None:
            after = following.after(y, innovation, adapted, follows, problem.angles)
            following = choose(innovation.new.any() | ~follows, after, following)
        belief = old._replace(
            last=Last(state, constants[0], 1.0 * innovation.rejected),
            filters=filters,
            inputs=None if old.inputs is None else inputs,
            following=following,
        )
        if (transients := old.transients) is not None:
            offsets = slice(plant.size, plant.size + len(transients.lasting))
            found = filters.mean[0, offsets] * belief.established
            belief = belief._replace(transients=transients.after(found))

        horizon, u = len(constants) - problem.delay - 1, step.inputs[0]
        before = Stage.ahead(given.step - 1, problem.dt, old.last.constants[None])[0]
        noise = diagonal(step.W)[: problem.n]
        mismatch = old.mismatch.after(
            innovation,
            filters.readings,
            adapted,
            findings.revision(plant, stepped, horizon),
            unsure(plant.model, old.last.state, u, before, noise) if plant.whole else 0.0,
        )
        if self.bank.deviations is not None:
            clear = Clear.of(self.bank, filters, jnp).any()
            mismatch = mismatch.with_deviation(clear & belief.established)
        if self.online is not None and old.update is not None:
            valid = follows & belief.established & ~innovation.outlying.any() & (self.bank.uncertain > 0)
            valid &= filters.age > 1
            if not self.online.fitted:
                valid &= adapted
            x, miss = old.last.state[: problem.n], findings.miss(plant, stepped)
            belief = belief._replace(update=self.online.observe(fitted, old.update, x, u, miss, valid))
        return belief._replace(mismatch=mismatch), stepped, constants

    def _carried(self, plant: Plant, old: Belief, given: Observation) -> tuple[Array, Stepped]:
        """The inputs that have acted and the filters' last step, across any missed periods."""
        problem, begun = plant.problem, old.filters.age > 0
        follows = begun & (given.missed >= 0) & (given.missed <= MOST_MISSED)
        missed, told = jnp.where(follows, given.missed, 0.0), given.constants[:1]
        constants = jnp.where(jnp.isnan(told), problem.constants, told) if problem.k else told
        unreachable = jnp.zeros(problem.p, bool)
        if (following := old.following) is not None:
            far = jnp.abs(following.missed(given.y, problem.angles)) > self.reach
            unreachable = far & ~following.established

        def advance(state: Any) -> Any:
            inputs, filters, _, k = state
            u = jnp.asarray(given.inputs)[jnp.minimum(k, problem.delay).astype(int)]
            inputs, step = jnp.concatenate([inputs[1:], u[None]]), given.step - missed + k
            reading = Reading(
                jnp.where(k < missed, jnp.nan, given.y),
                inputs,
                Stage.ahead(step - 1, problem.dt, old.last.constants[None])[0],
                Stage.ahead(step, problem.dt, constants)[0],
                told[0],
                follows,
                jnp.asarray(old.established),
                unreachable,
                given.trim,
            )
            stepped = self.bank.step(plant, filters, reading)
            return inputs, stepped.filters, stepped._replace(filters=None), k + 1

        inputs = given.inputs[:1]
        if old.inputs is not None:
            inputs = jnp.where(begun, old.inputs, inputs)
        first = inputs, old.filters, None, jnp.zeros(())
        first = *first[:2], example_of(advance, first)[2], first[3]
        inputs, filters, stepped, _ = jax.lax.while_loop(lambda s: s[3] <= missed, advance, first)
        return inputs, stepped._replace(filters=filters)

    def _start(
        self, plant: Plant, belief: Belief, stepped: Stepped, given: Observation, constants: Array
    ) -> Start:
        problem, bank, filters = plant.problem, self.bank, belief.filters
        (n, d), size, modelled = (problem.n, problem.delay), plant.size, plant.modelled
        horizon, deviations, theta = len(constants) - d - 1, bank.deviations, self.theta(belief)
        s = jnp.concatenate([belief.last.state, filters.mean[0, modelled:size]])
        # A constant that is forecast moves on from its present value.
        plant, times = plant._replace(centre=s[modelled:]), Stage.ahead(given.step, problem.dt, constants)

        process, transient = jnp.zeros((size, size)), belief.transients and belief.transients.noise
        if len(bank.rivals) > 1:
            process = findings.process_noise(plant, bank, stepped, belief.inputs, transient)
        if self.filters and deviations is not None:
            white = filters.levels[0] * (bank.kinds(n) == PROCESS)
            process = jnp.where(belief.established, process, stepped.sources.covariance(white, size))
        elif not self.filters:
            process *= belief.established
        sensors = bank.V + filters.levels[0, bank.kinds(n) == SENSOR] * np.eye(problem.p)
        noise = Noise(process, sensors if self.filters else None, filters.readings.missing)

        disturbance, delay, queue = self.no_disturbance(problem, plant.model), 0.0, given.on_way
        if deviations is not None and belief.inputs is not None:
            lasting = jnp.concatenate([belief.transients.lasting, theta.mean[deviations.offsets :]])
            disturbance, delay = deviations.disturbance(lasting), deviations.delay(*theta)
            inputs = jnp.concatenate([belief.inputs, queue[1:]])
            plant = plant._replace(model=self.disturbed(plant.model, disturbance))
            if d:
                windows = inputs[np.arange(d + 1)[:, None] + np.arange(HISTORY + 1)]
                queue = jax.vmap(deviations.lagged, (None, 0))(theta.mean, windows)

        path, doubt = None, findings.disagreement(plant, bank, stepped) * belief.established
        if self.predicts(problem):
            estimate = Gaussian(s, filters.cov[0, :size, :size])
            if not self.filters:  # a model with hidden states has the sensor's noise in its own
                states = np.arange(size) < modelled
                cov = jnp.pad(bank.V, (0, size - n)) + bank.start.cov * ~(states | states[:, None])
                estimate = Gaussian(s, cov)
            path = ahead.declared_path(plant, bank.rule, estimate, noise, queue[1:], times)
            s = path.mean[-1]
        if deviations is not None:
            pending = deviations.pending(theta.mean, inputs, delay)
            s = ahead.across_found_delay(plant, s, pending, delay, times[d])
            effects = stepped.transition.F[:n, size : size + deviations.offsets]
            s = jnp.concatenate([problem.inside(s[:n] + apply(effects, belief.transients.shift)), s[n:]])
            rows = jnp.minimum(d + delay + np.arange(horizon + 1), d + horizon)
            constants = jnp.asarray(constants)[rows.astype(int)] if problem.k else constants[d:]
        else:
            constants = constants[d:]

        step, expected, cov = stepped.transition, None, None
        if path is not None:
            at = s, given.inputs[-1], times[d]
            expected = Ahead(path, ahead.errors(plant, path.cov[0] + doubt, noise, at, d + delay, horizon))
        elif disturbance is not None:
            added = process[:modelled, :modelled]
            if deviations is not None:
                A, cov = ahead.unseen(step.F[:, :modelled], step.W + added, delay)
                cov += doubt[:modelled, :modelled]
                cov += jnp.pad(gram(effects.T, belief.transients.variance), (0, modelled - n))
                grown = diagonal(ahead.through(A, step.W + added) - step.W - added)
                added += jnp.maximum(grown, 0.0) * np.eye(modelled)
            disturbance = disturbance._replace(noise=added)
        excess = finite(diagonal(process)[:n] / diagonal(step.W)[:n]) if self.widens else None
        return Start(s[:modelled], constants, delay, expected, disturbance, cov, excess)
