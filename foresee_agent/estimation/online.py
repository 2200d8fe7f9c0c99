"""Online learning: a Kalman filter on the model's coefficients, with one rank-one update a step.

A fit has shown what the plant remembers. Without one, a lag would make the inputs look as if they did
nothing, and the controller would run away. So a guarded update learns only the slow part of the
errors, from low-passed data (prefiltering: Ljung, 1999, section 14.4), and allows that a recent
change of input may not have acted yet. The guard is lifted once the inputs are seen to act at once.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.algebra import apply, choose, diagonal, finite
from foresee_agent.backends.packed import zeros
from foresee_agent.backends.precision import tolerance
from foresee_agent.models.learned import LearnedModel
from foresee_agent.models.posterior import Posterior
from foresee_agent.prediction.moments import wrap

_GATE = 3.0  # misses within this many standard deviations are noise
_OFFSET_PROCESS_NOISE = 3e-3  # lets a bias too small for the gate be learned too, in about 20 steps
_WIDENING_DECAY = 0.7  # the share of the widened spread that is left a step later
_NOISE_RATE = 0.1  # at which a model that was never fitted measures its noise
_SMOOTHING = 0.05  # the rate of a guarded update's low-pass filters: lags under 20 steps do no harm
_LAG_STEPS = 4.0  # steps for which a lag may hold back the effect of a change of input; a heuristic
# The share of its effect that an input shows at once, as the guard is lifted.
_IMMEDIATE_EFFECT = 0.4, 0.55
MOVING = ("trend", "offset", "weights", "widening")  # the parts of a posterior that change


class Smoothed(NamedTuple):
    """The states of a guarded update's low-pass filters."""

    inputs: Any  # (2, m): low-passed, and the last one
    error: Any  # (n,), the prior's last one
    sums: Any  # (3,), see `_products`
    weight: Any  # the response to a constant 1, which rises from 0
    features: Any
    innovation: Any  # (n,), of the model as it is now
    square: Any  # (n,), of that innovation


class Update(NamedTuple):
    """What an episode has added to the fitted model so far. All zero as it begins."""

    trend: Any
    offset: Any
    weights: Any
    widening: Any
    noise: Any  # (n,)
    drift: Any  # (3, n): the random walk's mean and variance, and the fading extra variance
    explained: Any  # (n, features, features), by which the coefficients' covariance has fallen
    begun: Any
    smoothed: Smoothed | None = None


