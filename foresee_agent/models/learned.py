"""The learned model: x⁺ ~ prior(x, u) + a Gaussian process for each chosen state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.models.disturbed import Disturbed
from foresee_agent.models.hidden_states import HiddenStates
from foresee_agent.models.posterior import Posterior
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.problem import Dynamics, add_noise


class LearnedModel(eqx.Module):
    """With a memory, the state is (x, h). Given x alone, it is the prior with the mean and the
    spread of its errors, since without a history the trend would show the inputs doing too little."""

    prior: Dynamics
    posterior: Posterior
    angles: tuple[int, ...] = eqx.field(static=True)
    memory: HiddenStates | None = None
    linear: bool = eqx.field(static=True, default=False)  # whether the fit left the kernel out

    def __call__(self, state: Array, u: Array, t: Any = 0.0) -> Moments:
        p, memory, n = self.posterior, self.memory, len(self.posterior.offset)
        moments, z, step, mean, variance = self.parts(state[:n], u, t)
        model_cov = (variance + p.widening) * np.eye(n)
        if memory is None:
            return add_noise(moments, mean, p.noise_at(z) + model_cov)
        if len(state) == n:
            return add_noise(
                moments, memory.centre[:n], (memory.spread**2 + p.widening) * np.eye(n)
            )
        h = state[n:]
        error = mean + memory.C @ h
        noise = p.noise_at(z) * (1 + memory.uncertainty(h, z - p.centre))
        noise += memory.extrapolation(z - p.centre) * np.eye(n)
        return memory.joined(
            add_noise(moments, error, noise + model_cov), memory.advance(h, error, step, u)
        )

    def without_correction(self) -> "LearnedModel":
        """One of the same shapes, whose mean is the prior's."""
        zeroed = jax.tree.map(np.zeros_like, (self.posterior, self.memory))
        return LearnedModel(self.prior, zeroed[0], self.angles, zeroed[1], self.linear)

    def parts(self, x: Array, u: Array, t: Any) -> tuple[Moments, Array, Array, Array, Array]:
        """The prior's moments, z, the prior's step, and the residual's mean and variance."""
        moments = self.prior(x, u, t)
        z, step = jnp.concatenate([wrap(x, self.angles), u]), wrap(moments.mean - x, self.angles)
        residual = self.posterior.linear if self.linear else self.posterior
        return moments, z, step, *residual(z, step)


def memory_of(model: Any) -> Any:
    """Its HiddenStates, or None."""
    model = model.model if isinstance(model, Disturbed) else model
    return model.memory if isinstance(model, LearnedModel) else None


def hidden_states(model: Any) -> int:
    return memory.size if (memory := memory_of(model)) else 0


def noise_gain(model: Any, size: int) -> np.ndarray | None:
    """(size, n), from the noise on x to a state that begins with (x, h). None without a memory."""
    if not hidden_states(model):
        return None
    n, memory = model.memory.C.shape[0], model.memory
    return np.pad(np.r_[np.eye(n), memory.B[:, :n]], ((0, size - n - memory.size), (0, 0)))


def noise_on_state(model: Any, variances: Array) -> Array:
    """The covariance of the model's whole state, from independent noise on the next x."""
    if not hidden_states(model):
        return variances * np.eye(len(variances))
    gain = memory_of(model).noise_gain()
    return gain * variances @ gain.T
