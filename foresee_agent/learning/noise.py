"""Noise whose size depends on the state and the input, kept only if it predicts held-out rows."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.learning import fitting, progress
from foresee_agent.models.kernels import distances, whitening
from foresee_agent.models.noise import NoiseShape

BUMPS = 24
MOST_INPUTS = 3  # that one level of noise depends on
_LENGTHS = (0.35, 0.7, 1.4, 2.8)  # in standard deviations of the data
_PRIOR_SD = 1.5  # of the log variance
_SEARCH_ROWS, _LEAST_ROWS = 1500, 40
_ALIKE = 0.8  # states whose errors correlate more than this have one source of noise


class _Rows(NamedTuple):
    """One group's errors. Each has the variance `known` + level, where the level is near 1."""

    z: np.ndarray  # standardised
    squares: np.ndarray  # (N, states)
    known: np.ndarray
    sources: float  # how many independent errors a row holds

    def take(self, rows: Any) -> "_Rows":
        return _Rows(self.z[rows], self.squares[rows], self.known[rows], self.sources)

    def loss(self, level: np.ndarray) -> np.ndarray:
        variance = self.known + level[:, None]
        return self.sources / 2 * (np.log(variance) + self.squares / variance).mean(1)

    def derivatives(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss's derivative in the level, and its Fisher information."""
        precision, half = 1 / (self.known + level[:, None]), self.sources / 2
        return half * (precision - self.squares * precision**2).mean(1), half * (precision**2).mean(
            1
        )


class _Level(NamedTuple):
    shape: NoiseShape  # of one level, on the standardised z
    score: float  # about minus the log evidence
    again: Callable[[_Rows], "_Level"]  # the same kind of fit, to other rows

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.shape(z)[:, 0] ** 2


def _flat(d: int) -> NoiseShape:
    k = MOST_INPUTS
    sizes = (1, k, d + 1), (1, BUMPS, k), (1, BUMPS), (1, k + 1, d + 1)
    view, knots, heights, root = map(np.zeros, sizes)
    return NoiseShape(view, knots, heights, root, np.ones((1, 1)))


def _bumpy(rows: _Rows, inputs: list[int], length: float) -> _Level:
    """A sparse GP on the log variance, by Fisher scoring. With no inputs it is the constant."""
    scaled, count = rows.z[:, inputs] / length, BUMPS if inputs else 1
    knots = fitting.choose_inducing(scaled, count, "rbf")
    basis = _PRIOR_SD * whitening(knots, "rbf") * bool(inputs)
    features = np.c_[np.exp(-0.5 * distances(scaled, knots)) @ basis.T, np.full(len(scaled), 10.0)]

    def objective(w: np.ndarray) -> float:
        return rows.loss(np.exp(np.clip(features @ w, -40, 40))).sum() + w @ w / 2

    w = np.zeros(count + 1)
    value = objective(w)
    for _ in range(30):
        level = np.exp(features @ w)
        gradient, information = rows.derivatives(level)
        curvature = (features.T * information * level**2) @ features + np.eye(len(w))
        step = np.linalg.solve(curvature, features.T @ (gradient * level) + w)
        while (trial := objective(w - step)) > value + 1e-9:
            step /= 2
        w, gain, value = w - step, value - trial, trial
        if gain < 0.02:
            break
    shape = _flat(rows.z.shape[1])
    shape.view[0, range(len(inputs)), inputs] = 1 / length
    shape.knots[0, :count, : len(inputs)], shape.heights[0, :count] = knots, w[:-1] @ basis
    shape.root[0, 0, -1] = np.exp(5 * w[-1])
    score = value + np.linalg.slogdet(curvature)[1] / 2
    return _Level(shape, score, lambda other: _bumpy(other, inputs, length))


def _quadratic(rows: _Rows, inputs: list[int]) -> _Level:
    """A variance that is a positive quadratic, as when an error is a share of a speed or a force."""
    from scipy.optimize import minimize  # slow to import, and a loaded agent never needs it

    v = np.c_[rows.z[:, inputs], np.ones(len(rows.z))]
    size = v.shape[1]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        parts = v @ flat.reshape(size, size).T
        level = (parts**2).sum(1) + 1e-12
        return rows.loss(level).mean(), (
            2 * parts.T * rows.derivatives(level)[0] @ v
        ).ravel() / len(v)

    start = np.eye(size).ravel() / size**0.5
    optimum = minimize(objective, start, method="L-BFGS-B", jac=True, options={"maxiter": 50})
    shape = _flat(rows.z.shape[1])
    shape.root[0][:size, [*inputs, -1]] = optimum.x.reshape(size, size)
    score = optimum.fun * len(v) + size * (size + 1) / 4 * np.log(len(v)) + 2
    return _Level(shape, score, lambda other: _quadratic(other, inputs))


def _search(rows: _Rows, allowed: list[int]) -> _Level:
    """The best level of either kind, with its inputs added one at a time."""
    kinds: list[Callable[[list[int]], _Level]] = [
        lambda inputs: min((_bumpy(rows, inputs, s) for s in _LENGTHS), key=lambda f: f.score),
        lambda inputs: _quadratic(rows, inputs),
    ]
    candidates, constant = [], _bumpy(rows, [], 1.0)
    for fit in kinds:
        best, chosen = constant, list[int]()
        while len(chosen) < min(MOST_INPUTS, len(allowed)):
            tried = {i: fit([*chosen, i]) for i in allowed if i not in chosen}
            pick = min(tried, key=lambda i: tried[i].score)
            if tried[pick].score > best.score - np.log(2 * len(allowed)):
                break
            best, chosen = tried[pick], [*chosen, pick]
        candidates.append(best)
    return min(candidates, key=lambda level: level.score)


def _held_out(rows: _Rows, level: _Level, clustered: bool) -> np.ndarray:
    """Each row's loss, under a fit that has not seen it. If `clustered`, each stretch's."""
    loss, index = np.zeros(len(rows.z)), np.arange(len(rows.z))
    fold = index * fitting.FOLDS // len(index) if clustered else index // 4 % fitting.FOLDS
    for out in (fold == k for k in range(fitting.FOLDS)):
        loss[out] = rows.take(out).loss(level.again(rows.take(~out)).at(rows.z[out]))
    return np.bincount(fold, loss) if clustered else loss


def fit_shape(
    moved: np.ndarray,
    misses: np.ndarray,
    known: np.ndarray,
    inputs: list[int],
    outputs: list[int],
    clustered: bool = False,
) -> NoiseShape | None:
    """How the variance of `misses` beyond the `known` one varies, or None if it does not.

    Where large misses are `clustered` in time, a row's neighbours give it away, and the state of
    that moment would get the blame. Whole stretches are then held out.
    """
    from scipy.sparse.csgraph import connected_components

    (count, n), scale = misses.shape, fitting.spread(moved)
    excess = np.maximum(misses**2 - known, 0.0).mean(axis=0)
    noisy = [j for j in outputs if excess[j] > np.median(known[:, j]) / 2]
    if count < _LEAST_ROWS or not noisy:
        return None
    unit = np.where(excess > 0, excess, 1.0)
    signs = misses / np.sqrt(misses**2 + known + 0.1 * unit)
    alike = np.abs(np.corrcoef(signs[:, noisy].T, signs[:, noisy].T))[: len(noisy), : len(noisy)]
    sources, source = connected_components(alike > _ALIKE)
    some = np.unique(np.linspace(0, count - 1, _SEARCH_ROWS).astype(int))

    def rows_of(group: tuple[int, ...]) -> _Rows:
        states = np.array(noisy)[np.isin(source, group)]
        return _Rows(
            moved / scale, (misses**2 / unit)[:, states], (known / unit)[:, states], len(group)
        )

    def search(group: tuple[int, ...]) -> _Level:
        progress.note("how the noise varies")
        return _search(rows_of(group).take(some), inputs)

    # Sources that rise and fall together share a level, which then has all of their data.
    levels: dict[tuple[int, ...], _Level] = {(k,): search((k,)) for k in range(sources)}
    levels = {g: f for g, f in levels.items() if f.shape.root[..., :-1].any() or f.shape.view.any()}
    while len(levels) > 1:
        gains = {
            (a, b): levels[a].score
            + levels[b].score
            - levels[a].again(rows_of(a + b).take(some)).score
            for a, b in itertools.permutations(levels, 2)
        }
        a, b = max(gains, key=gains.__getitem__)
        if gains[a, b] <= 0:
            break
        del levels[a], levels[b]
        levels[a + b] = search(a + b)

    kept = []
    for group, level in levels.items():
        rows = rows_of(group)
        gains = _held_out(rows, _bumpy(rows, [], 1.0), clustered) - _held_out(
            rows, level, clustered
        )
        if fitting.clearly(gains) and not (clustered and gains.min() < 0):
            members = np.isin(np.arange(n), np.array(noisy)[np.isin(source, group)])
            kept.append(level.again(rows).shape._replace(members=members[None] * 1.0))
    if not kept:
        return None
    shape, units = NoiseShape(*map(np.concatenate, zip(*kept, strict=True))), np.r_[scale, 1.0]
    return shape._replace(view=shape.view / units, root=shape.root / units)


def beyond(misses: np.ndarray, known: np.ndarray, factors: np.ndarray, floor: np.ndarray) -> Any:
    """The covariance that, scaled by each row's `factors`, adds to its `known` one to give `misses`."""
    variances = np.einsum("ijj->ij", known)
    whole = variances + factors**2 * np.mean((misses**2 + floor**2) / factors**2, axis=0)
    varying = np.ptp(factors, axis=0) > 0
    weight = np.where(varying, factors / whole, 1.0)  # a row counts by what it can tell
    total = (weight * factors).T @ (weight * factors)
    measured = (weight * misses).T @ (weight * misses) / total + np.diag(floor**2)
    covered = np.einsum("ij,ijk,ik->jk", weight, known, weight) / total
    scale = np.outer(*[np.sqrt(np.diag(measured))] * 2)
    values, vectors = np.linalg.eigh((measured - covered) / scale)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
