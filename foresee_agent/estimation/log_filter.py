"""The estimator's Kalman filter along a log, for smoothing and for fitting.

It has no rivals, and linearises by the Jacobian, so its likelihood is smooth in the model. With
φ = (x, u, the prior's step, 1), standardised, and then any kernel's features, that model is

    x⁺ = prior(x, u, constants) + Θ φ + noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, diagonal, dot, finite, jacobian
from foresee_agent.backends.compiled import Compiled
from foresee_agent.estimation.plant import Plant
from foresee_agent.estimation.transition import transition
from foresee_agent.estimation.unscented import Gaussian, corrected, whitened
from foresee_agent.models.posterior import Posterior
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem, output_angles
from foresee_agent.problem.stage import Stage

_CHUNK = 128  # steps in one call, so that logs of any length share a program
_RELINEARISATIONS = 5  # of a run's first observation, which may be far from what was expected
_UNKNOWN_START = 100.0  # times `initial_cov`, since a log may begin in mid-episode
_JUMP = 100.0  # times the usual normalised innovation squared: a seam or a glitch
_LEAST_USUAL = 0.16  # of what it should be, so that a jump is at least four standard deviations
_LAGS, _BY_CHANCE = 20, 1e-4  # of the test that the innovations are white
_ROUNDING = 1e-10  # of an innovation's variance, which is added so that two sensors may be alike


class Series(NamedTuple):
    """Observations in order. A run's first has no input before it."""

    y: np.ndarray  # (N, p), with NaN where there is no reading
    u: np.ndarray  # (N, m), the input that led to each
    time: np.ndarray  # (N,)
    first: np.ndarray  # (N,)
    constants: np.ndarray  # (N, k), as that input acted; NaN where they are the model's

    def take(self, rows: Any) -> "Series":
        return Series(*(part[rows] for part in self))


class LogModel(NamedTuple):
    constants: Any  # (k,)
    theta: Any  # (n, features)
    noise: Any  # (n,), the variances of the process noise
    sensor: Any  # (p,), variances beyond the declared
    centre: np.ndarray  # (features,)
    scale: np.ndarray
    start_cov: np.ndarray  # (n, n), of the state as a run begins
    kernel: Posterior | None = None

    @staticmethod
    def of(problem: Problem) -> "LogModel":
        """The prior, with no noise of its own."""
        n, size, zeros = problem.n, 2 * problem.n + problem.m + 1, np.zeros
        constants = problem.constants if problem.k else zeros(0)
        start = np.eye(n) if problem.initial_cov is None else problem.initial_cov
        terms = zeros((n, size)), zeros(n), zeros(problem.p), zeros(size), np.ones(size)
        return LogModel(constants, *terms, _UNKNOWN_START * start)

    def without_process_noise(self) -> "LogModel":
        """Such a filter never gets over a wild first estimate, so its start is as narrow as declared."""
        return self._replace(noise=0 * self.noise, start_cov=self.start_cov / _UNKNOWN_START)


