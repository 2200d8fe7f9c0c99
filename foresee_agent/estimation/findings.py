"""What the leader has found, in the terms that a plan and online learning need."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from foresee_agent.backends.algebra import apply, dot, finite, gram, positive_part
from foresee_agent.estimation.ahead import through
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.belief import Belief
from foresee_agent.estimation.deviations import Deviations
from foresee_agent.estimation.filters import Stepped
from foresee_agent.estimation.online import Miss
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.prediction.moments import wrap


def parameter_noise(plant: Plant, bank: Bank, stepped: Stepped, belief: Belief) -> Any:
    """(s, s), white noise that stands for the error of θ. With it and the levels, a filter on s alone
    would keep the leader's covariance."""
    filters, step, size, modelled = stepped.filters, stepped.transition, plant.size, plant.modelled
    deviations, inputs, transients = bank.vector.deviations, belief.inputs, belief.transients
    if deviations is None or inputs is None or transients is None:
        return 0.0
    # The taps' error passes with each change of input, so it is left out.
    r, m, P = deviations.offsets, inputs.shape[1], filters.cov[0]
    lasting, gains = slice(size, size + r + m), slice(size + r, size + r + m)
    A, F = step.F[:, :size], step.F[:, lasting]
    cross = dot(dot(A, P[:size, lasting]), F.T)
    added = positive_part(through(F, P[lasting, lasting]) + cross + cross.T)
    # The gains' error counts for changes of input like the recent ones too.
    changes = gram(inputs - inputs[-1], 1 / len(inputs))
    added += through(step.B, P[gains, gains] * changes)
    added += through(plant.noise_gain, gram(F[: plant.n, :r].T, transients.noise))
    return jnp.pad(finite(added), (0, size - modelled))


def sd_at_bounds(plant: Plant, deviations: Deviations, theta: Gaussian, u: Array) -> Array:
    """(2, m), of the input that would act as the plan expects each bound to. A steady input u shows
    nothing of its gain, so that grows with the distance from u."""
    sd, gain = deviations.spread(*theta).gain_error, 1 + deviations.found(theta.mean).gain_error
    return finite(jnp.abs(jnp.stack(plant.problem.input_bounds) - u)) * sd / gain


def disagreement(plant: Plant, bank: Bank, stepped: Stepped) -> Array:
    """(s, s), the spread of the plausible rivals' predictions of the next state about the leader's."""
    filters = stepped.filters
    weights, apart = bank.rivals.weights(filters.scores), filters.mean - filters.mean[0]
    apart = jnp.where(weights[:, None] > 0, wrap(apart, plant.angles), 0.0)
    spread = finite(gram(dot(apart, stepped.transition.F.T), weights))
    return jnp.pad(spread, (0, plant.size - plant.modelled))


def revision(plant: Plant, stepped: Stepped, horizon: int) -> Any:
    """(p,), by how much this step's change of θ moves the readings, half a horizon ahead."""
    change, F = stepped.innovation.correction[plant.size :], stepped.transition.F
    moved = jnp.pad(apply(F[:, plant.size :], change), (0, F.shape[1] - len(F)))
    return horizon / 2 * jnp.abs(stepped.sensors.of(moved[:, None])[:, 0])


def miss(plant: Plant, stepped: Stepped) -> Miss:
    """The innovation as it moves each state."""
    gains, n = stepped.innovation.gains, plant.n
    of_offsets = dot(gains[:, plant.modelled :], stepped.transition.F[:n, plant.modelled :].T)
    variance = jnp.sum(gains[:, :n] ** 2, axis=0)
    followed = jnp.clip(finite(jnp.sum(of_offsets * gains[:, :n], axis=0) / variance), 0.0, 1.0)
    return Miss(stepped.innovation.correction[:n], variance, followed)
