"""The states behind a log of noisy or partial observations.

Regressing on noisy states biases a fit toward zero. So a linear correction of the prior and the size of
the process noise are first fitted to the innovations of an extended Kalman filter, which is the
prediction-error method (Ljung, 1999). One path is then drawn from the states' posterior under that
model. Unlike the posterior's mean, it has the statistics of a true path.

With φ = (x, u, the prior's step, 1), standardised, that model is x⁺ = prior(x, u) + Θ φ + noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import Compiled
from foresee_agent.errors import ConfigError
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem

_ITERATIONS, _CONVERGED, _WORSE = 30, 0.05, 5.0  # the last two are changes of the log likelihood
_FITTED_STEPS = 1000  # more would cost seconds, and hardly move so few coefficients
_RELINEARISATIONS = 5  # of a run's first observation, which may be far from what was expected
_UNKNOWN_START = 100.0  # times `initial_cov`, since a log may begin in mid-episode
_JUMP = 100.0  # times the usual normalised innovation squared: a seam or a glitch
_LEAST_NOISE = 1e-3  # of a state's usual step, as a standard deviation


class Series(NamedTuple):
    """Observations in order. A run's first has no input before it."""

    y: np.ndarray  # (N, p), with NaN where there is no reading
    u: np.ndarray  # (N, m), the input that led to each
    time: np.ndarray  # (N,)
    first: np.ndarray  # (N,)


class _Model(NamedTuple):
    theta: np.ndarray  # (n, features)
    noise: np.ndarray  # (n,), variances
    centre: np.ndarray  # (features,)
    scale: np.ndarray


class _Pass(NamedTuple):
    """The filter at each observation."""

    first: np.ndarray
    A: np.ndarray  # that led here
    predicted: np.ndarray
    predicted_cov: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    features: np.ndarray  # that led here, not standardised
    C: np.ndarray  # (p, n), whitened by the innovation's covariance, as is the next
    innovation: np.ndarray
    sensitivity: np.ndarray  # (p, Θ's entries), of the whitened prediction
    loss: np.ndarray


def _dynamics(problem: Problem, given: Array) -> Array:
    x, u, t = jnp.split(given, [problem.n, problem.n + problem.m])
    A, B = jax.jacfwd(lambda x, u: problem.dynamics(x, u, t[0]).mean, (0, 1))(x, u)
    return jnp.column_stack([*problem.dynamics(x, u, t[0])[:2], A, B])


def _sensors(problem: Problem, given: Array) -> Array:
    x, u, t = jnp.split(given, [problem.n, problem.n + problem.m])
    C, D = jax.jacfwd(lambda x, u: problem.measured(x, t[0], u), (0, 1))(x, u)
    return jnp.column_stack([problem.measured(x, t[0], u), C, jnp.abs(D).sum(axis=1)])


