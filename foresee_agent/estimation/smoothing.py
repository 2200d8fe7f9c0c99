"""The states behind a log of noisy or partial observations.

Regressing on noisy states biases a fit toward zero. So a linear correction of the prior and the size of
the process noise are first fitted to the innovations of an extended Kalman filter, which is the
prediction-error method (Ljung, 1999). One path is then drawn from the states' posterior under that
model. Unlike the posterior's mean, it has the statistics of a true path.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import jacobian
from foresee_agent.backends.compiled import call
from foresee_agent.errors import ConfigError
from foresee_agent.estimation.log_filter import LogModel, Pass, Series, run
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem

_ITERATIONS, _CONVERGED, _WORSE = 30, 0.05, 5.0  # the last two are changes of the log likelihood
_FITTED_STEPS = 1000  # more would cost seconds, and hardly move so few coefficients
_AWAY = 3.0  # times the range of a state's estimates under the prior
_MOST_JUMPS = 0.1  # the share of the steps
# A first guess of the noise is raised, this many times at most, while the mean square of the normalised
# innovations is above that.
_RAISES, _SURPRISED = 4, 10.0
LEAST_NOISE = 1e-3  # of a state's usual step, as a standard deviation


def _disturbances(filtered: Pass) -> tuple[np.ndarray, np.ndarray]:
    """(N, n) twice: each step's smoothed process noise over its variance, and the variance of that,
    by the disturbance smoother (Durbin and Koopman, 2012)."""
    n = filtered.mean.shape[1]
    r, N = np.zeros(n), np.zeros((n, n))
    scaled, variances = np.zeros_like(filtered.mean), np.zeros_like(filtered.mean)
    for k in reversed(range(len(filtered.mean))):
        if filtered.first[k]:
            r, N = 0 * r, 0 * N
            continue
        information = filtered.C[k].T @ filtered.C[k]
        L = np.eye(n) - filtered.predicted_cov[k] @ information
        r, N = filtered.C[k].T @ filtered.innovation[k] + L.T @ r, information + L.T @ N @ L
        scaled[k], variances[k] = r, N.diagonal()
        r, N = filtered.A[k].T @ r, filtered.A[k].T @ N @ filtered.A[k]
    return scaled, variances


def _runs_away(filtered: Pass, usual: Pass) -> bool:
    """Whether a correction lets the estimate leave the `usual` one's range, or keep starting afresh.
    Nothing else would stop it in a state that no sensor reads."""
    low, high = usual.mean.min(axis=0), usual.mean.max(axis=0)
    margin = _AWAY * (high - low + np.sqrt(np.einsum("ijj->ij", usual.cov)).mean(axis=0))
    inside = (filtered.mean >= low - margin) & (filtered.mean <= high + margin)
    return not inside.all() or filtered.first.mean() > usual.first.mean() + _MOST_JUMPS


def _noise_ratio(filtered: Pass, pooled: np.ndarray | None = None) -> np.ndarray:
    """Each state's smoothed process noise against what its variance would give. The likelihood is
    greatest where this is 1. With the variances as `pooled`, it is that of a factor on them all."""
    scaled, variances = _disturbances(filtered)
    seen, expected = np.sum(scaled**2, axis=0), variances.sum(axis=0)
    if pooled is not None:
        seen, expected = (np.full_like(seen, pooled @ part) for part in (seen, expected))
    return np.divide(seen, expected, out=np.zeros_like(seen), where=expected > 0)


def _unresolved_noise(filtered: Pass) -> np.ndarray:
    """The variance of each state's process noise that this log cannot tell from none: its standard
    error, from the Fisher information of each step taken alone."""
    information = np.sum(_disturbances(filtered)[1] ** 2, axis=0) / 2
    return np.where(information > 0, information, np.inf) ** -0.5


def defining_states(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The states through whose equations the others are seen, as a speed is through its position's.

    Any change of those equations is the same as a new definition of the states that no sensor reads, so
    the data cannot tell it. Keeping them as they are gives the observable canonical form.
    """
    from scipy.linalg import qr  # slow to import

    R, order = qr(C / (np.linalg.norm(C, axis=1, keepdims=True) + 1e-300), mode="r", pivoting=True)
    known = list(order[: np.sum(np.abs(R.diagonal()) > 1e-8)])
    defining = np.zeros(len(A), bool)
    for i in known:  # which grows meanwhile
        effects = np.abs(A[i]) * ~np.isin(np.arange(len(A)), known)
        if effects.any():
            defining[i] = True
            known.append(effects.argmax())
    return defining


