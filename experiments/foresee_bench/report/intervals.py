"""95% confidence intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special


class Estimate(NamedTuple):
    value: float | None = None
    low: float | None = None
    high: float | None = None


def mean_of(values: Sequence[float | None]) -> Estimate:
    """Student's t. A single value has no interval."""
    sample = np.array([value for value in values if value is not None], dtype=float)
    if len(sample) < 2:
        return Estimate(*sample.tolist())
    half = special.stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample))
    return Estimate(float(sample.mean()), float(sample.mean() - half), float(sample.mean() + half))


def share_of(count: int, total: int) -> Estimate:
    """Clopper and Pearson's exact interval."""
    if total == 0:
        return Estimate()
    low = special.betaincinv(count, total - count + 1, 0.025) if count else 0.0
    high = special.betaincinv(count + 1, total - count, 0.975) if count < total else 1.0
    return Estimate(count / total, float(low), float(high))
