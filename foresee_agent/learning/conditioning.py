"""Conditioning a GP on data."""

import dataclasses

import numpy as np

from foresee_agent.models.posterior import Posterior


def condition_both(
    main: Posterior, detail: Posterior, noise: np.ndarray, z: np.ndarray, targets: np.ndarray
) -> tuple[Posterior, np.ndarray, np.ndarray]:
    """As `condition`, for the sum of two GPs. Each one's variance takes the other as known."""
    first, second = main.features(z), detail.features(z)
    lost = max(1 - np.sum(first**2) / len(z), 0.0)
    share, joint = np.zeros((2, *targets.shape))
    for j in np.flatnonzero(detail.signal):
        local = second * np.sqrt(detail.signal[j])
        both = np.c_[local, first * np.sqrt(main.signal[j])]
        weighed = both.T / (noise[:, j] + lost * main.signal[j])
        gain = np.linalg.solve(weighed @ both + np.eye(len(weighed)), weighed)
        share[:, j] = local @ (gain[: local.shape[1]] @ targets[:, j])
        joint[:, j] = np.sum(both * gain.T, axis=1)
    main, errors, influence = condition(main, noise, z, targets - share)
    detail = condition(detail, noise + lost * main.signal, z, errors + share)[0]
    return dataclasses.replace(main, detail=detail), errors, np.maximum(influence, joint)


def condition(
    posterior: Posterior, noise: np.ndarray, z: np.ndarray, targets: np.ndarray
) -> tuple[Posterior, np.ndarray, np.ndarray]:
    """The posterior given the data, with each row's error and its influence on its own fit.

    `noise` has each target's variance. This is the deterministic training conditional, which is
    exact when every point is inducing. Under constant noise, one rotation of the basis makes every
    output's posterior diagonal. Otherwise the means are still exact, and the variances nearly so.
    """
    features = posterior.features(z)
    # What the inducing points cannot express acts as noise.
    lost = max(1 - np.sum(features**2) / len(z), 0.0)
    precision = 1 / (noise + lost * posterior.signal)
    shared = (precision / precision.mean(axis=0)).mean(axis=1)
    strength, rotation = np.linalg.eigh((features.T * shared) @ features)
    features, basis = features @ rotation, rotation.T @ posterior.basis
    coefficients, left = np.zeros((2, *posterior.weights.shape))
    influence = np.zeros_like(targets)
    for j in np.flatnonzero(posterior.signal):
        if np.allclose(precision[:, j] / precision[:, j].mean(), shared):
            left[j] = 1 / (
                np.maximum(strength, 0.0) * precision[:, j].mean() + 1 / posterior.signal[j]
            )
            gain = features * left[j]
        else:
            prior = np.eye(len(basis)) / posterior.signal[j]
            cov = np.linalg.inv((features.T * precision[:, j]) @ features + prior)
            left[j], gain = np.diag(cov), features @ cov
        coefficients[j] = (precision[:, j] * targets[:, j]) @ gain
        influence[:, j] = precision[:, j] * np.sum(gain * features, axis=1)
    explained = posterior.signal[:, None] - left
    updated = dataclasses.replace(
        posterior, basis=basis, weights=coefficients @ basis, explained=explained
    )
    return updated, targets - features @ coefficients.T, influence
