"""Noticing that the model is wrong: observations that keep falling outside what it predicted."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, diagonal
from foresee_agent.models.learned import LearnedModel
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem

_GATE = 4.0  # standard deviations; a right model is outside less than once in 10,000 steps
_MOST_UNSURE = 3.0  # the most standard deviation that counts, in those of the model's noise
_SHARE = 0.1  # of a state's largest predicted change: a prior without noise may be this far off
_ROUNDING = 1e-6  # of a state's size, since an env may work in float32
_RATE = 0.1  # of the running share, which passes one half after seven misses in a row
_RAISED, _CLEARED = 0.5, 0.2  # the gap keeps the flag from flickering

WARNING = (
    "observations keep falling outside what the model predicted, so the plan and its risk cannot be "
    "trusted; see `report.model_mismatch`. Call `learn` on data from this plant, or declare its noise"
)


class Mismatch(NamedTuple):
    """All zero as an episode begins."""

    raised: Any  # 1 while most of the recent observations were outside
    share: Any  # of the recent observations that were
    change: Any  # (n,), the largest predicted one so far


class Monitor(eqx.Module):
    """Each row of `errors` is one standard deviation of a declared error of (x, constants)."""

    errors: np.ndarray  # (·, n + k)
    sensor: np.ndarray  # (n,), variances
    angles: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, sensor: bool) -> "Monitor":
        """Without `sensor`, the model's own spread has the sensor's noise in it."""
        n = problem.n
        cov = np.pad(problem.observation_cov if sensor else 0 * problem.Q, (0, problem.k))
        if problem.constants_cov is not None:
            cov[n:, n:] = problem.constants_cov
        values, vectors = np.linalg.eigh(cov)
        roots = (vectors * np.sqrt(np.abs(values))).T[values > 1e-12 * values.max()]
        return Monitor(roots, np.diag(cov)[:n].copy(), problem.angles)

    def blank(self) -> Mismatch:
        return Mismatch(np.zeros(()), np.zeros(()), np.zeros(len(self.sensor)))

    def observe(self, model: Model, old: Mismatch, transition: Any, valid: Array) -> Mismatch:
        """`transition` is (the model's state, u, next x, Stage). One that is not finite is outside."""
        (state, u, following, t), n = transition, len(self.sensor)

        def predicted(error: Array) -> tuple[Array, Array]:
            x = state + jnp.pad(error[:n], (0, len(state) - n))
            moments = model(x, u, t.offset(error[n:]))
            return moments.mean[:n], diagonal(moments.cov)[:n]

        means, variances = jax.vmap(predicted)(jnp.pad(self.errors, ((1, 0), (0, 0))))
        variance = jnp.minimum(variances[0], _MOST_UNSURE**2 * _usual_noise(model, state, u, t))
        variance += self.sensor + jnp.sum((means[1:] - means[0]) ** 2, axis=0)
        change, miss = (jnp.abs(wrap(means[0] - x, self.angles)) for x in (state[:n], following))
        change = jnp.where(jnp.isfinite(change), jnp.maximum(old.change, change), old.change)
        least = _SHARE * change + _ROUNDING * (jnp.abs(means[0]) + change.max())
        inside = jnp.all(miss <= jnp.maximum(_GATE * jnp.sqrt(variance), least))
        return counted_in(old._replace(change=jnp.where(valid, change, old.change)), inside, valid)


def _usual_noise(model: Model, state: Array, u: Array, t: Any) -> Any:
    """(n,): a learned model's variances without its uncertainty about itself."""
    if not isinstance(model, LearnedModel):
        return jnp.inf
    p = model.posterior
    prior, z, *_ = model.parts(state[: len(p.offset)], u, t)
    return diagonal(prior.cov + p.noise_at(z)) + p.widening


def counted_in(old: Mismatch, inside: Array, valid: Array) -> Mismatch:
    """With one more observation, if that is `valid`."""
    share = old.share + _RATE * (jnp.where(inside, 0.0, 1.0) - old.share)
    raised = jnp.where(share > jnp.where(old.raised > 0, _CLEARED, _RAISED), 1.0, 0.0)
    return choose(valid, Mismatch(raised, share, old.change), old)