class _Filter:
    def __init__(self, problem: Problem) -> None:
        n = self.n = problem.n
        self.dynamics = Compiled(_dynamics, problem, (n + problem.m + 1,))
        self.sensors = Compiled(_sensors, problem, (n + problem.m + 1,))
        self._V, self._dt, self.angles = problem.observation_cov, problem.dt, problem.angles
        self._whole, self._start = problem.measurement is None, problem.first_state
        self._turning = self.angles if problem.measurement is None else problem.measurement.angles
        given = np.eye(n) if problem.initial_cov is None else problem.initial_cov
        self._bounded, self.domain = bool(problem.domain), problem.domain or (-np.inf, np.inf)
        self.unknown = _UNKNOWN_START * given

    def run(self, log: Series, model: _Model, jump: float) -> _Pass:
        n, eye, rows = self.n, np.eye(self.n), []
        weights, x, P = model.theta / model.scale, self._start, self.unknown
        S = np.zeros((n, model.theta.size))  # the estimate's derivative in Θ, at fixed gains
        for y, u, t, first in zip(*log, strict=True):
            A, features, corrected, now = eye, model.centre, None, np.append(u, t)
            if not first:
                table = self.dynamics(np.concatenate((x, u, [t - self._dt])))
                if self._bounded:  # a root has no derivative on the domain's edge
                    table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
                step, A = wrap(table[:, 0] - x, self.angles, np), table[:, n + 1 : 2 * n + 1]
                features = np.concatenate((wrap(x, self.angles, np), u, step, [1.0]))
                A = A + weights[:, :n] + weights[:, -n - 1 : -1] @ (A - eye)
                standard = (features - model.centre) / model.scale
                x = x + step + model.theta @ standard
                P = A @ P @ A.T + table[:, 1 : n + 1] + model.noise * eye
                S = A @ S + (eye[:, :, None] * standard).reshape(S.shape)
                corrected = (
                    self._corrected(x, P, y, now, x) if np.isfinite(P.sum() + x.sum()) else None
                )
            first = corrected is None or not corrected[3] @ corrected[3] <= jump
            if corrected is None or first:
                corrected, S = (
                    self._begun(y, now, x if np.isfinite(x).all() else self._start),
                    0 * S,
                )
            mean, cov, C, innovation, log_det = corrected
            loss = (innovation @ innovation + log_det) / 2
            rows.append((first, A, x, P, mean, cov, features, C, innovation, C @ S, loss))
            x, P, S = mean, cov, S if first else S - P @ C.T @ (C @ S)
        return _Pass(*map(np.array, zip(*rows, strict=True)))

    def _corrected(self, x: Any, P: Any, y: Any, now: Any, about: Any) -> tuple[Any, ...]:
        """`now` is the input that has just acted, and then the time."""
        table, seen = self.sensors(np.append(about, now)), ~np.isnan(y)
        C = table[:, 1:-1] * seen[:, None]
        miss = np.where(seen, wrap(y - table[:, 0], self._turning, np), 0.0) - C @ (x - about)
        S = C @ P @ C.T + self._V * (seen & seen[:, None])
        root = np.linalg.cholesky(S + np.diag(1e-10 * S.diagonal() + 1e-100 + ~seen))
        whitening = np.linalg.inv(root)
        C, miss = whitening @ C, whitening @ miss
        K = P @ C.T
        cov = P - K @ K.T
        x = np.clip(x + K @ miss, *self.domain)
        return x, (cov + cov.T) / 2, C, miss, 2 * np.log(root.diagonal()).sum()

    def _begun(self, y: Any, now: Any, x: Any) -> tuple[Any, ...]:
        mean, cov = y, self._V
        if not self._whole:
            # No input is known to have led here, so a reading that depends on one is left out.
            mean, y = x, np.where(self.sensors(np.append(x, now))[:, -1] > 0, np.nan, y)
            for _ in range(_RELINEARISATIONS):
                mean, cov = self._corrected(x, self.unknown, y, now, mean)[:2]
        return mean, cov, np.zeros((len(y), self.n)), np.zeros(len(y)), 0.0


def _disturbances(filtered: _Pass) -> tuple[np.ndarray, np.ndarray]:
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


def _noise_ratio(filtered: _Pass) -> np.ndarray:
    """Each state's smoothed process noise against what its variance would give. The likelihood is
    greatest where this is 1."""
    scaled, variances = _disturbances(filtered)
    seen, expected = np.sum(scaled**2, axis=0), variances.sum(axis=0)
    return np.divide(seen, expected, out=np.zeros_like(seen), where=expected > 0)


def _unresolved_noise(filtered: _Pass) -> np.ndarray:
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


