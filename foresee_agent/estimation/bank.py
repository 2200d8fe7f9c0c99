"""A bank of Kalman filters that differ in how wrong they take the model to be (Magill, 1965).

A filter that believes a wrong model soon ignores its sensors. So beside the one with the declared noise
run others with more, and the estimate is that of the one which has lately predicted best.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, diagonal, finite
from foresee_agent.backends.lanes import across
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Conditioned, Gaussian, condition, predict
from foresee_agent.prediction.moments import wrap
from foresee_agent.prediction.rules import Rule

# Each filter's further process noise, as a share of a large move of each state in one step. A Kalman
# filter loses little when its noise is wrong by a factor of two.
LEVELS = np.r_[0.0, 0.5 / 4.0 ** np.arange(5, -1, -1)]
# Heuristics. A score is a log likelihood over about 30 steps. A noisier filter must lead by enough
# that chance seldom displaces the declared one.
_DISCOUNT, _HANDICAPS = 0.97, np.r_[0.0, 4.0 + np.arange(len(LEVELS) - 1)]
# In the noisier filters, the constants' variance moves back toward its first value by this share in
# each step. So their standard deviation stays above 3% of the first, and a wrong estimate can recover.
_FORGETTING = 1e-3
_AVAILABILITY_RATE = 0.2  # at which a sensor's share of missing readings is measured
_WRONG = 0.1  # if the best filter's level is above this, the model is flagged as wrong
_PASSES = 4  # over one observation, each from a wider prior
_WIDENING = 10.0  # of that prior's variance, at least


class Filters(NamedTuple):
    """All zero before an episode's first step."""

    mean: Any  # (filters, s)
    cov: Any  # (filters, s, s)
    scores: Any  # (filters,)
    missing: Any  # (y,), the share of recent steps without a reading
    begun: Any


class Filtered(NamedTuple):
    estimate: Gaussian
    noise: Any  # (s,), the variance that its filter adds to the model's
    missing: Any
    lost: Any = False  # whether the model is far from explaining the observations


