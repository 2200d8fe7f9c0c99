"""A second GP on one or two inputs, for a local effect that the first one's length scales miss.

One set of length scales must be short in every input that anything depends on. A narrow jet beside
a broad drag is far easier to learn as a sum.
"""

import dataclasses
from typing import Any

import numpy as np

from foresee_agent.learning import fitting
from foresee_agent.models.posterior import Posterior

_POINTS, _MOST_INPUTS = 20, 2
_LENGTHS = (0.25, 0.5, 1.0)  # in standard deviations of the data
_SIGNALS = np.r_[0.0, np.logspace(-2, 3, 16)]  # in variances of the noise
_WORTH = 8.0  # the least gain in log evidence, since many candidates are tried


class Candidates:
    """The GPs that may serve on the rows z. Their features are kept, since several targets are tried."""

    def __init__(self, z: np.ndarray, noise: np.ndarray, outputs: list[int]) -> None:
        self._z, self._noise, self._outputs = z, noise, outputs
        self._centre, self._scale = z.mean(axis=0), fitting.spread(z)
        self._usual = np.median(noise, axis=0)
        self._known: dict[Any, tuple[Posterior, np.ndarray, list[Any]]] = {}

    def _prepared(
        self, chosen: list[int], length: float
    ) -> tuple[Posterior, np.ndarray, list[Any]]:
        z, noise, centre, scale = self._z, self._noise, self._centre, self._scale
        inverse = np.isin(np.arange(len(scale)), chosen) / (length * scale)
        inducing = fitting.choose_inducing((z - centre) * inverse, _POINTS, "rbf")
        prior = Posterior.before_data(centre, inverse, inducing, np.zeros(noise.shape[1]), "rbf")
        features = prior.features(z)
        spectra: list[Any]
        if np.ptp(noise, axis=0).any():
            spectra = [np.linalg.eigh((features.T / noise[:, j]) @ features) for j in self._outputs]
        else:
            strength, rotation = np.linalg.eigh(features.T @ features)
            spectra = [(strength / noise[0, j], rotation) for j in self._outputs]
        return prior, features, spectra

    def tried(self, left: np.ndarray, chosen: list[int], length: float) -> tuple[float, Posterior]:
        """The gain in log evidence, and the prior with the signals that give it."""
        if (key := (*chosen, length)) not in self._known:
            self._known[key] = self._prepared(chosen, length)
        prior, features, spectra = self._known[key]
        moments, signals, total = (left / self._noise).T @ features, 0 * prior.signal, 0.0
        for j, (strength, rotation) in zip(self._outputs, spectra, strict=True):
            signal = _SIGNALS[:, None] * self._usual[j]
            ratio = 1 + signal * np.maximum(strength, 0.0)
            gain = np.sum(signal * (moments[j] @ rotation) ** 2 / ratio - np.log(ratio), axis=1) / 2
            if gain.max() > _WORTH / 2:
                signals[j], total = signal[gain.argmax(), 0], total + gain.max()
        return total, dataclasses.replace(prior, signal=signals)


def propose(candidates: Candidates, left: np.ndarray, inputs: list[int]) -> Posterior | None:
    """The prior of the GP that best explains what is `left`, if any does."""
    best, best_prior, chosen = 0.0, None, list[int]()
    for _ in range(min(_MOST_INPUTS, len(inputs))):
        options = [
            (*candidates.tried(left, [*chosen, i], s), i)
            for i in inputs
            if i not in chosen
            for s in _LENGTHS
        ]
        gain, prior, pick = max(options, key=lambda option: option[0])
        if gain < best + _WORTH:
            break
        best, best_prior, chosen = gain, prior, [*chosen, pick]
    return best_prior
