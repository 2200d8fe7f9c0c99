"""From a belief to where a plan starts, and to the model that it is made on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import apply, diagonal, finite, gram, when
from foresee_agent.estimation import ahead, findings
from foresee_agent.estimation.ahead import Ahead, Noise
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.belief import Belief
from foresee_agent.estimation.deviations import HISTORY
from foresee_agent.estimation.filters import Stepped
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.rivals import SENSOR
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.models.disturbed import Adaptation, Disturbance, Disturbed
from foresee_agent.problem.stage import Stage


class Start(NamedTuple):
    """When a plan's first action takes effect."""

    state: Float[Array, " n+q"]
    constants: Float[Array, "H+1 k"]
    delay: Any  # that has been found beyond the declared one
    ahead: Ahead | None  # None where the observation is the state, and nothing is declared late
    disturbance: Disturbance | None
    cov: Float[Array, "n+q n+q"] | None  # of the state's error, if there is no `ahead` to say so
    excess: Float[Array, " n"] | None  # the variance that is added, as a share of the model's
    adaptation: Adaptation | None


class Uses(NamedTuple):
    """Of what the filter finds."""

    filters: bool  # its state; if not, each observation is taken for the state
    widens: bool  # its process noise, even without adaptation, and the `excess`
    brakes: bool = False  # a gain above 1 only as far as the recent inputs have gone both ways


def plan_start(
    bank: Bank,
    uses: Uses,
    plant: Plant,
    belief: Belief,
    stepped: Stepped,
    queue: Array,
    times: Stage,
) -> Start:
    """`queue` (d + 1, m) has the input that has just acted and those on their way, and `times` the
    stages from now on."""
    problem, deviations, filters = plant.problem, bank.vector.deviations, belief.filters
    n, d, size, modelled = problem.n, problem.delay, plant.size, plant.modelled
    horizon, step, theta = len(times.time) - d - 1, stepped.transition, belief.theta(size)
    s = jnp.concatenate([belief.last.state, filters.mean[0, modelled:size]])
    plant = plant._replace(centre=s[modelled:])  # a constant that is forecast moves on from there
    process, doubt = _uncertainty(bank, uses, plant, belief, stepped)
    sensors = bank.V + filters.levels[0, bank.kinds == SENSOR] * np.eye(problem.p)
    noise = Noise(process, sensors if uses.filters else None, filters.readings.missing)

    delay: Any = 0.0
    disturbance, adaptation, late = None, None, queue[1:]
    if deviations is not None and belief.transients is not None and belief.inputs is not None:
        lasting = jnp.concatenate([belief.transients.lasting, theta.mean[deviations.offsets :]])
        disturbance, delay = deviations.disturbance(lasting), deviations.delay(*theta)
        if uses.brakes:
            disturbance = disturbance.weakened(deviations.untried(belief.inputs), belief.inputs[-1])
        plant = plant._replace(model=Disturbed(plant.model, disturbance, deviations.limits))
        inputs = jnp.concatenate([belief.inputs, late])
        at_bounds = findings.sd_at_bounds(plant, deviations, theta, belief.inputs[-1])
        adaptation = Adaptation(_any_found(bank, belief) & belief.established, at_bounds)
        if d:
            windows = inputs[np.arange(1, d + 1)[:, None] + np.arange(HISTORY + 1)]
            late = jax.vmap(deviations.lagged, (None, 0))(theta.mean, windows)

    path = None
    if uses.filters or d:
        estimate = Gaussian(s, filters.cov[0, :size, :size] if uses.filters else _read(bank, plant))
        path = ahead.declared_path(plant, bank.rule, estimate, noise, late, times)
        s = path.mean[-1]
    cov, effects = None, step.F[:n, size:]
    if deviations is not None and belief.transients is not None:
        pending = deviations.pending(theta.mean, inputs, delay)
        effects = effects[:, : deviations.offsets]
        s = ahead.across_found_delay(plant, s, pending, delay, times[d])
        s = jnp.concatenate(
            [problem.inside(s[:n] + apply(effects, belief.transients.shift)), s[n:]]
        )
        doubt += jnp.pad(gram(effects.T, belief.transients.variance), (0, size - n))

    expected = None
    if path is not None:
        at = s, queue[-1], times[d]
        expected = Ahead(
            path, ahead.errors(plant, path.cov[0] + doubt, noise, at, d + delay, horizon)
        )
    elif disturbance is not None:
        A, W, added = step.F[:, :modelled], step.W, process[:modelled, :modelled]
        cov, added = when(delay > 0, lambda both: _delayed(A, W, both[1], delay), (0 * W, added))
        cov, disturbance = cov + doubt[:modelled, :modelled], disturbance._replace(noise=added)
    elif uses.widens:
        disturbance = Disturbance.none(problem, process[:modelled, :modelled])

    constants = jnp.zeros((horizon + 1, 0))
    if problem.k:
        rows = jnp.minimum(d + delay + np.arange(horizon + 1), d + horizon)
        constants = jnp.asarray(times.constants)[rows.astype(int)]
    excess = finite(diagonal(process)[:n] / diagonal(step.W)[:n]) if uses.widens else None
    return Start(s[:modelled], constants, delay, expected, disturbance, cov, excess, adaptation)


def _uncertainty(
    bank: Bank, uses: Uses, plant: Plant, belief: Belief, stepped: Stepped
) -> tuple[Array, Array]:
    """(s, s) twice: the process noise that the filter adds, and the further error of its estimate."""
    none, filters = jnp.zeros((plant.size, plant.size)), belief.filters
    if len(bank.rivals) == 1:
        return none, none

    def found(_: Any) -> tuple[Array, Array]:
        white = stepped.sources.covariance(filters.levels[0], plant.size)
        of_theta = findings.parameter_noise(plant, bank, stepped, belief) * belief.established
        doubt = findings.disagreement(plant, bank, stepped) * belief.established
        return white * (uses.filters | belief.established) + of_theta, doubt

    return when(_any_found(bank, belief), found, (none, none))


def _any_found(bank: Bank, belief: Belief) -> Array:
    plausible = jnp.any(bank.rivals.weights(belief.filters.scores) > 0)
    return belief.adapted(bank.vector.declared) | plausible


def _read(bank: Bank, plant: Plant) -> Array:
    """The covariance of s where each observation is taken for the state."""
    constants = np.arange(plant.size) >= plant.modelled
    declared = bank.vector.start.cov * (constants & constants[:, None])
    return jnp.pad(bank.V, (0, plant.size - plant.n)) + declared


def _delayed(A: Array, W: Array, added: Array, delay: Array) -> tuple[Array, Array]:
    """The error of a prediction across the `delay`, and the noise that is `added` to the model's W. That
    grows, since the prediction moves by what the noise has become by then."""
    across, error = ahead.unseen(A, W + added, delay)
    grown = diagonal(ahead.through(across, W + added) - W - added)
    return error, added + jnp.maximum(grown, 0.0) * np.eye(len(W))
