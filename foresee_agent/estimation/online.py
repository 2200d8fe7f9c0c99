"""Online learning: a Kalman filter on the model's coefficients, with one rank-one update a step.

Its data are the estimator's innovations, as they move the state. A right model has white innovations, so
it learns nothing, however wrong the estimate itself may be. The estimator's offsets take the part of an
error that lasts, so the features are taken less what those offsets have followed of them. That is the
two-stage filter of Friedland (1969), for each state by itself.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, choose, diagonal
from foresee_agent.backends.precision import tolerance
from foresee_agent.models.learned import LearnedModel
from foresee_agent.models.posterior import Posterior
from foresee_agent.prediction.moments import wrap

MOVING = ("trend", "offset", "weights")  # the parts of a posterior that change


class Update(NamedTuple):
    """What an episode has added to the fitted model so far. All zero as it begins."""

    trend: Any
    offset: Any
    weights: Any
    explained: Any  # (n, features, features), by which the coefficients' covariance has fallen
    begun: Any
    followed: Any  # (n, features), what the estimator's offsets have followed of the features


class Miss(NamedTuple):
    """An innovation, in each state."""

    size: Array
    variance: Array
    followed: Array  # the share of it that the offsets take


class OnlineLearning(eqx.Module):
    """The update for one GP. Its features are the GP's basis and then the trend's directions."""

    variances: np.ndarray  # (n, features), of the coefficients as an episode begins
    noise: np.ndarray  # (n,)
    fitted: bool = eqx.field(static=True)  # if not, it waits until the prior has proved wrong

    def blank(self, p: Posterior) -> Update:
        n, size = self.variances.shape
        shapes = *(getattr(p, name).shape for name in MOVING), (n, size, size), (), (n, size)
        return Update._make(map(np.zeros, shapes))

    def observe(
        self, model: LearnedModel, update: Update, x: Array, u: Array, miss: Miss, valid: Any
    ) -> Update:
        """After the step from x under u. `valid` says for which states the `miss` counts."""
        p, size = model.posterior, len(model.posterior.basis)
        z = jnp.concatenate([wrap(x, model.angles), u])
        sound = jnp.all(jnp.abs(jnp.concatenate([z, *miss])) < tolerance(1e100, 1e12))
        valid &= sound
        z, miss = jnp.where(sound, z, p.centre), choose(valid, miss, Miss(*np.zeros(3)))

        basis = p.basis @ p.correlations(z, jnp)
        features = jnp.concatenate([basis, p.directions @ (z - p.centre)]) - update.followed
        cross = self.variances * features - apply(update.explained, features)
        # The innovation's variance has the fit's own uncertainty in it, which `cross` replaces.
        unseen = p.signal * jnp.maximum(1 - basis @ basis, 0.0)
        noise = miss.variance - p(z, 0 * x)[1] + unseen
        noise = jnp.maximum(noise, jnp.maximum(diagonal(p.noise_at(z)), self.noise) + unseen)
        gains = cross * (valid / (jnp.sum(cross * features, axis=1) + noise))[:, None]

        moves = gains * miss.size[:, None]
        slopes = moves[:, size:] @ p.directions
        followed = update.followed + miss.followed[:, None] * features
        return Update(
            update.trend + jnp.pad(slopes, ((0, 0), (0, len(x)))),
            update.offset - slopes @ p.centre - jnp.sum(moves * followed, axis=1),
            update.weights + moves[:, :size] @ p.basis,
            update.explained + gains[:, :, None] * cross[:, None, :],
            jnp.maximum(update.begun, 1.0 * valid.any()),
            followed,
        )


def updated(posterior: Posterior, update: Update) -> Posterior:
    parts = {name: getattr(posterior, name) + getattr(update, name) for name in MOVING}
    return dataclasses.replace(posterior, **parts)


def updated_model(model: Any, update: Update | None) -> Any:
    if update is None:
        return model
    return dataclasses.replace(model, posterior=updated(model.posterior, update))
