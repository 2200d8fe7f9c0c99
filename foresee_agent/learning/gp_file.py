"""A fitted model as named arrays, for GP files and checkpoints.

The tables list every stored key, with the field that it fills and its shape. The keys never change.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.config import storage
from foresee_agent.errors import FormatError
from foresee_agent.learning.fitted_constants import FittedConstants
from foresee_agent.learning.noise import BUMPS, MOST_INPUTS
from foresee_agent.learning.validation import PARTS, Validation
from foresee_agent.models.hidden_states import HiddenStates
from foresee_agent.models.noise import NoiseShape
from foresee_agent.models.posterior import Posterior

Table = Mapping[str, tuple[str, str]]  # the stored key: the field, and a name for each axis

_POSTERIOR: Table = {
    "centre": ("centre", "d"),
    "inverse_lengths": ("inverse_lengths", "d"),
    "inducing": ("inducing", "M d"),
    "trend": ("trend", "n d+n"),
    "offset": ("offset", "n"),
    "weights": ("weights", "n M"),
    "basis": ("basis", "M M"),
    "explained": ("explained", "n M"),
    "signal": ("signal", "n"),
    "noise_cov": ("noise_cov", "n n"),
    "directions": ("directions", "d d"),
    "doubt": ("slope_variances", "n d"),
    "widening": ("widening", "n"),
}
_SINCE_VERSION_2 = "directions", "doubt", "widening"
_SHAPE: Table = {
    "shape.view": ("view", "G inputs d+1"),
    "shape.knots": ("knots", "G bumps inputs"),
    "shape.heights": ("heights", "G bumps"),
    "shape.root": ("root", "G inputs+1 d+1"),
    "shape.members": ("members", "G n"),
}
_MEMORY: Table = {  # since version 3, as is the validation
    "memory.A": ("A", "q q"),
    "memory.B": ("B", "q d+n"),
    "memory.C": ("C", "n q"),
    "memory.centre": ("centre", "d+n"),
    "memory.fresh": ("fresh", "q d+n"),
    "memory.leverage": ("leverage", "q q+d"),
    "memory.surprise": ("surprise", "n"),
    "memory.spread": ("spread", "n"),
}
_BEYOND: Table = {"memory.beyond": ("beyond", "2 n")}  # since version 4
_VALIDATION: Table = {
    "validation.error": ("error", "H n"),
    "validation.coverage": ("coverage", "H n"),
    "validation.prior_error": ("prior_error", "H n"),
    "validation.prior_coverage": ("prior_coverage", "H n"),
    "validation.widening": ("widening", "n"),
}
_CONSTANTS: Table = {  # since version 4
    "constants.values": ("values", "k"),
    "constants.cov": ("cov", "k k"),
    "constants.fitted": ("fitted", "k"),
    "constants.sizes": ("sizes", "k"),
    "constants.complete": ("complete", ""),
}
_PARTS = "validation.parts"  # 1 for each of PARTS that is kept, and for the last its size


def arrays_of(
    p: Posterior, memory: HiddenStates | None = None, validation: Validation | None = None
) -> dict[str, Any]:
    arrays: dict[str, Any] = {"kernel": p.kernel}
    tables = (p, _POSTERIOR), (p.shape, _SHAPE), (memory, _MEMORY), (validation, _VALIDATION)
    for part, table in tables:
        if part is not None:
            arrays |= {key: getattr(part, field) for key, (field, _) in table.items()}
    if memory is not None and memory.beyond is not None:
        arrays |= dict.fromkeys(_BEYOND, memory.beyond)
    if validation is not None:
        kept = [part in validation.parts for part in PARTS[:-1]]
        arrays[_PARTS] = np.array([*kept, validation.memory], float)
    if validation is not None and (fit := validation._fit) is not None:
        arrays |= {
            key: np.array(getattr(fit, field), float) for key, (field, _) in _CONSTANTS.items()
        }
    if p.detail is not None:
        arrays |= {f"detail.{key}": part for key, part in arrays_of(p.detail).items()}
    return arrays


def posterior_of(
    arrays: dict[str, Any], path: storage.PathLike, version: int, prefix: str = ""
) -> Posterior:
    try:
        (d,), (n, size) = arrays[f"{prefix}centre"].shape, arrays[f"{prefix}weights"].shape
        kernel = {"rbf": "rbf", "matern": "matern"}[str(arrays[f"{prefix}kernel"])]
    except (KeyError, ValueError):
        raise FormatError(f"{path}: its GP is incomplete") from None
    sizes = {"n": n, "d": d, "M": size, "inputs": MOST_INPUTS, "bumps": BUMPS, "1": 1}
    if version < 2:
        arrays = arrays | {k: np.zeros(_shape(_POSTERIOR[k][1], sizes)) for k in _SINCE_VERSION_2}
    parts = _read(arrays, {prefix + key: row for key, row in _POSTERIOR.items()}, sizes, path)
    shape = detail = None
    if not prefix and _has(arrays, "shape."):
        sizes["G"] = _length(arrays, "shape.members")
        shape = NoiseShape(**_read(arrays, _SHAPE, sizes, path))
    if not prefix and _has(arrays, "detail."):
        detail = posterior_of(arrays, path, version, "detail.")
        if (len(detail.signal), len(detail.centre)) != (n, d):
            raise FormatError(f"{path}: its GP has parts of different sizes")
    return Posterior(**parts, shape=shape, kernel=kernel, detail=detail)


def memory_of(
    arrays: dict[str, Any], n: int, d: int, path: storage.PathLike
) -> HiddenStates | None:
    if not _has(arrays, "memory."):
        return None
    sizes = {"n": n, "d": d, "q": _length(arrays, "memory.A"), "2": 2}
    table = {**_MEMORY, **(_BEYOND if _BEYOND.keys() <= arrays.keys() else {})}
    return HiddenStates(**_read(arrays, table, sizes, path))


def validation_of(arrays: dict[str, Any], n: int, path: storage.PathLike) -> Validation | None:
    if not _has(arrays, "validation."):
        return None
    kept = storage.checked(arrays, {_PARTS: (len(PARTS),)}, path)[_PARTS]
    parts = tuple(part for part, used in zip(PARTS, kept, strict=True) if used)
    fields = _read(arrays, _VALIDATION, {"n": n, "H": _length(arrays, "validation.error")}, path)
    return Validation(**fields, parts=parts, memory=int(kept[-1]), _fit=_constants_of(arrays, path))


def _constants_of(arrays: dict[str, Any], path: storage.PathLike) -> FittedConstants | None:
    if not _has(arrays, "constants."):
        return None
    fields = _read(arrays, _CONSTANTS, {"k": _length(arrays, "constants.values")}, path)
    fit = FittedConstants(**fields)
    if not (fit.sizes > 0).all():
        raise FormatError(f"{path}: its fitted constants are damaged")
    return fit._replace(fitted=fit.fitted > 0, complete=bool(fit.complete))


def _has(arrays: dict[str, Any], prefix: str) -> bool:
    return any(key.startswith(prefix) for key in arrays)


def _length(arrays: dict[str, Any], key: str) -> int:
    return max((*np.shape(arrays.get(key, ())), 1)[0], 1)


def _shape(axes: str, sizes: dict[str, int]) -> tuple[int, ...]:
    return tuple(sum(sizes[name] for name in axis.split("+")) for axis in axes.split())


def _read(
    arrays: dict[str, Any], table: Table, sizes: dict[str, int], path: storage.PathLike
) -> dict[str, Any]:
    shapes = {key: _shape(axes, sizes) for key, (_, axes) in table.items()}
    return {table[key][0]: array for key, array in storage.checked(arrays, shapes, path).items()}