class Pass(NamedTuple):
    """The filter at each observation."""

    first: Any  # whether it started afresh
    A: Any  # that led here
    B: Any  # the prior's
    predicted: Any
    predicted_cov: Any
    mean: Any
    cov: Any
    features: Any  # that led here, not standardised
    C: Any  # (p, n), whitened by the innovation's covariance
    innovation: Any  # (p,), likewise; zero without a reading
    log_variances: Any  # (p,), of each reading given those before it

    @property
    def loss(self) -> float:
        """Minus the log likelihood, less a constant."""
        return float(np.sum(self.innovation**2 + self.log_variances) / 2)

    def jump(self, relative: bool = False) -> float:
        """The normalised innovation squared beyond which the filter should start afresh. It is lower if
        `relative` to the usual one, for a noise that was fitted to the glitches too."""
        surprises, p = np.sum(self.innovation**2, axis=1), self.innovation.shape[1]
        usual = np.median(surprises[surprises > 0]) if surprises.any() else 0.0
        return _JUMP * max(usual, p * (_LEAST_USUAL if relative else 1.0))

    @property
    def is_white(self) -> bool:
        """By the portmanteau test of Box and Pierce, on each reading's innovations. Those far below their
        predicted size pass, as of a simulated log without noise."""
        from scipy.special import chdtrc  # slow to import

        for e in self.innovation.T:
            e = np.clip(e[e != 0], -3.0, 3.0)
            lags = range(1, min(_LAGS, len(e) // 5) + 1)
            statistic = len(e) * sum((e[k:] @ e[:-k] / (e @ e)) ** 2 for k in lags)
            if lags and np.mean(e**2) > _LEAST_USUAL and chdtrc(len(lags), statistic) < _BY_CHANCE:
                return False
        return True

    def sensitivity(self, model: LogModel) -> np.ndarray:
        """(N, p, Θ's entries): the derivative of the whitened predictions, at fixed gains."""
        n, standard = len(model.theta), (self.features - model.centre) / model.scale
        S, index = np.zeros((n, model.theta.size)), np.arange(n)
        result = np.zeros((*self.innovation.shape, S.shape[1]))
        gains = self.predicted_cov @ self.C.transpose(0, 2, 1)
        for k, first in enumerate(self.first):
            if first:
                S = np.zeros_like(S)
                continue
            S = self.A[k] @ S
            S.reshape(n, n, -1)[index, index] += standard[k]
            result[k] = self.C[k] @ S
            S -= gains[k] @ result[k]
        return result


class _Correction(NamedTuple):
    state: Gaussian
    C: Array
    innovation: Array
    log_variances: Array


def _corrected(
    problem: Problem, V: Array, prior: Gaussian, y: Array, u: Array, t: Stage, about: Array
) -> _Correction:
    n, read = problem.n, problem.measured(about, t, u)
    turning = output_angles(problem)
    C, seen = finite(jacobian(lambda x: problem.measured(x, t, u), about)), ~jnp.isnan(y)
    miss = jnp.where(seen, wrap(finite(y) - read, turning) - C @ (prior.mean - about), 0.0)
    cross = dot(C, prior.cov)
    S = dot(cross, C.T) + V
    S += (_ROUNDING * diagonal(S) + 1e-100) * np.eye(len(y))
    rows, innovation, likelihoods = whitened(S, jnp.hstack([cross, C]), miss, seen)
    mean, cov = corrected(prior, rows[:, :n], innovation)
    state = Gaussian(problem.inside(mean), (cov + cov.T) / 2)
    return _Correction(state, rows[:, n:], innovation, -2 * likelihoods - innovation**2)


def _begun(problem: Problem, V: Array, prior: Gaussian, y: Array, u: Array, t: Stage) -> Gaussian:
    x = prior.mean
    if problem.measurement is None:
        seen = ~jnp.isnan(y)
        unread = jnp.where(seen, 0.0, diagonal(prior.cov) + x**2) * np.eye(len(y))
        return Gaussian(jnp.where(seen, y, x), V * (seen & seen[:, None]) + unread)
    # No input is known to have led here, so a reading that depends on one is left out.
    y = jnp.where(jacobian(lambda u: problem.measured(x, t, u), u).any(axis=1), jnp.nan, y)

    def again(_: Any, s: Gaussian) -> Gaussian:
        return _corrected(problem, V, prior, y, u, t, s.mean).state

    return jax.lax.fori_loop(0, _RELINEARISATIONS, again, prior)


def _step(
    problem: Problem, model: LogModel, jump: Array, s: Gaussian, row: Array
) -> tuple[Gaussian, Pass]:
    n, angles = problem.n, problem.angles
    y, u, time, first, told = jnp.split(row, np.cumsum([problem.p, problem.m, 1, 1]))
    constants = jnp.where(jnp.isnan(told), model.constants, finite(told)) if problem.k else None
    before, now = Stage(time[0] - problem.dt, constants), Stage(time[0], constants)
    one = Gaussian(s.mean[None], s.cov[None])
    moved = transition(Plant(problem, problem.dynamics, n), None, None, one, u[None], before)
    step = wrap(moved.means[0] - s.mean, angles)

    def features(change: Array) -> Array:
        z = jnp.concatenate([wrap(s.mean + change, angles), u])
        parts = [z, step + (moved.F - np.eye(n)) @ change, np.ones(1)]
        if model.kernel is not None:
            parts.append(model.kernel.basis @ model.kernel.correlations(z, jnp))
        return jnp.concatenate(parts)

    phi = features(jnp.zeros(n))
    A = moved.F + dot(model.theta / model.scale, jacobian(features, jnp.zeros(n)))
    x = s.mean + step + model.theta @ ((phi - model.centre) / model.scale)
    prior = Gaussian(x, moved._replace(F=A, W=moved.W + model.noise * np.eye(n)).covariance(s.cov))
    V = problem.observation_cov + model.sensor * np.eye(problem.p)
    state, *seen = _corrected(problem, V, prior, y, u, now, x)

    sound = jnp.isfinite(x.sum() + prior.cov.sum()) & (seen[1] @ seen[1] <= jump)
    afresh = (first[0] > 0) | ~sound
    guess = jnp.where(first[0] > 0, s.mean, x)
    start = Gaussian(choose(jnp.isfinite(guess).all(), guess, problem.first_state), model.start_cov)
    state = jax.lax.cond(afresh, lambda: _begun(problem, V, start, y, u, now), lambda: state)
    seen = choose(afresh, jax.tree.map(jnp.zeros_like, seen), seen)
    return state, Pass._make([1.0 * afresh, A, moved.B, *prior, *state, phi, *seen])


def _along(tree: Any, state: Array, rows: Array) -> tuple[Array, Pass]:
    """`state` is a mean and then its covariance."""
    last, steps = jax.lax.scan(lambda *a: _step(*tree, *a), Gaussian(state[0], state[1:]), rows)
    return jnp.vstack([last.mean, last.cov]), steps


def _chunks(log: Series) -> np.ndarray:
    """(·, _CHUNK, ·): the last is filled up with the last row."""
    table = np.column_stack(log).astype(float)
    rows = np.arange(-(-len(table) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK)
    return table.take(rows, axis=0, mode="clip")


def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def _start(problem: Problem) -> np.ndarray:
    return np.vstack([problem.first_state, np.eye(problem.n)])


def run(problem: Problem, model: LogModel, log: Series, jump: float = np.inf) -> Pass:
    """It starts afresh where the normalised innovation squared exceeds `jump`, or is not finite."""
    state, parts = _start(problem), []
    chunks = _chunks(log)
    shapes = state.shape, chunks.shape[1:]
    along = Compiled(_along, (problem, model, np.array(jump, float)), *shapes)
    for rows in chunks:
        state, part = along(state, rows)
        parts.append(part)
    whole: Pass = _joined(parts, len(log.y))
    return whole._replace(first=whole.first > 0)


@jax.custom_jvp
def _differentiable(values: Any) -> Any:
    """With no derivative where there is none, as under a root at the domain's edge."""
    return values


_differentiable.defjvp(lambda values, tangents: (values[0], jax.tree.map(finite, tangents[0])))


def _derivatives_along(tree: Any, v: Array, states: Array, rows: Array) -> Any:
    """`states` is as for `_along`, and then its derivative in each entry of v."""
    problem, varied, data = tree

    def along(v: Array, state: Array) -> Any:
        def step(s: Gaussian, row: Array) -> Any:
            s, at = _step(problem, varied(data, v), jnp.array(np.inf), s, row)
            return _differentiable((s, (at.innovation, at.log_variances)))

        last, steps = jax.lax.scan(step, Gaussian(state[0], state[1:]), rows)
        return jnp.vstack([last.mean, last.cov]), steps

    def along_one(*way: Any) -> Any:
        return jax.jvp(along, (v, states[0]), way)

    (last, _), (moved, steps) = jax.vmap(along_one, out_axes=(None, 0))(np.eye(len(v)), states[1:])
    return jnp.concatenate([last[None], moved]), jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, 2), steps
    )


def derivatives(
    problem: Problem, varied: Callable[[Any, Any], LogModel], data: Any, v: np.ndarray, log: Series
) -> tuple[np.ndarray, np.ndarray]:
    """(N, p, len(v)) twice: of the innovations and the log variances, for the model `varied(data, v)`."""
    states, parts = np.pad(_start(problem)[None], ((0, len(v)), (0, 0), (0, 0))), []
    chunks = _chunks(log)
    shapes = v.shape, states.shape, chunks.shape[1:]
    along = Compiled(_derivatives_along, (problem, varied, data), *shapes)
    for rows in chunks:
        states, part = along(v, states, rows)
        parts.append(part)
    return _joined(parts, len(log.y))
