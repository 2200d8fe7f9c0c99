"""Predicting the state under given actions, from the observations so far."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.config import limits
from foresee_agent.config.masks import unmasked
from foresee_agent.core.episode import Episode
from foresee_agent.estimation.building import filters, without_adaptation
from foresee_agent.estimation.estimator import Observation
from foresee_agent.estimation.online import updated_model
from foresee_agent.models.learned import hidden_states
from foresee_agent.prediction import ecut
from foresee_agent.prediction.front import Prediction
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.problem import Problem, or_nominal
from foresee_agent.problem.states import Observe, read_state, unbiased


def forecast(
    episode: Episode, observations: Any, actions: Any, observe: Observe | None,
    start: float = 0.0, told: np.ndarray | None = None,
) -> Prediction:  # fmt: skip
    """The T `observations` are the first of an episode. The first T - 1 `actions` lie between them,
    and the others are the future. Under a delay, the input reference acts before them.

    Time begins at `start`. `told` has the constants for each action, with NaN for the problem's.
    """
    setup, problem = episode.setup, episode.setup.models.problem
    model = updated_model(setup.models.model, episode.update)
    states, on_way = _states(observations, problem, observe), np.zeros((0, problem.m))
    u, past = _actions(actions, problem.m), len(states) - 1
    if not past < len(u) <= past + limits.PREDICTION_STEPS:
        raise ValueError(
            f"actions: expected the {past} between the observations, and then 1 to "
            f"{limits.PREDICTION_STEPS} more, got {len(u)} in all"
        )
    if problem.delay:
        trims = setup.controller.targets.table.trim
        on_way = trims.take(1 + np.arange(problem.delay), 0, mode="clip").clip(
            *problem.input_bounds
        )
    times, x = start + np.arange(len(u)) * problem.dt, unbiased(problem, states[-1])
    constants = np.repeat(setup.previews[0].table, len(u), axis=0)
    if told is not None and problem.k:
        constants = np.where(np.isnan(told), constants, told)
        times = np.c_[times, or_nominal(problem, told)]
    u, lift = np.concatenate([on_way, u])[: len(u)], _lift(problem, hidden_states(model))
    # Lengths are rounded up, so that a growing history is not compiled again at each step.
    rows, cov = np.minimum(np.arange(_rounded(past + 1)), past), lift.problem.observation_cov
    if filters(problem, setup.settings.estimator) or hidden_states(model):
        estimator = without_adaptation(setup.controller.estimator)
        tree = estimator, problem.replace(delay=0), model
        given = states[rows], u[np.maximum(rows - 1, 0)], u[rows], rows + start / problem.dt
        mean, spread = (
            part[past].copy() for part in call(_filtered, tree, *given, constants[rows])
        )
        x, cov = (mean, spread) if estimator.uses.filters else (mean[: lift.parts.modelled], cov)
        if (uncertain := list(lift.parts.uncertain)) and estimator.uses.filters:
            x[-len(uncertain) :] -= np.asarray(problem.constants)[uncertain]
    if setup.models.online is not None and episode.packed is not None:
        estimator = setup.controller.estimator  # whose offsets are part of what was learned online
        assert estimator.deviations is not None
        theta = episode.state.belief.theta(estimator.size).mean
        model = estimator.disturbed(model, estimator.deviations.disturbance(theta))
    rows = np.minimum(past + np.arange(_rounded(len(u) - past)), len(u) - 1)
    first = lift.state(x, None), cov
    outputs = call(
        _rolled_out, (lift.model(model), setup.rule, problem.angles), *first, u[rows], times[rows]
    )
    mean, cov, third, fourth = (part[: len(u) - past + 1, : problem.n] for part in outputs)
    if not (sound := np.isfinite(mean.sum(axis=1) + cov.sum(axis=(1, 2)))).all():
        raise ValueError(
            f"the forecast is not finite at step {np.argmin(sound)}: the model returned NaN, "
            "infinity or an indefinite covariance"
        )
    return Prediction(wrap(mean, problem.angles, np), cov[..., : problem.n], third, fourth, None)


def _lift(problem: Problem, memory: int) -> Lift:
    """With only those further states that bear on x."""
    terms = "input_change_bounds", "input_change_weight", "residual"
    return Lift(problem.replace(constraints=(), **dict.fromkeys(terms)), memory=memory)


def _states(observations: Any, problem: Problem, observe: Observe | None) -> np.ndarray:
    n, gaps = problem.p, problem.measurement is not None
    if not hasattr(observations, "__len__") or not len(observations):
        raise ValueError(f"observations: expected at least one, got {observations!r:.80}")
    if observe is None and n > 1 and np.ndim(observations[0]) == 0:
        observations = [observations]
    return np.array([read_state(obs, n, observe, gaps) for obs in observations])


def _actions(actions: Any, m: int) -> np.ndarray:
    try:
        u = np.array(unmasked(actions), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"actions: expected rows of numbers, got {actions!r:.80}") from None
    u = u[:, None] if u.ndim == 1 and m == 1 else u
    if u.ndim != 2 or u.shape[1] != m:
        raise ValueError(f"actions: expected shape (steps, {m}), got {u.shape}")
    if not np.isfinite(u).all():
        raise ValueError("actions: expected finite numbers, got NaN or infinity")
    return u


def _rounded(count: int) -> int:
    return max(1 << (count - 1).bit_length(), 32)


def _filtered(
    tree: Any, y: Array, before: Array, after: Array, steps: Array, constants: Array
) -> Any:
    """The estimate at each row, from its observation and the inputs before and after it."""
    estimator, problem, model = tree
    size = estimator.size

    def step(belief: Any, row: Any) -> Any:
        y, before, after, step, constants = row
        given = Observation(y, step, jnp.zeros(()), before[None], after, constants[None])
        belief = estimator.observe(problem, model, belief, given)[0]
        return belief, (belief.filters.mean[0, :size], belief.filters.cov[0, :size, :size])

    return jax.lax.scan(step, estimator.init(problem, model), (y, before, after, steps, constants))[
        1
    ]


def _rolled_out(tree: Any, mean: Array, cov: Array, actions: Array, times: Array) -> Moments:
    model, rule, angles = tree

    def step(moments: Moments, stage: Any) -> tuple[Moments, Any]:
        points = rule(moments)
        parts = ecut.successors(lambda x: model(x, *stage), points.x)
        return ecut.advance(parts, points.weights, rule, angles), (points, None)

    return ecut.along(step, (mean, cov), (actions, times), rule)[0].with_shape()