def sensor_jacobian(problem: Problem, z: Array) -> Array:
    """In the state and the input."""
    return jacobian(lambda z: problem.measured(z[: problem.n], 0.0, z[problem.n :]), z)


class Outline(NamedTuple):
    """What a first look at a log shows."""

    model: LogModel  # the prior, taken to be as wrong as its inputs' effect is large
    usual: np.ndarray  # (n,), the square of each state's usual step
    defining: np.ndarray  # as in `defining_states`
    C: np.ndarray  # (p, n), the sensors' Jacobian


def _steps(problem: Problem, filtered: Pass) -> np.ndarray:
    return wrap(np.diff(filtered.mean, axis=0), problem.angles, np)[~filtered.first[1:]]


def outline(problem: Problem, log: Series) -> Outline:
    model = LogModel.of(problem)
    model = model._replace(noise=1e-6 * model.start_cov.diagonal())
    filtered, C = run(problem, model, log), np.eye(problem.n)
    if filtered.first.all():
        raise _no_states()
    A, B = (part[np.argmin(filtered.first)] for part in (filtered.A, filtered.B))
    moves = (np.abs(B) @ log.u.std(axis=0)) ** 2
    if problem.measurement is not None:
        middle = np.r_[filtered.mean[len(log.y) // 2], log.u.mean(axis=0)]
        C = np.nan_to_num(call(sensor_jacobian, problem, middle)[:, : problem.n])
    defining = defining_states(np.nan_to_num(A), C)
    noise = (moves + np.median(_steps(problem, filtered) ** 2, axis=0)) * np.where(
        defining, 1e-2, 1.0
    )
    model = model._replace(noise=noise + 1e-30)
    filtered = run(problem, model, log)
    for _ in range(_RAISES):
        if np.mean(filtered.innovation**2) > _SURPRISED:
            model = model._replace(noise=model.noise * _noise_ratio(filtered).clip(1.0, 10.0))
            filtered = run(problem, model, log)
    if filtered.first.all():
        raise _no_states()

    features = filtered.features[~filtered.first]
    centre, spread = np.append(features[:, :-1].mean(axis=0), 0.0), features.std(axis=0)
    model = model._replace(
        centre=centre, scale=np.where(spread > 1e-9 * np.abs(centre), spread, 1.0)
    )
    usual = np.mean(_steps(problem, filtered) ** 2, axis=0) + moves + 1e-30
    return Outline(model, usual, defining, C)


def _fitted(problem: Problem, log: Series, given: LogModel | None) -> tuple[LogModel, float]:
    """By Gauss-Newton, with a prior on each coefficient whose width is fitted too, so that most end at
    zero (automatic relevance determination: MacKay, 1994). Of a `given` model only the noise is fitted,
    and its log has no jumps left. Also the threshold for a jump."""
    model, usual, defining, _ = outline(problem, log)
    if given is not None:
        # One factor on its own steps. A noise for each state would blame a hidden one for every kink.
        own = np.mean(_steps(problem, run(problem, given, log)) ** 2, axis=0)
        model = given._replace(noise=own + LEAST_NOISE**2 * usual, sensor=model.sensor)
    before = run(problem, model, log)
    (n, size), m = model.theta.shape, problem.m
    fixed = defining[:, None] & ~np.isin(np.arange(size), range(n, n + m))
    widest = (np.where(fixed, 1e30, 1.0) / usual[:, None]).ravel()
    precision, jump, best, last = widest, np.inf, model, np.inf
    jumps = 0
    for iteration in range(_ITERATIONS):
        filtered, theta = run(problem, model, log, jump), model.theta.ravel()
        if filtered.first.all() or not np.isfinite(loss := filtered.loss):
            break
        if _runs_away(filtered, before) or (loss > last + _WORSE and jumps == filtered.first.sum()):
            # A line search, on the coefficients and the noise together.
            model = model._replace(
                theta=(model.theta + best.theta) / 2, noise=np.sqrt(model.noise * best.noise)
            )
            continue
        jumps = filtered.first.sum()
        best, jump = model, filtered.jump() if given is None else np.inf
        if abs(last - loss) < _CONVERGED and iteration > 4:
            break
        last = loss
        if given is None:
            J = filtered.sensitivity(model).reshape(-1, len(theta)) / np.sqrt(precision)
            cov = np.linalg.inv(J.T @ J + np.eye(len(theta)))
            target = filtered.innovation.ravel() + J @ (theta * np.sqrt(precision))
            theta = cov @ (J.T @ target) / np.sqrt(precision)
            if iteration > 2:  # once the noise is near its size
                determined = np.maximum(1 - cov.diagonal(), 1e-12)
                precision = np.clip(determined / (theta**2 + 1e-300), widest, 1e12 * widest)
        noise = model.noise
        if iteration:  # the first innovations are mostly the prior's error
            ratio = _noise_ratio(filtered, None if given is None else noise).clip(0.1, 10.0)
            noise = np.maximum(noise * ratio, LEAST_NOISE**2 * usual)
        model = model._replace(theta=theta.reshape(n, size), noise=noise)
    # Where the sensors hide the process noise, its likeliest value is none. The path would then follow
    # the fitted model exactly, and the model would seem to make no error.
    least = _unresolved_noise(run(problem, best, log, jump))
    least = np.where(defining | ~np.isfinite(least), 0.0, np.minimum(least, usual))
    return best._replace(noise=np.maximum(best.noise, least)), jump


def sample_states(problem: Problem, log: Series, model: LogModel | None = None) -> np.ndarray:
    """(N, n), one draw of the state at each observation. A `model` gives the correction."""
    rng = np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            model, jump = _fitted(problem, log.take(slice(_FITTED_STEPS)), model)
            filtered = run(problem, model, log, jump)
            if len(log.y) > _FITTED_STEPS:
                bare = run(problem, model._replace(theta=0 * model.theta), log, jump)
                filtered = bare if _runs_away(filtered, bare) else filtered
            states = filtered.mean.copy()
            for k in reversed(range(len(states))):  # backward sampling
                mean, cov = filtered.mean[k], filtered.cov[k]
                if k + 1 < len(states) and not filtered.first[k + 1]:
                    cross = filtered.A[k + 1] @ cov
                    gain = np.linalg.solve(filtered.predicted_cov[k + 1], cross).T
                    miss = wrap(states[k + 1] - filtered.predicted[k + 1], problem.angles, np)
                    mean, cov = mean + gain @ miss, cov - gain @ cross
                size = np.sqrt(np.abs(cov.diagonal())) + 1e-150
                values, vectors = np.linalg.eigh(cov / size / size[:, None])
                # The symmetric root: an eigenvector's sign differs between processors.
                root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
                states[k] = mean + size * (root @ rng.standard_normal(len(mean)))
    except np.linalg.LinAlgError:
        states = np.full((1, problem.n), np.nan)
    if not np.isfinite(states).all():
        raise _no_states()
    return states.clip(*(problem.domain or (-np.inf, np.inf)))


def _no_states() -> ConfigError:
    return ConfigError(
        "no states could be estimated from this log; check that the dynamics and the "
        "measurement are finite along it, and `initial_state`",
        "transitions",
    )