class Bank(eqx.Module):
    rule: Rule
    start: Gaussian  # before the first observation
    moves: np.ndarray  # (s,), what the inputs can do to each state in one step
    # 0 rules out the declared filter, where constants are uncertain and the noise is zero.
    trusted: np.ndarray
    informed: bool = eqx.field(static=True)  # whether `start` says anything of the state

    def blank(self, plant: Plant) -> Filters:
        count, s = len(LEVELS), plant.size
        shapes = (count, s), (count, s, s), (count,), (plant.outputs,), ()
        return Filters(*(np.zeros(shape) for shape in shapes))

    def best(self, scores: Any, xp: Any = jnp) -> Any:
        """True for the filter to use, alone."""
        ranks = xp.where((LEVELS > 0) | (self.trusted > 0), scores - _HANDICAPS, -np.inf)
        return xp.argmax(ranks) == np.arange(len(LEVELS))

    def step(
        self,
        plant: Plant,
        old: Filters,
        u: Array,
        y: Array,
        stages: Any,
        told: Array,
        follows: Array,
    ) -> tuple[Filters, Filtered]:
        """From the last step under `u` to the observation `y`. `stages` are those of both steps, and
        `told` has the constants that are not to be estimated, with NaN for the others."""
        begun, n, start = old.begun > 0, plant.modelled, self.start
        before = choose(
            begun, Gaussian(old.mean, old.cov), Gaussian(start.mean[None], start.cov[None])
        )
        before = Gaussian(*map(jnp.broadcast_to, before, (old.mean.shape, old.cov.shape)))
        # The χ² quantile at one in a million, nearly.
        gate, states = 25.0 + 2.5 * jnp.sum(~jnp.isnan(y)), np.arange(plant.size) < n

        def predicted(s: Gaussian, level: Array) -> tuple[Gaussian, Array]:
            result = predict(
                lambda point: plant.step(point, u, stages[0]), s, self.rule, plant.angles
            )
            sound = follows & begun & jnp.isfinite(result.mean.sum() + result.cov.sum())
            result = choose(sound, result, self._restarted(plant, s, start.mean, 0.0))
            move = wrap(result.mean - s.mean, plant.angles) * (np.arange(plant.size) < plant.n)
            noise = level**2 * (self.moves**2 + sound * move**2)
            return result._replace(cov=result.cov + sound * noise * np.eye(plant.size)), noise

        priors, noises = across(predicted, before, jnp.asarray(LEVELS))

        def conditioned(prior: Gaussian, widening: Array) -> Conditioned:
            prior = choose(widening > 0, self._restarted(plant, prior, prior.mean, widening), prior)
            return condition(
                lambda point: plant.measure(point, stages[1]),
                self._pinned(plant, prior, told),
                y,
                plant.V,
                self.rule,
                plant.output_angles,
                plant.angles,
            )

        # The state has jumped if the noisiest filter cannot explain y. If y is the whole state,
        # the best filter decides.
        judge = self.best(old.scores) if plant.plain else LEVELS[-1] == LEVELS

        def again(state: Any) -> Any:
            _, widening, passes = state
            result = across(lambda prior: conditioned(prior, widening), priors)
            surprise = jnp.sum(jnp.where(judge, result.surprise, 0.0))
            wider = jnp.maximum(widening * jnp.maximum(_WIDENING, surprise), 1.0)
            return result, jnp.where(surprise <= gate, -widening, wider), passes + 1

        none = Conditioned(priors, jnp.zeros(len(LEVELS)), jnp.zeros(len(LEVELS)))
        most = 1 if plant.whole else _PASSES
        result, widening, _ = jax.lax.while_loop(
            lambda state: (state[2] == 0) | ((state[1] > 0) & (state[2] < most)),
            again,
            (none, jnp.zeros(()), jnp.zeros(())),
        )
        jumped, going_on = widening != 0, follows & begun

        likelihoods = -(jnp.fmin(result.surprise, 2 * gate) + result.log_det) / 2
        likelihoods = finite(likelihoods - likelihoods[-1])
        scores = jnp.where(going_on & ~jumped, _DISCOUNT * old.scores + likelihoods, old.scores)
        best = self.best(scores)

        def pick(table: Array) -> Array:
            return jnp.sum(jnp.where(best.reshape(-1, *[1] * (table.ndim - 1)), table, 0.0), axis=0)

        leader = jax.tree.map(pick, result.posterior)

        def finished(s: Gaussian, prior: Gaussian, surprise: Array, level: Array) -> Gaussian:
            s = choose(surprise <= gate, s, leader)  # a filter that has lost track follows the best
            # A jump says nothing of the constants.
            kept = Gaussian(
                jnp.where(states, s.mean, prior.mean),
                jnp.where(states & states[:, None], s.cov, prior.cov * ~(states | states[:, None])),
            )
            s = choose(jumped, kept, s)
            if plant.whole:
                afresh = jumped | ~(going_on | (self.informed & ~begun))
                s = choose(afresh, self._restarted(plant, prior, start.mean, 0.0), s)
                s = plant.observed(s, y, afresh)
            drift = _FORGETTING * (level > 0) * (start.cov - s.cov) * ~(states | states[:, None])
            drift = jnp.maximum(diagonal(drift), 0.0) * np.eye(plant.size)
            s = self._pinned(plant, s._replace(cov=s.cov + drift), told)
            return choose(jnp.isfinite(s.mean.sum() + s.cov.sum()), s, prior)

        mean, cov = across(finished, result.posterior, priors, result.surprise, jnp.asarray(LEVELS))
        missing = old.missing + _AVAILABILITY_RATE * (jnp.isnan(y) - old.missing)
        lost = jumped | (pick(jnp.asarray(LEVELS)) > _WRONG)
        belief = Filtered(Gaussian(pick(mean), pick(cov)), pick(noises), missing, lost)
        return Filters(mean, cov, scores, missing, jnp.ones(())), belief

    def _restarted(self, plant: Plant, s: Gaussian, mean: Array, widening: Any) -> Gaussian:
        """With the model's state at `mean`, as uncertain as at the start or `widening` times more."""
        states = np.arange(plant.size) < plant.modelled
        wide = widening * (self.start.cov + self.moves**2 * np.eye(plant.size))
        cov = jnp.where(widening > 0, wide, self.start.cov) * (states & states[:, None])
        return Gaussian(jnp.where(states, mean, s.mean), cov + s.cov * ~(states | states[:, None]))

    def _pinned(self, plant: Plant, s: Gaussian, told: Array) -> Gaussian:
        """With the constants that are `told` at those values, and at their declared spread."""
        if plant.size == plant.modelled:
            return s
        values = jnp.pad(told, (plant.modelled, 0), constant_values=jnp.nan)
        free = jnp.isnan(values)
        cov = s.cov * (free & free[:, None]) + self.start.cov * ~(free | free[:, None])
        return Gaussian(jnp.where(free, s.mean, values), cov)
