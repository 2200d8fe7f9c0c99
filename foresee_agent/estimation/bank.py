"""One step of the Kalman filter in use and of its rivals, which share one linearisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from foresee_agent.backends.algebra import apply, choose, diagonal, dot, finite
from foresee_agent.backends.lanes import across
from foresee_agent.backends.packed import zeros
from foresee_agent.estimation import levels as noise
from foresee_agent.estimation.deviations import Deviations
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.readings import GATE, Readings
from foresee_agent.estimation.rivals import (
    DRIFT,
    JUMP,
    LEADER,
    LOST,
    NEW_PARAMETERS,
    SENSOR,
    Rivals,
)
from foresee_agent.estimation.transition import Sensors, Transition, sensors, transition
from foresee_agent.estimation.unscented import Gaussian, corrected, whitened
from foresee_agent.prediction.moments import wrap
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.stage import Stage

_OUTLIER = GATE**2 / 2 - np.log(GATE) - 0.5  # its log likelihood, which is then continuous at the gate
_MATCHING_RATE = 0.05  # at which every level follows the size of the innovations
_SHAPING = 0.1  # the rate at which it follows their correlation
_MEMORY = 0.7  # of the running sum that they are correlated with
_FITTING_RATE = 0.2  # at which a rival fits its own kind of noise, which must be quick to win
_NEGLIGIBLE = 1e-4  # of the level that would double an innovation's variance
_NEW_CONSTANT = 0.25  # of its declared variance, for one that has changed once
_DECLARED_RANGE = 3.0  # standard deviations; beyond them, a constant no longer explains a deviation
# Where the model is known to be wrong, or has no noise at all, the constants' variance moves back
# toward the declared by this share in each step. It stays above (3%)², so that an error can be mended.
_FORGETTING = 1e-3
_WEAR = 1e-5  # the same otherwise, since a slow change never shows in any one stretch of readings
_STALE = 16.0  # times the sensor's variance and the squared innovation, for a reading that is repeated
# Hidden states that no filter corrects start afresh after a miss of this many standard deviations plus
# this share of the step. Both are generous, since they are there to follow a gust.
_RESTART_GATE, _RESTART_SHARE = 8.0, 0.25
_SETTLING = 0.8  # the share of their first error's variance that is left after each step


class Filters(NamedTuple):
    """The leader and its rivals, over (s, θ). All zero before an episode's first step."""

    mean: Float[Array, "filters f"]
    cov: Float[Array, "filters f f"]
    levels: Float[Array, "filters levels"]
    recent: Float[Array, "filters p"]  # a running sum of its normalised innovations, of variance 1
    scores: Float[Array, " filters"]
    readings: Readings
    age: Float[Array, ""]  # the readings since the state last started afresh


class Reading(NamedTuple):
    """One step's evidence."""

    y: Float[Array, " p"]  # with NaN for a sensor that has none
    inputs: Float[Array, "HISTORY+1 m"]  # up to the one that has just acted
    before: Stage
    now: Stage
    told: Float[Array, " k"]  # the constants, with NaN for those that are to be estimated
    follows: Bool[Array, ""]  # whether the filters are at the step before
    established: Any  # whether the observations are known to follow the inputs
    unreachable: Any  # (p,), whether no input could have moved the reading so far
    trim: Float[Array, " m"]  # taken for the input before the first reading


class Innovation(NamedTuple):
    """Of the filter that made the forecast. It is the only test of surprise."""

    residual: Float[Array, " p"]  # zero without a reading
    variance: Float[Array, " p"]
    noise: Float[Array, " p"]  # the part of it that is the model's and the sensor's own
    resolution: Float[Array, " p"]  # the error that rounding can cause
    new: Bool[Array, " p"]  # neither missing nor stale
    outlying: Bool[Array, " p"]
    rejected: Bool[Array, " p"]  # and so not believed
    gains: Float[Array, "p f"]  # the corrections for one standard deviation of each, in turn
    correction: Float[Array, " f"]


class Stepped(NamedTuple):
    filters: Filters
    innovation: Innovation
    transition: Transition
    sensors: Sensors
    sources: noise.Sources


