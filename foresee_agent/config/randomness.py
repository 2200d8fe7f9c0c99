"""Random offsets, as safe-control-gym's `*_randomization_info` keys describe them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.config.choices import chosen
from foresee_agent.errors import ConfigError, unknown

_DISTRIBUTIONS = (
    "beta", "choice", "exponential", "gamma", "integers", "laplace", "logistic", "lognormal",
    "normal", "standard_normal", "standard_t", "triangular", "uniform",
)  # fmt: skip


def perturbed(
    values: Mapping[str, float], info: Mapping[str, Mapping[str, Any]], rng: np.random.Generator
) -> dict[str, float]:
    """`values`, each plus a draw from the NumPy distribution that `info` gives for its name."""
    for name in info:
        if name not in values:
            raise ConfigError(unknown("key", name, values), name)
    result = dict(values)
    for name in (name for name in values if name in info):
        options = dict(info[name])
        kind, args = options.pop("distrib", None), options.pop("args", None) or []
        kind = chosen(kind, _DISTRIBUTIONS)
        if kind not in _DISTRIBUTIONS:
            raise ConfigError(unknown("distribution", kind, _DISTRIBUTIONS), f"{name}.distrib")
        if "size" in options:
            raise ConfigError("is not supported; one value is drawn", f"{name}.size")
        try:
            result[name] += float(getattr(rng, kind)(*args, **options))
        except (TypeError, ValueError, OverflowError) as error:
            raise ConfigError(f"does not describe a {kind} distribution ({error})", name) from None
    return result
