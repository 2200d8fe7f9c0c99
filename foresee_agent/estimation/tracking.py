"""Keeping the hidden states current: pure functions, for the control step and for forecasts."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.models.learned import LearnedModel, hidden_states
from foresee_agent.prediction.moments import wrap

# A step cannot explain a miss beyond this many standard deviations plus this share of the predicted
# change. Both are generous: a gust must not wipe out the memory that is there to follow it.
_GATE, _SHARE = 8.0, 0.25


def with_hidden_states(model: Any, transition: Any, valid: Array, rest: Array, stage: Any) -> Array:
    """(x, h) at the end of the `transition` ((x, h), u, next x, its Stage), where `stage` begins.

    If the transition is not `valid`, or the model cannot explain it, h starts afresh from
    the input `rest`.
    """
    state, u, x, before = transition
    if not hidden_states(model):
        return x
    h, explained = advanced(model, state[len(x) :], state[: len(x)], u, x, before)
    return jnp.concatenate([x, jnp.where(valid & explained, h, started(model, x, rest, stage))])


def started(model: LearnedModel, x: Array, u: Array, stage: Any) -> Array:
    """h (q,) without a history, for a plant that has had the input u."""
    assert model.memory is not None
    step = wrap(model.prior(x, u, stage).mean - x, model.angles)
    return jnp.nan_to_num(model.memory.start(step, u), posinf=0.0, neginf=0.0)


def advanced(
    model: LearnedModel, h: Array, x: Array, u: Array, following: Array, stage: Any
) -> tuple[Array, Array]:
    """h after the step from x under u to `following`, and whether that step can explain it."""
    memory, p = model.memory, model.posterior
    assert memory is not None
    prior, z, step, residual, variance = model.parts(x, u, stage)
    error, expected = wrap(following - prior.mean, model.angles), residual + memory.C @ h
    variance += jnp.diagonal(prior.cov + p.noise_at(z)) + p.widening + memory.surprise**2
    allowed = _GATE * jnp.sqrt(variance) + _SHARE * jnp.abs(step + expected)
    return memory.advance(h, error, step, u), jnp.all(jnp.abs(error - expected) <= allowed)