class _Given(NamedTuple):
    """What all filters share in a step."""

    filtering: bool
    sensors: Sensors
    sources: noise.Sources
    V: Array
    seen: Array  # (p,)
    new: Array
    units: Array  # the levels that would double the leader's innovations' variances


class Bank(eqx.Module):
    rule: Rule
    deviations: Deviations | None
    start: Gaussian  # of s, before the first observation
    V: np.ndarray
    large: np.ndarray  # a large value of each level but the sensors'
    uncertain: np.ndarray  # (n,), 0 for a state whose equation only defines another, and so cannot err
    noiseless: np.ndarray  # 1 if the model has no noise
    rivals: Rivals = eqx.field(static=True)
    informed: bool = eqx.field(static=True)  # whether `start` says anything of the state
    exact: bool = eqx.field(static=True)  # whether y is the state, without noise

    @property
    def size(self) -> int:
        """Of a filter's vector."""
        return len(self.start.mean) + (self.deviations.size if self.deviations else 0)

    def plant(self, problem: Problem, model: Model) -> Plant:
        return Plant(problem, model, len(self.start.mean))

    def kinds(self, n: int) -> np.ndarray:
        return noise.kinds(n, len(self.large) - n, len(self.V))

    def blank(self) -> Filters:
        count, f, p = len(self.rivals), self.size, len(self.V)
        arrays = zeros((count, f), (count, f, f), (count, len(self.large) + p), (count, p), count)
        return Filters._make([*arrays, Readings._make(zeros(*[p] * 5)), np.zeros(())])

    def resumed(self, known: Gaussian) -> Filters:
        """From an estimate of the first entries of s, with no deviation."""
        filters, size, count = self.blank(), len(self.start.mean), len(known.mean)
        filters.mean[0, :size], filters.cov[0, :size, :size] = self.start
        filters.mean[0, :count], filters.cov[0, :count, :count] = known
        filters.scores[1:] = LOST
        return filters._replace(age=np.ones(()))

    def step(self, plant: Plant, old: Filters, given: Reading) -> Stepped:
        y, rivals, begun = given.y, self.rivals, old.age > 0
        fresh = rivals.stale(old.scores) | ~begun
        enabled = self._enabled(plant, old.mean[0], given.told)
        before, levels = self._copied(plant, old, fresh, enabled)
        rule = None if self.exact and plant.size == plant.modelled else self.rule
        step = transition(plant, self.deviations, rule, before, given.inputs, given.before)
        step = step._replace(W=step.W + self._settling(plant, old.age))
        going = begun & given.follows & jnp.isfinite(step.means[0].sum() + step.W.sum())

        def predicted(s: Gaussian, mean: Array) -> Gaussian:
            prior = choose(going, Gaussian(mean, step.covariance(s.cov)), self._restarted(plant, s))
            return self._pinned(plant, prior, given.told)

        priors = across(predicted, before, step.means)
        step = step._replace(means=priors.mean, F=finite(step.F), W=finite(step.W))
        reading = sensors(plant, self.rule, step, priors.cov[0], given.now)
        sources = noise.Sources.of(plant, step, reading, self.large, enabled[: len(self.large)])
        moved = reading.of(wrap(priors.mean[0] - before.mean[0], plant.angles)[:, None])[:, 0]
        change = jnp.maximum(old.readings.change, going * finite(jnp.abs(moved)))
        readings = old.readings._replace(change=change)
        resolution = readings.resolution(reading.readings[0])
        V = self.V + jnp.maximum(resolution**2 - diagonal(self.V), 0.0) * np.eye(len(y)) + reading.noise

        seen = ~jnp.isnan(y) & jnp.isfinite(reading.readings[0])
        residuals = jnp.where(seen, wrap(y - reading.readings, plant.output_angles), 0.0)
        variance = _variances(reading, priors.cov[0], V) + apply(sources.direct, levels[0])
        # A sensor without noise is believed, unless the state cannot be read from it anyway.
        doubted = (JUMP in rivals) & going & ((diagonal(self.V) > 0) | (not plant.whole))
        stale = doubted & readings.stale(y, residuals[0] ** 2 / variance)
        stale &= given.established | stale.all()  # on a grid, some entries repeat
        new, skips = seen & ~stale, doubted & given.established & (readings.skips_left > 0)
        held = stale * (_STALE * (diagonal(V) + residuals[0] ** 2) - diagonal(V)) * np.eye(len(y))
        units = sources.attribution(variance).sum(axis=1)
        shared = _Given(not self.exact, reading, sources, V + held, seen, new, units)

        kinds = self.kinds(plant.n)
        own, least = rivals.table("kind")[:, None] == kinds, rivals.table("least")[:, None]
        fitted = own * (least > 0) * jnp.pad(self.uncertain, (0, len(kinds) - plant.n), constant_values=1)
        levels = jnp.maximum(levels, least * fitted * units)
        once = (fresh & rivals.where(NEW_PARAMETERS))[:, None] * (kinds == DRIFT) * units
        # Only the jump takes the first reading that is far off. All rivals take the next.
        takes = rivals.where(JUMP)[:, None] | ~rivals.where(LEADER)[:, None] & (readings.skipped > 0)
        tables = levels, old.recent * ~fresh[:, None], once, skips & ~takes, jnp.asarray(own), fitted
        posteriors, levels, recent, likelihoods, outlying, gains = across(
            lambda *row: _corrected(shared, *row), priors, residuals, *tables
        )

        unrelated = jnp.any(outlying[0] & given.unreachable)
        skipped = outlying[0] & skips
        scores = jnp.where(begun, old.scores, LOST)
        scores = rivals.scored(scores, likelihoods, outlying.any(axis=1))
        scores = jnp.where((unrelated | ~going) & ~rivals.where(LEADER), LOST, scores)
        best = jnp.argmax(scores) == np.arange(len(rivals))

        def led(table: Array) -> Array:
            """With the winner's row first."""
            shape = -1, *[1] * (table.ndim - 1)
            first = jnp.sum(jnp.where(best.reshape(shape), table, 0.0), axis=0, keepdims=True)
            return jnp.concatenate([first, table[1:]])

        skipped &= best[0]
        ended = best | rivals.where(JUMP) & ~jnp.any(skipped | ~new & (readings.skipped > 0))
        scores = jnp.where(ended, LOST, scores - scores.max()) * ~rivals.where(LEADER)
        posteriors, levels, recent = jax.tree.map(led, (posteriors, levels, recent))

        afresh = (unrelated | ~(going | self.informed & ~begun)) & seen.all()
        if self.exact and plant.modelled > plant.n:
            sd = jnp.sqrt(variance + plant.model.memory.surprise**2)  # type: ignore[attr-defined]
            allowed = _RESTART_GATE * sd + _RESTART_SHARE * jnp.abs(moved)
            afresh |= jnp.any(jnp.abs(residuals[0]) > allowed)
        afresh &= plant.whole
        first = self.start.mean[: plant.modelled]
        if plant.whole:
            first = jnp.concatenate([y, first[plant.n :]])
            first = plant.started(y, given.trim, given.now) if self.exact else first
        wrong = (self.noiseless > 0) | jnp.any(levels[0] > 0)
        forgets = jnp.where(wrong, _FORGETTING, _WEAR * (self.deviations is not None))

        def finished(s: Gaussian, prior: Gaussian) -> Gaussian:
            s = choose(jnp.isfinite(s.mean.sum() + s.cov.sum()), s, prior)
            if plant.whole:
                s = choose(afresh, self._restarted(plant, prior, first), self._read(plant, s, y))
            return self._pinned(plant, self._bounded(plant, s, forgets), given.told)

        mean, cov = across(finished, posteriors, priors)
        readings = readings.after(y, new, outlying[0] & best[0], skipped)
        age = jnp.where(afresh, 1.0, jnp.minimum(old.age + 1, 1e3))
        filters = Filters(mean, cov, finite(levels), finite(recent), scores, readings, age)
        own_noise = _variances(reading, jnp.pad(step.W, (0, self.size - len(step.W))), V)
        own_noise += levels[0, kinds == SENSOR]
        rejected = skipped | stale & (readings.skipped > 0)
        flags = new & going, outlying[0], rejected
        correction = wrap(mean[0] - priors.mean[0], plant.angles)
        innovation = Innovation(residuals[0], variance, own_noise, resolution, *flags, gains[0], correction)
        return Stepped(filters, innovation, step, reading, sources)

    def _enabled(self, plant: Plant, leader: Array, told: Array) -> Array:
        """Which levels, and then which gains and taps, may explain a deviation. The user's own
        constants come first, while they are estimated and within their declared range."""
        if self.deviations is None:
            return jnp.ones(plant.n)
        declared, constants = self.deviations.declared, slice(plant.modelled, plant.size)
        variances = diagonal(self.start.cov)[constants]
        free = jnp.isnan(told[: len(variances)]) & (variances > 0)
        within = (leader - jnp.pad(self.start.mean, (0, self.deviations.size)))[constants] ** 2
        serve = free.any() & jnp.all(~free | (within <= _DECLARED_RANGE**2 * variances))
        ours = jnp.pad(1 - serve * declared, (0, self.deviations.size - len(declared)), constant_values=1)
        return jnp.concatenate([jnp.ones(plant.n), free, ours])

    def _copied(
        self, plant: Plant, old: Filters, fresh: Array, enabled: Array
    ) -> tuple[Gaussian, Array]:
        """The filters and their levels, with each `fresh` one made from the leader."""
        more, rivals = (0, self.size - plant.size), self.rivals
        start = Gaussian(jnp.pad(self.start.mean, more), jnp.pad(self.start.cov, more))
        leader = choose(old.age > 0, Gaussian(old.mean[0], old.cov[0]), start)
        cov = leader.cov
        if self.deviations is not None:
            constants = _NEW_CONSTANT * diagonal(self.start.cov)[plant.modelled :]
            wanted = jnp.concatenate([constants, self.deviations.variances])
            wanted = jnp.pad(wanted * enabled[plant.n :], (plant.modelled, 0))
            added = jnp.maximum(wanted - diagonal(cov), 0.0) * (wanted > 0) * np.eye(self.size)
            cov = cov + rivals.where(NEW_PARAMETERS)[:, None, None] * added
        levels = rivals.table("factors")[:, self.kinds(plant.n)] * old.levels[0]
        mean, levels = choose(fresh[:, None], (leader.mean, levels), (old.mean, old.levels))
        return Gaussian(mean, jnp.where(fresh[:, None, None], cov, old.cov)), levels

    def _settling(self, plant: Plant, age: Array) -> Any:
        """The noise that stands for the error of hidden states that have just started afresh."""
        if not self.exact or plant.modelled == plant.n:
            return 0.0
        variances = plant.model.memory.surprise**2 * jnp.exp(np.log(_SETTLING) * (age - 1))  # type: ignore[attr-defined]
        return dot(plant.noise_gain * variances, plant.noise_gain.T)

    def _restarted(self, plant: Plant, s: Gaussian, read: Array | None = None) -> Gaussian:
        """With the model's state as at the start, or as it has been `read`."""
        size, n = plant.modelled, plant.n
        mean, cov = self.start.mean[:size], self.start.cov[:size, :size]
        if read is not None:
            hidden = np.arange(size) >= n
            mean, cov = read, cov * (hidden & hidden[:, None]) + jnp.pad(self.V, (0, size - n))
        rest = np.arange(self.size) >= size
        cov = s.cov * (rest & rest[:, None]) + jnp.pad(cov, (0, self.size - size))
        return Gaussian(jnp.concatenate([mean, s.mean[size:]]), cov)

    def _read(self, plant: Plant, s: Gaussian, y: Array) -> Gaussian:
        """For a y that is the state: with y's own turns of each angle, and y itself if it has no noise."""
        x, rest = s.mean[: plant.n], np.arange(self.size) >= plant.modelled
        near = jnp.where(diagonal(self.V) == 0, y, y + wrap(x - y, plant.angles))
        if plant.angles or self.exact:
            x = jnp.where(jnp.isnan(y) | ~(jnp.abs(y) < 1e3 * (1 + jnp.abs(x))) & (diagonal(self.V) > 0), x, near)
        cov = s.cov * (rest & rest[:, None] | jnp.isnan(y[0])) if self.exact else s.cov
        return Gaussian(jnp.concatenate([x, s.mean[plant.n :]]), cov)

    def _bounded(self, plant: Plant, s: Gaussian, forgetting: Array) -> Gaussian:
        """Inside the domain and the range of the gains, and with the constants' variance renewed."""
        x, rest, theta = jnp.split(s.mean, [plant.n, plant.size])
        theta = theta if self.deviations is None else self.deviations.bounded(theta)
        mean = jnp.concatenate([plant.problem.inside(x), rest, theta])
        if plant.size == plant.modelled:
            return Gaussian(mean, s.cov)
        lost = (diagonal(self.start.cov) - diagonal(s.cov)[: plant.size])[plant.modelled :]
        added = jnp.pad(forgetting * jnp.maximum(lost, 0.0), (plant.modelled, len(theta)))
        return Gaussian(mean, s.cov + added * np.eye(self.size))

    def _pinned(self, plant: Plant, s: Gaussian, told: Array) -> Gaussian:
        """With the constants that are `told` at those values, and at their declared spread."""
        if plant.size == plant.modelled:
            return s
        more = self.size - plant.size
        values = jnp.pad(told, (plant.modelled, more), constant_values=jnp.nan)
        free, declared = jnp.isnan(values), jnp.pad(self.start.cov, (0, more))
        cov = s.cov * (free & free[:, None]) + declared * ~(free | free[:, None])
        return Gaussian(jnp.where(free, s.mean, values), cov)


