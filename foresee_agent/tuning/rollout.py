"""The closed loop under a plan: by EC-UT in the single stages, and linearised in the blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from foresee_agent.backends.algebra import apply, choose, dot, when
from foresee_agent.backends.lanes import across
from foresee_agent.prediction import ecut
from foresee_agent.prediction.moments import Moments, Points, mix, root
from foresee_agent.prediction.rules import has_idle_centre, keeps_shape
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning.constrained import Constrained


class Control(NamedTuple):
    """u = input + gain (x - the mean of x), in one stage or in each."""

    input: Float[Array, "*stages m"]
    gain: Float[Array, "*stages m n"]
    backoff: Float[Array, "*stages 2 m"] | None = None  # kept inside each bound of the input


class Path(NamedTuple):
    mean: Float[Array, "steps+1 n"]
    cov: Float[Array, "steps+1 n n"]
    controls: Control
    before: Points  # of each single stage
    after: Points
    inputs: Float[Array, "singles points m"]
    check: Array  # not finite if a sigma point is not
    dynamics: Float[Array, "blocks n z"] | None = None  # of one step in the middle of each block


# From a stage's part of the plan, and the mean and the covariance as it begins.
Law = Callable[[Any, Array, Array], Control]


def feedback(gains: Array, predicted: Any = False) -> Array:
    """The gains that act on a spread. The first input is known, whatever the true state may be, unless
    the plan is from a `predicted` state."""
    return gains * ((np.arange(len(gains)) > 0) | predicted)[:, None, None]


def roll_out(
    system: Constrained,
    state: Array,
    stages: Stage,
    plan: Any,
    law: Law,
    probe: Any = 1.0,
    coupling: Array | None = None,
) -> Path:
    """Through the single stages. The model is evaluated across the share `probe` of the spread. Row i
    of `coupling` (m, m) is how all inputs follow if input i is cut by 1."""

    def advance(moments: Moments, given: Any) -> tuple[Moments, Any]:
        (planned, t), mean, points = given, moments.mean, system.rule(moments)
        u, gain, _ = control = law(planned, mean, moments.cov)
        offsets = probe * (points.x - mean)
        probed = _saturated(system, coupling, u + apply(gain, offsets))
        inputs = probed + (1 / probe - 1) * (probed - u)
        if system.unscented:
            whole = points.x, jnp.clip(inputs, *system.bounds)
            following = _following(
                system, points._replace(x=mean + offsets), probed, t, probe, whole
            )
        else:
            value, derivative = jax.linearize(
                lambda x: system.model(x, u + apply(gain, x - mean), t).mean, mean
            )
            spread = jax.vmap(derivative, 1, 1)(root(mean, moments.cov))
            cov = dot(spread, spread.T) + system.model(mean, u, t).cov
            following = ecut.initial(value, cov, system.rule)
        return following, (points, (control, inputs, points.x.sum()))

    singles = jax.tree.map(lambda a: a[: system.grid.singles], (plan, stages))
    start = state, jnp.asarray(system.problem.observation_cov)
    moments, (x, weights), (controls, inputs, sums) = ecut.along(
        advance, start, singles, system.rule
    )
    points = Points(x[:-1], weights[:-1]), Points(x[1:], weights[1:])
    return Path(*moments[:2], controls, *points, inputs, sums.sum() + x[-1].sum())


def through_blocks(
    system: Constrained,
    path: Path,
    stages: Stage,
    plan: Any,
    law: Law,
    phase: Array,
    jacobian: Callable[[Array, Array, Stage], Array],
) -> Path:
    """`path`, continued to the end of the plan. A step that is not live changes nothing."""
    grid = system.grid

    def advance(moments: Any, given: Any) -> tuple[Any, Any]:
        planned, times, live = given
        u, gain, _ = control = law(planned, *moments)

        def mean_step(x: Array, step: Any) -> tuple[Array, Array]:
            return (choose(step[1], system.model(x, u, step[0]).mean, x),) * 2

        end, means = jax.lax.scan(mean_step, moments[0], (times, live))
        middle = grid.length // 2
        site = means[middle - 1] if middle else moments[0], u, times[middle]
        F, noise = jacobian(*site), system.model(*site).cov
        closed = F[:, : system.n] + dot(F[:, system.n :], gain)

        def cov_step(cov: Array, live: Array) -> tuple[Array, Array]:
            return (choose(live, dot(closed, dot(cov, closed.T)) + noise, cov),) * 2

        cov, covs = jax.lax.scan(cov_step, moments[1], live)
        return (end, cov), ((means, covs, control), F)

    steps = jax.tree.map(grid.by_block, (stages[:-1], grid.live(phase)))
    blocks = jax.tree.map(lambda a: a[grid.singles :], plan), *steps
    later, F = jax.lax.scan(advance, (path.mean[-1], path.cov[-1]), blocks)[1]
    mean, cov, controls = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b.reshape(-1, *a.shape[1:])]), path[:3], later
    )
    return path._replace(mean=mean, cov=cov, controls=controls, dynamics=F)


def _saturated(system: Constrained, coupling: Array | None, inputs: Array) -> Array:
    """Inputs (points, m), within their bounds. Where one is cut, the others follow as a new plan's
    would, so that two motors stay in balance."""
    if coupling is not None and system.m > 1:
        for i in range(system.m):
            cut = jnp.clip(inputs[:, i], system.bounds[0][i], system.bounds[1][i]) - inputs[:, i]
            inputs += cut[:, None] * coupling[i]
    return jnp.clip(inputs, *system.bounds)


def _following(
    system: Constrained,
    points: Points,
    inputs: Array,
    t: Stage,
    probe: Any,
    whole: tuple[Array, Array],
) -> Moments:
    """The moments of the next state, from points that span the share `probe` of the spread. The
    noise is always that of the `whole` spread's states and inputs, since feedback may be its cause."""
    angles, G = system.problem.angles, system.noise_gain
    # A centre without weight needs no call of the model, unless angles are to be measured from it.
    used = slice(int(has_idle_centre(system.rule, system.n) and not angles), None)
    weights, reduced = points.weights[used], G is not None and not keeps_shape(system.rule)

    def successor(x: Array, u: Array) -> Moments:
        step = system.model(x, u, t)
        return Moments(step.mean, system.noise(step.cov)) if reduced else step

    def kept(noises: Array) -> Array:
        return jnp.tensordot(weights, noises, 1) if reduced else noises

    def whole_noise(_: Array) -> Array:
        return kept(across(lambda x, u: successor(x, u).cov, whole[0][used], whole[1][used]))

    parts = across(successor, points.x[used], inputs[used])
    noises = kept(parts.cov)
    noises = noises if isinstance(probe, float) else when(probe < 1, whole_noise, noises)
    # Angles are measured from the first before they are widened, perhaps to over half a turn.
    offsets = system.error(parts.mean, parts.mean[0])
    means = parts.mean[0] + offsets + (1 / probe - 1) * (offsets - apply(offsets.T, weights))
    if G is None or not reduced:
        return ecut.advance(parts._replace(mean=means, cov=noises), weights, system.rule)
    mean, cov, *_ = mix(Moments(means, jnp.zeros((len(means), system.n, system.n))), weights)
    return Moments(mean, cov + dot(G, dot(noises, G.T)))
