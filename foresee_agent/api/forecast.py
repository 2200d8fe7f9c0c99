"""Predicting the state under given actions, from the observations so far."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.config import limits
from foresee_agent.config.masks import unmasked
from foresee_agent.estimation import tracking
from foresee_agent.estimation.state import StateEstimator
from foresee_agent.models.learned import LearnedModel, hidden_states
from foresee_agent.prediction import ecut
from foresee_agent.prediction.front import Prediction
from foresee_agent.prediction.moments import Moments, wrap
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.states import Observe, read_state, unbiased


def forecast(
    problem: Problem,
    model: Model,
    rule: Rule,
    observations: Any,
    actions: Any,
    observe: Observe | None,
    estimator: StateEstimator | None = None,
    on_way: Any = (),
) -> Prediction:
    """The T `observations` are the first of an episode. The first T - 1 `actions` lie between them,
    and the others are the future. Under a delay, the inputs `on_way` act before them."""
    states = unbiased(problem, _states(observations, problem, observe))
    u, past = _actions(actions, problem.m), len(states) - 1
    if not past < len(u) <= past + limits.PREDICTION_STEPS:
        raise ValueError(
            f"actions: expected the {past} between the observations, and then 1 to "
            f"{limits.PREDICTION_STEPS} more, got {len(u)} in all"
        )
    times, x, q = np.arange(len(u)) * problem.dt, states[-1], hidden_states(model)
    u, lift = np.concatenate([np.reshape(on_way, (-1, problem.m)), u])[: len(u)], _lift(problem, q)
    # Lengths are rounded up, so that a growing history is not compiled again at each step.
    rows, cov = np.minimum(np.arange(_rounded(past + 1)), past), lift.problem.observation_cov
    if estimator is not None and estimator.bank is not None:
        outputs = call(_filtered, (estimator, problem, model), states[rows], u[rows - 1], rows)
        x, cov = (part[past].copy() for part in outputs)
        if problem.uncertain:
            x[-problem.k :] -= problem.constants
    elif q:
        given = states[rows], u[rows], times[rows], states[np.minimum(rows + 1, past)]
        x = np.r_[x, call(_remembered, model, *given)[past]]
    rows = np.minimum(past + np.arange(_rounded(len(u) - past)), len(u) - 1)
    start = lift.state(x, None), cov
    outputs = call(
        _rolled_out, (lift.model(model), rule, problem.angles), *start, u[rows], times[rows]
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


def _filtered(tree: Any, y: Array, u: Array, steps: Array) -> Any:
    """The estimate at each row, from its observation and the input that led to it."""
    estimator, problem, model = tree
    plant = estimator.plant(problem, model)

    def step(filters: Any, row: Any) -> Any:
        filters, belief, _ = estimator.untold(plant, filters, *row)
        return filters, belief.estimate

    return jax.lax.scan(step, estimator.blank(plant), (u, y, steps))[1]


def _remembered(model: LearnedModel, x: Array, u: Array, t: Array, following: Array) -> Array:
    """h at each row."""

    def step(carry: tuple[Array, Array], row: Any) -> Any:
        x, u, t, following = row
        h = jnp.where(carry[1], carry[0], tracking.started(model, x, u, t))
        return tracking.advanced(model, h, x, u, following, t), h

    blank = jnp.zeros(hidden_states(model)), jnp.array(False)
    return jax.lax.scan(step, blank, (x, u, t, following))[1]


def _rolled_out(tree: Any, mean: Array, cov: Array, actions: Array, times: Array) -> Moments:
    model, rule, angles = tree

    def step(moments: Moments, stage: Any) -> tuple[Moments, Any]:
        points = rule(moments)
        parts = ecut.successors(lambda x: model(x, *stage), points.x)
        return ecut.advance(parts, points.weights, rule, angles), (points, None)

    return ecut.along(step, (mean, cov), (actions, times), rule)[0].with_shape()