def _variances(reading: Sensors, P: Array, V: Array) -> Array:
    """Of the innovations."""
    own = diagonal(P)[: len(V)] if reading.C is None else jnp.sum(reading.of(P) * reading.C, axis=1)
    return own + diagonal(V)


def _corrected(
    given: _Given,
    prior: Gaussian,
    residual: Array,
    levels: Array,
    recent: Array,
    once: Array,
    skips: Array,
    own: Array,
    fitted: Array,
) -> tuple[Gaussian, Array, Array, Array, Array, Array]:
    """One filter's posterior, next levels, log likelihood, outlying readings and gains.

    It explains an outlier by the sensor if it `skips` that reading, and otherwise by its `own` levels.
    Those that are `fitted` keep that change. The levels `once` count in this step alone.
    """
    sources, reading, p = given.sources, given.sensors, len(residual)
    variance = _variances(reading, prior.cov, given.V) + apply(sources.direct, levels + once)
    squares, attribution = residual**2 / variance, sources.attribution(variance)
    outlying = given.new & ~(squares <= GATE**2)
    excess = jnp.where(outlying, squares - 1, 0.0)
    explaining = own * apply(attribution, excess * ~skips)
    added = levels + once + explaining

    prior = prior._replace(cov=prior.cov + sources.covariance(added, len(prior.mean)))
    cross = reading.of(prior.cov)
    S = reading.of(cross.T) + given.V + (added[-p:] + skips * excess * variance) * np.eye(p)
    readings = whitened(S, jnp.hstack([cross, sources.shown]), residual, given.seen)
    gains, shown = jnp.split(readings.gains, [len(prior.mean)], axis=1)
    readings = readings._replace(gains=gains)
    likelihood = jnp.sum(given.new * readings.log_likelihoods) - _OUTLIER * outlying.sum()

    usual = given.new & ~outlying
    excess, information = noise.excess(shown * usual[:, None], readings.innovations)
    units = attribution.sum(axis=1)
    excess *= jnp.minimum(information * units, 1.0)  # less, for a level that these readings hardly show
    # Innovations that keep their sign ask for more process noise, and those that turn it for less.
    normalised = jnp.where(usual, residual / jnp.sqrt(variance), 0.0)
    correlation = finite(apply(attribution, normalised * recent) / units)
    recent = jnp.where(usual, _MEMORY * recent + (1 - _MEMORY**2) ** 0.5 * normalised, recent)
    way = np.where(np.arange(len(levels)) < len(levels) - p, 1.0, -1.0) * given.filtering
    levels *= jnp.exp(_SHAPING * way * correlation) * (1 + _MATCHING_RATE * excess)
    levels += fitted * (explaining + _FITTING_RATE * excess * units)
    levels = jnp.where(levels > _NEGLIGIBLE * given.units, levels, 0.0)
    return corrected(prior, readings), levels, recent, likelihood, outlying, readings.gains
