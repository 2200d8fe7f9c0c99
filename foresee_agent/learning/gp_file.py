"""A posterior as named arrays, for GP files and checkpoints."""

import dataclasses
from typing import Any

import numpy as np

from foresee_agent.config import storage
from foresee_agent.errors import FormatError
from foresee_agent.learning.noise import BUMPS, MOST_INPUTS, NoiseShape
from foresee_agent.learning.posterior import Posterior


def arrays_of(p: Posterior) -> dict[str, Any]:
    arrays = {field.name: getattr(p, field.name) for field in dataclasses.fields(p)}
    if (shape := arrays.pop("shape")) is not None:
        arrays |= {f"shape.{name}": part for name, part in shape._asdict().items()}
    if (detail := arrays.pop("detail")) is not None:
        arrays |= {f"detail.{name}": part for name, part in arrays_of(detail).items()}
    return arrays


def posterior_of(
    arrays: dict[str, Any], path: storage.PathLike, version: int, prefix: str = ""
) -> Posterior:
    def has(part: str) -> bool:
        return not prefix and any(name.startswith(part) for name in arrays)

    def checked(shapes: dict[str, tuple[int, ...]], under: str) -> list[Any]:
        return list(
            storage.checked(arrays, {under + k: s for k, s in shapes.items()}, path).values()
        )

    try:
        (d,), (n, size) = arrays[f"{prefix}centre"].shape, arrays[f"{prefix}weights"].shape
        kernel = {"rbf": "rbf", "matern": "matern"}[str(arrays[f"{prefix}kernel"])]
        levels, _ = arrays["shape.members"].shape if has("shape.") else (0, 0)
    except (KeyError, ValueError):
        raise FormatError(f"{path}: its GP is incomplete") from None
    added: dict[str, tuple[int, ...]] = {"directions": (d, d), "doubt": (n, d), "widening": (n,)}
    if version < 2:
        arrays = arrays | {name: np.zeros(shape) for name, shape in added.items()}
    wanted = {
        "centre": (d,), "inverse_lengths": (d,), "inducing": (size, d), "trend": (n, d + n),
        "offset": (n,), "weights": (n, size), "basis": (size, size), "explained": (n, size),
        "signal": (n,), "noise_cov": (n, n), **added,
    }  # fmt: skip
    of_shape = {
        "view": (levels, MOST_INPUTS, d + 1), "knots": (levels, BUMPS, MOST_INPUTS),
        "heights": (levels, BUMPS), "root": (levels, MOST_INPUTS + 1, d + 1), "members": (levels, n),
    }  # fmt: skip
    parts = dict(zip(wanted, checked(wanted, prefix), strict=True))
    shape = NoiseShape(*checked(of_shape, "shape.")) if levels else None
    detail = posterior_of(arrays, path, version, "detail.") if has("detail.") else None
    if detail is not None and detail.doubt.shape != (n, d):
        raise FormatError(f"{path}: its GP has parts of different sizes")
    return Posterior(**parts, shape=shape, kernel=kernel, detail=detail)