class OnlineLearning(eqx.Module):
    """The update for one fitted GP. Its features are the GP's basis and then the trend's directions."""

    variances: np.ndarray  # (n, features), of the coefficients as an episode begins
    noise: np.ndarray  # (n,)
    fitted: bool = eqx.field(static=True)  # if not, it measures its noise online too
    guarded: bool = eqx.field(static=True)

    def blank(self, p: Posterior) -> Update:
        n, size = self.variances.shape
        shapes = *(getattr(p, name).shape for name in MOVING), n, (3, n), (n, size, size), ()
        smoothed = Smoothed(*zeros((2, len(p.centre) - n), n, 3, (), size, n, n))
        return Update._make([*map(np.zeros, shapes), smoothed if self.guarded else None])

    def observe(
        self, model: LearnedModel, update: Update, transition: Any, valid: Any, rest: Any = 0.0
    ) -> Update:
        """Take in the `transition` (the model's state, u, next x, Stage), if it is `valid` and finite.
        `rest` is the input from before the episode.

        A plant that changes makes the old data wrong, and outweighing it is slow. So a random-walk
        offset takes the part of an error beyond the predicted spread, and the coefficients the rest.
        """
        (state, u, following, t), p = transition, updated(model.posterior, update)
        x, h = jnp.split(state, [len(following)])
        mean, size, old = model.prior(x, u, t).mean, len(p.basis), update.smoothed
        x, step, error = (wrap(part, model.angles) for part in (x, mean - x, following - mean))
        error -= model.memory.C @ h if model.memory else 0.0
        valid &= jnp.all(jnp.abs(jnp.concatenate([x, step, error])) < tolerance(1e100, 1e12))
        z, step, error = choose(valid, (jnp.concatenate([x, u]), step, error), (p.centre, 0.0, 0.0))

        basis = p.basis @ p.correlations(z, jnp)
        features = jnp.concatenate([basis, p.directions @ (z - p.centre)])
        miss = innovation = error - p(z, step)[0]
        measured_noise, lag_variance = self.noise + update.noise, 0.0
        noise = jnp.maximum(diagonal(p.noise_at(z)), measured_noise)
        if old is not None:
            before = jnp.where(update.begun > 0, old.inputs, rest)
            others = jax.vmap(lambda v: model.prior(state[: len(x)], v, t).mean)(before)
            lag_variance, effect = finite(wrap(mean - others, model.angles))
            sums = old.sums + (update.begun > 0) * _products(effect, error - old.error, self.noise)
            lagging = _lagging(sums)
            lag_variance = lagging * (_LAG_STEPS * lag_variance) ** 2
            rate = 1 - lagging * (1 - _SMOOTHING)
            weight, low = _towards(old.weight, 1.0, rate), _towards(old.features, features, rate)
            features = low / weight
        cross = self.variances * features - apply(update.explained, features)
        expected = cross @ features + p.signal * jnp.maximum(1 - basis @ basis, 0.0) + noise

        (offset, variance, widening), outputs = update.drift, p.signal > 0
        surprise = (
            jnp.maximum(miss**2 - _GATE**2 * (expected + lag_variance + variance), 0.0) * outputs
        )
        variance += widening * (1 - _WIDENING_DECAY) ** 2
        widening = jnp.maximum(_WIDENING_DECAY * widening, surprise)
        spread = expected + variance + surprise
        offset_noise, jump = _OFFSET_PROCESS_NOISE * (expected if self.fitted else noise), 0.0
        if old is None:
            variance += surprise
        else:  # a jump is taken at once, and the filters see the rest
            jump = surprise / (spread + lag_variance) * miss
            innovation = _towards(old.innovation, miss - jump, rate) / weight
            square = _towards(old.square, innovation**2)
            # The variance of white noise that would leave as much after the filter.
            lasting = lagging * square * (2 / _SMOOTHING - 1)
            expected = expected + lag_variance + lasting
            offset_noise = offset_noise + _OFFSET_PROCESS_NOISE * lasting
        variance += offset_noise * outputs
        total = variance + expected
        taken, variance = variance / total * innovation, variance / total * expected

        gains = cross * (valid / total)[:, None]
        moves, added, change = gains * innovation[:, None], variance + widening, update.noise
        slopes, smoothed = moves[:, size:] @ p.directions, None
        if old is not None:
            learned = taken + moves @ features
            left = (innovation - learned) * weight
            inputs = jnp.stack([_towards(before[0], u), u])
            smoothed = Smoothed(inputs, error, sums, weight, low, left, square)
            if not self.fitted:  # a fit keeps its spread, since an episode's errors are correlated
                sample = jnp.maximum((miss - jump - learned) ** 2, self.noise)
                change += _NOISE_RATE * (sample - measured_noise)
                added += jnp.maximum(change - diagonal(p.noise_cov), 0.0) * outputs
        new = Update(
            update.trend + jnp.pad(slopes, ((0, 0), (0, len(x)))),
            update.offset + taken + jump - slopes @ p.centre,
            update.weights + moves[:, :size] @ p.basis,
            added,
            change,
            jnp.stack([offset + taken + jump, variance, widening]),
            None,
            jnp.ones(()),
            smoothed,
        )
        new = choose(valid, new, update._replace(explained=None))
        return new._replace(explained=update.explained + gains[:, :, None] * cross[:, None, :])


def _towards(old: Any, new: Any, rate: Any = _SMOOTHING) -> Any:
    return old + rate * (new - old)


def _products(effect: Any, change: Any, variances: Any) -> Any:
    """For regressing the `change` in the prior's error on the prior's `effect` of a change of input."""
    pairs = (effect, effect), (effect, change), (change * (effect != 0), change)
    return jnp.stack([jnp.sum(a * b / variances) for a, b in pairs])


def _lagging(sums: Any) -> Any:
    """From 1 to 0, as the data show that a change of input acts in its own step."""
    slope = sums[1] / sums[0]
    # What the regression leaves counts against it: under a smooth input, a lag leaves much.
    left = jnp.sqrt(jnp.maximum(sums[2] / sums[0] - slope**2, 0.0))
    return 1 - jnp.clip(
        finite((1 + slope - left - _IMMEDIATE_EFFECT[0]) / np.ptp(_IMMEDIATE_EFFECT)), 0.0, 1.0
    )


def updated(posterior: Posterior, update: Update) -> Posterior:
    parts = {name: getattr(posterior, name) + getattr(update, name) for name in MOVING}
    return dataclasses.replace(posterior, **parts)


def updated_model(model: Any, update: Update | None) -> Any:
    if update is None:
        return model
    return dataclasses.replace(model, posterior=updated(model.posterior, update))
