"""A second GP on one or two inputs, for a local effect that the first one's length scales miss.

One set of length scales must be short in every input that anything depends on. A narrow jet beside
a broad drag is far easier to learn as a sum.
"""

import numpy as np

from foresee_agent.learning import fitting
from foresee_agent.models.posterior import Posterior

_POINTS, _MOST_INPUTS = 20, 2
_LENGTHS = (0.25, 0.5, 1.0)  # in standard deviations of the data
_SIGNALS = np.r_[0.0, np.logspace(-2, 3, 16)]  # in variances of the noise
_WORTH = 8.0  # the least gain in log evidence, since many candidates are tried


def propose(
    z: np.ndarray, left: np.ndarray, noise: np.ndarray, inputs: list[int], outputs: list[int]
) -> Posterior | None:
    """The prior of the GP that best explains what is `left`, if any does."""
    centre, scale, n = z.mean(axis=0), fitting.spread(z), left.shape[1]

    def tried(chosen: list[int], length: float) -> tuple[float, Posterior]:
        inverse = np.isin(np.arange(len(scale)), chosen) / (length * scale)
        inducing = fitting.choose_inducing((z - centre) * inverse, _POINTS, "rbf")
        prior = Posterior.before_data(centre, inverse, inducing, np.zeros(n), "rbf")
        features, total = prior.features(z), 0.0
        for j in outputs:
            strength, rotation = np.linalg.eigh((features.T / noise[:, j]) @ features)
            seen = (left[:, j] / noise[:, j]) @ features @ rotation
            signal = _SIGNALS[:, None] * np.median(noise[:, j])
            ratio = 1 + signal * np.maximum(strength, 0.0)
            gain = np.sum(signal * seen**2 / ratio - np.log(ratio), axis=1) / 2
            if gain.max() > _WORTH / 2:
                prior.signal[j], total = signal[gain.argmax(), 0], total + gain.max()
        return total, prior

    best, best_prior, chosen = 0.0, None, list[int]()
    for _ in range(min(_MOST_INPUTS, len(inputs))):
        options = [
            (*tried([*chosen, i], s), i) for i in inputs if i not in chosen for s in _LENGTHS
        ]
        gain, prior, pick = max(options, key=lambda option: option[0])
        if gain < best + _WORTH:
            break
        best, best_prior, chosen = gain, prior, [*chosen, pick]
    return best_prior