def _fitted(kalman: _Filter, log: Series, m: int) -> tuple[_Model, float]:
    """By Gauss-Newton, with a prior on each coefficient whose width is fitted too, so that most end at
    zero (automatic relevance determination: MacKay, 1994). Also the threshold for a jump."""
    n, size = kalman.n, 2 * kalman.n + m + 1
    # At first the model is taken to be as wrong as its inputs' effect is large.
    model = _Model(
        np.zeros((n, size)), 1e-6 * kalman.unknown.diagonal(), np.zeros(size), np.ones(size)
    )
    filtered = kalman.run(log, model, np.inf)
    table = kalman.dynamics(np.r_[filtered.mean[0], log.u.mean(axis=0), 0.0])
    moves = np.nan_to_num(np.abs(table[:, 2 * n + 1 :]) @ log.u.std(axis=0)) ** 2
    steps = wrap(np.diff(filtered.mean, axis=0), kalman.angles, np)[~filtered.first[1:]]
    middle = np.r_[filtered.mean[len(filtered.mean) // 2], log.u.mean(axis=0), 0.0]
    C = kalman.sensors(middle)[:, 1:-1]
    defining = defining_states(np.nan_to_num(table[:, n + 1 : 2 * n + 1]), np.nan_to_num(C))
    noise = (moves + np.median(steps**2, axis=0)) * np.where(defining, 1e-2, 1.0)
    model = model._replace(noise=noise + 1e-30)
    filtered = kalman.run(log, model, np.inf)

    features, steps = (
        filtered.features[~filtered.first],
        np.diff(filtered.mean, axis=0)[~filtered.first[1:]],
    )
    usual = np.mean(wrap(steps, kalman.angles, np) ** 2, axis=0) + moves + 1e-30
    centre, spread = np.append(features[:, :-1].mean(axis=0), 0.0), features.std(axis=0)
    model = model._replace(
        centre=centre, scale=np.where(spread > 1e-9 * np.abs(centre), spread, 1.0)
    )
    fixed = defining[:, None] & ~np.isin(np.arange(size), range(n, n + m))
    widest = (np.where(fixed, 1e30, 1.0) / usual[:, None]).ravel()
    precision, jump, best, last = widest, np.inf, model, np.inf
    jumps = 0
    for iteration in range(_ITERATIONS):
        filtered, theta = kalman.run(log, model, jump), model.theta.ravel()
        surprises = np.sum(filtered.innovation**2, axis=1)[~filtered.first]
        if not len(surprises) or not np.isfinite(loss := filtered.loss.sum()):
            break
        if (
            loss > last + _WORSE and jumps == filtered.first.sum()
        ):  # a line search, on the coefficients and the noise together
            model = model._replace(
                theta=(model.theta + best.theta) / 2, noise=np.sqrt(model.noise * best.noise)
            )
            continue
        jumps = filtered.first.sum()
        best, jump = model, _JUMP * max(np.median(surprises), log.y.shape[1])
        if abs(last - loss) < _CONVERGED and iteration > 4:
            break
        J, last = filtered.sensitivity.reshape(-1, len(theta)) / np.sqrt(precision), loss
        cov = np.linalg.inv(J.T @ J + np.eye(len(theta)))
        target = filtered.innovation.ravel() + J @ (theta * np.sqrt(precision))
        theta = cov @ (J.T @ target) / np.sqrt(precision)
        noise = model.noise
        if iteration:  # the first innovations are mostly the prior's error
            ratio = _noise_ratio(filtered).clip(0.1, 10.0)
            noise = np.maximum(noise * ratio, _LEAST_NOISE**2 * usual)
        if iteration > 2:  # once the noise is near its size
            determined = np.maximum(1 - cov.diagonal(), 1e-12)
            precision = np.clip(determined / (theta**2 + 1e-300), widest, 1e12 * widest)
        model = model._replace(theta=theta.reshape(n, size), noise=noise)
    # Where the sensors hide the process noise, its likeliest value is none. The path would then follow
    # the fitted model exactly, and the model would seem to make no error.
    least = _unresolved_noise(kalman.run(log, best, jump))
    least = np.where(defining | ~np.isfinite(least), 0.0, np.minimum(least, usual))
    return best._replace(noise=np.maximum(best.noise, least)), jump


def sample_states(problem: Problem, log: Series) -> np.ndarray:
    """(N, n), one draw of the state at each observation."""
    kalman, rng = _Filter(problem), np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            model, jump = _fitted(
                kalman, Series(*(part[:_FITTED_STEPS] for part in log)), problem.m
            )
            filtered = kalman.run(log, model, jump)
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
        raise ConfigError(
            "no states could be estimated from this log; check that the dynamics and the "
            "measurement are finite along it, and `initial_state`",
            "transitions",
        )
    return states.clip(*kalman.domain)
