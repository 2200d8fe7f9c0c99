"""One step of the Kalman filter in use and of its rivals, which share one linearisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, choose, diagonal, finite
from foresee_agent.backends.lanes import across
from foresee_agent.backends.packed import zeros
from foresee_agent.estimation.correction import Corrected, Role, Shared, correct
from foresee_agent.estimation.filters import Evidence, Filters, Innovation, Stepped
from foresee_agent.estimation.levels import Sources
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.readings import Readings
from foresee_agent.estimation.rivals import (
    DRIFT,
    JUMP,
    LEADER,
    LOAD,
    LOST,
    NEW_PARAMETERS,
    OFFSET_DRIFT,
    PROCESS,
    SENSOR,
    Rivals,
)
from foresee_agent.estimation.transition import Sensors, Transition, sensors, transition
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.estimation.vector import Vector
from foresee_agent.models.learned import memory_of
from foresee_agent.prediction.moments import wrap
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem

# Where the model is known to be wrong, or has no noise at all, the constants' variance moves back
# toward the declared by this share in each step. It stays above (3%)², so that an error can be mended.
_FORGETTING = 1e-3
_WEAR = 1e-5  # the same otherwise, since a slow change never shows in any one stretch of readings
# A model without noise would fix them in one step, before its own error has had the steps to show. So
# there the share starts at this, and is multiplied by it in each step.
_EARLY_FORGETTING = 0.6
# A stale reading's variance, in its own plus its squared innovation. Several then count less than one.
_STALE = 16.0
# Hidden states that no filter corrects start afresh after a miss of this many standard deviations plus
# this share of the step. Both are generous, since they are there to follow a gust.
_RESTART_GATE, _RESTART_SHARE = 8.0, 0.25
# Hidden states follow a passing error themselves, and with offsets they would overreact to it. So beside
# them this share of the evidence for a deviation counts, and one violent manoeuvre is too short to give it.
_WITH_MEMORY = 0.1
_SETTLING = 0.8  # the share of the variance of their first error that is left after each step
_OLDEST = 1e3  # the age at which that is long over


class _Predicted(NamedTuple):
    """All filters, before the readings."""

    priors: Gaussian  # without the noise of the levels
    levels: Array
    fresh: Array  # which have just been copied from the leader
    going: Array  # whether they follow from the last step
    moved: Array  # (p,), the leader's change of each reading
    transition: Transition
    sensors: Sensors
    sources: Sources


class Bank(eqx.Module):
    rule: Rule
    vector: Vector
    V: np.ndarray
    large: np.ndarray  # a large value of each level but the sensors'
    uncertain: np.ndarray  # (n,), 0 for a state whose equation only defines another, so cannot err
    noiseless: np.ndarray  # 1 if the model has no noise
    wait: np.ndarray  # the steps before any deviation is looked for
    model_error: np.ndarray | None  # as in the Options
    rivals: Rivals = eqx.field(static=True)
    informed: bool = eqx.field(static=True)  # whether the start says anything of the state
    exact: bool = eqx.field(static=True)  # whether y is the state, without noise

    @property
    def kinds(self) -> np.ndarray:
        """Of the levels."""
        counts = len(self.uncertain), len(self.large) - len(self.uncertain), len(self.V)
        return np.repeat([PROCESS, DRIFT, SENSOR], counts)

    def plant(self, problem: Problem, model: Model) -> Plant:
        return Plant(problem, model, self.vector.declared, self.vector.uncertain)

    def blank(self) -> Filters:
        count, f, p = len(self.rivals), self.vector.size, len(self.V)
        arrays = zeros((count, f), (count, f, f), (count, len(self.kinds)), (count, p), count)
        return Filters._make([*arrays, Readings._make(zeros(*[p] * 5)), np.zeros(())])

    def resumed(self, known: Gaussian) -> Filters:
        """From an estimate of the first entries of s, with no deviation."""
        filters: Any = self.blank()
        for mean, cov in (self.vector.start, known):
            filters.mean[0, : len(mean)], filters.cov[0, : len(mean), : len(mean)] = mean, cov
        filters.scores[1:] = LOST
        return filters._replace(age=np.ones(()))

    def step(self, plant: Plant, old: Filters, given: Evidence) -> Stepped:
        ahead = self._predicted(plant, old, given)
        sensors, sources, going = ahead.sensors, ahead.sources, ahead.going
        y = jnp.where(given.predicted, sensors.readings[0], given.y)
        change = jnp.maximum(old.readings.change, going * finite(jnp.abs(ahead.moved)))
        readings, eye = old.readings._replace(change=change), np.eye(len(y))
        resolution = readings.resolution(sensors.readings[0])
        V = self.V + jnp.maximum(resolution**2 - diagonal(self.V), 0.0) * eye + sensors.noise

        seen = ~jnp.isnan(y) & jnp.isfinite(sensors.readings[0])
        residuals = jnp.where(seen, wrap(y - sensors.readings, plant.output_angles), 0.0)
        variance = sensors.variances(ahead.priors.cov[0], V) + apply(
            sources.direct, ahead.levels[0]
        )
        # A sensor without noise is believed, unless the state cannot be read from it anyway.
        doubted = (JUMP in self.rivals) & going & ((diagonal(self.V) > 0) | (not plant.whole))
        stale = doubted & readings.stale(y, residuals[0] ** 2 / variance)
        stale &= given.established | stale.all()  # on a grid, some entries repeat
        new, skips = seen & ~stale, doubted & given.established & (readings.skips_left > 0)
        held = stale * (_STALE * (diagonal(V) + residuals[0] ** 2) - diagonal(V)) * eye
        units = sources.attribution(variance).sum(axis=1)
        shared = Shared(sensors, sources, V + held, seen, new, units, self.exact)
        results = self._corrected(shared, ahead, old, residuals, skips)

        outlying = results.outlying[0]
        unrelated, waiting = jnp.any(outlying & given.unreachable), ~new & (readings.skipped > 0)
        shares = np.where(self.rivals.deviating & (plant.modelled > plant.n), _WITH_MEMORY, 1.0)
        scores = self.rivals.scored(
            old.scores, results.log_likelihood, results.outlying.any(axis=1), shares
        )
        early = (old.age < self.wait) & self.rivals.deviating
        counts = going & ~unrelated & ~early
        best, scores = self.rivals.decided(scores, counts, outlying & skips | waiting)
        skipped = outlying & skips & best[0]

        afresh = unrelated | ~(going | self.informed & (old.age == 0))
        if self.exact and (memory := memory_of(plant.model)) is not None:
            sd = jnp.sqrt(variance + memory.surprise**2)
            allowed = _RESTART_GATE * sd + _RESTART_SHARE * jnp.abs(ahead.moved)
            afresh |= jnp.any(jnp.abs(residuals[0]) > allowed)
        afresh &= plant.whole & seen.all()
        rejected = skipped | stale & (readings.skipped > 0)
        posteriors, levels, recent = jax.tree.map(lambda table: _led(best, table), results[:3])
        believed = given._replace(y=jnp.where(rejected, jnp.nan, y))
        forgetting = self._forgetting(levels[0], old.age)
        mean, cov = self._finished(plant, posteriors, ahead.priors, forgetting, believed, afresh)

        readings = readings.after(y, new, outlying & best[0], skipped)
        age = jnp.where(afresh, 1.0, jnp.minimum(old.age + 1, _OLDEST))
        filters = Filters(mean, cov, finite(levels), finite(recent), scores, readings, age)
        W = jnp.pad(ahead.transition.W, (0, self.vector.size - plant.modelled))
        noise = sensors.variances(W, V) + levels[0, self.kinds == SENSOR]
        innovation = Innovation(
            *(residuals[0], variance, noise, resolution, new & going, outlying, rejected),
            *(results.gains[0], wrap(mean[0] - ahead.priors.mean[0], plant.angles)),
        )
        return Stepped(filters, innovation, ahead.transition, sensors, sources)

    def _predicted(self, plant: Plant, old: Filters, given: Evidence) -> _Predicted:
        vector, rivals, begun = self.vector, self.rivals, old.age > 0
        leader = choose(begun, Gaussian(old.mean[0], old.cov[0]), vector.first)
        fresh, free = rivals.stale(old.scores) | ~begun, vector.free(plant, leader.mean, given.told)
        cov = leader.cov
        if NEW_PARAMETERS in rivals:
            first = rivals.where(OFFSET_DRIFT)[:, None] & vector.confounded(cov, given.inputs)
            opens = rivals.where(NEW_PARAMETERS, LOAD)[:, None] | first
            cov += opens[:, None] * vector.reopened(plant, cov, free)
        copies = leader.mean, rivals.table("factors")[:, self.kinds] * old.levels[0]
        mean, levels = choose(fresh[:, None], copies, (old.mean, old.levels))
        before = Gaussian(mean, jnp.where(fresh[:, None, None], cov, old.cov))

        rule = None if self.exact and plant.size == plant.modelled else self.rule
        step = transition(plant, vector.deviations, rule, before, given.inputs, given.before)
        if self.exact and (memory := memory_of(plant.model)) is not None:
            # For the error of hidden states that have just started afresh.
            left = jnp.exp(np.log(_SETTLING) * (old.age - 1))
            step = step.noisier(plant, left * memory.surprise**2)
        if self.model_error is not None and plant.whole:
            change = jnp.abs(wrap(step.means[0] - leader.mean, plant.angles)[: plant.n])
            change = jnp.maximum(finite(change), old.readings.change)
            step = step.noisier(plant, (self.model_error * change) ** 2)
        going = begun & given.follows & jnp.isfinite(step.means[0].sum() + step.W.sum())

        def predicted(s: Gaussian, mean: Array) -> Gaussian:
            prior = choose(
                going, Gaussian(mean, step.covariance(s.cov)), vector.restarted(plant, s)
            )
            return vector.pinned(plant, prior, given.told)

        priors = across(predicted, before, step.means)
        step = step._replace(means=priors.mean, F=finite(step.F), W=finite(step.W))
        read = sensors(plant, self.rule, step, priors.cov[0], given.now)
        enabled = jnp.concatenate([np.ones(plant.n), free])[: len(self.large)]
        moved = read.of(wrap(priors.mean[0] - leader.mean, plant.angles)[:, None])[:, 0]
        sources = Sources.of(plant, step, read, self.large, enabled)
        return _Predicted(priors, levels, fresh, going, moved, step, read, sources)

    def _corrected(
        self, shared: Shared, ahead: _Predicted, old: Filters, residuals: Array, skips: Array
    ) -> Corrected:
        rivals, kinds, fresh = self.rivals, self.kinds, ahead.fresh[:, None]
        own, least = rivals.table("kind")[:, None] == kinds, rivals.table("least")[:, None]
        can_err = jnp.pad(self.uncertain, (0, len(kinds) - len(self.uncertain)), constant_values=1)
        fits = own * (least > 0) * can_err
        once = (fresh & rivals.where(NEW_PARAMETERS)[:, None] & (kinds == DRIFT)) * shared.units
        # All rivals take the second reading that is far off.
        again = ~rivals.where(LEADER)[:, None] & (old.readings.skipped > 0)
        roles = Role(once, jnp.asarray(own), fits, skips & ~(rivals.sudden[:, None] | again))
        levels = jnp.maximum(ahead.levels, least * fits * shared.units)
        tables = roles, ahead.priors, residuals, levels, old.recent * ~fresh
        return across(lambda *row: correct(shared, *row), *tables)

    def _forgetting(self, levels: Array, age: Array) -> Array:
        """Of the constants, for the leader's `levels`."""
        wrong = (self.noiseless > 0) | jnp.any(levels > 0)
        usual = jnp.where(wrong, _FORGETTING, _WEAR * (self.vector.deviations is not None))
        return jnp.maximum(usual, self.noiseless * jnp.exp(np.log(_EARLY_FORGETTING) * age))

    def _finished(
        self,
        plant: Plant,
        posteriors: Gaussian,
        priors: Gaussian,
        forgetting: Array,
        given: Evidence,
        afresh: Array,
    ) -> Gaussian:
        """Within their limits. If they start `afresh`, y alone is the state."""
        vector, (n, size), y = self.vector, (plant.n, plant.modelled), given.y

        def finished(s: Gaussian, prior: Gaussian) -> Gaussian:
            s = choose(jnp.isfinite(s.mean.sum() + s.cov.sum()), s, prior)
            if plant.whole:
                read = vector.read(plant, s, y, self.V, self.exact)
                s = choose(afresh, vector.restarted(plant, prior, first), read)
            return vector.pinned(plant, vector.bounded(plant, s, forgetting), given.told)

        if plant.whole:
            hidden, (mean, cov) = np.arange(size) >= n, vector.start
            cov = cov[:size, :size] * (hidden & hidden[:, None]) + jnp.pad(self.V, (0, size - n))
            mean = jnp.concatenate([y, mean[n:size]])
            first = Gaussian(plant.started(y, given.trim, given.now) if self.exact else mean, cov)
        return across(finished, posteriors, priors)


def _led(best: Array, table: Array) -> Array:
    """With the `best` row first."""
    chosen = jnp.where(best.reshape(-1, *[1] * (table.ndim - 1)), table, 0.0)
    return jnp.concatenate([chosen.sum(axis=0, keepdims=True), table[1:]])
