"""Masked arrays, as netCDF and `np.genfromtxt` give them. NumPy would use the code under the mask."""

from typing import Any

import numpy as np

_HOLDERS = np.ma.MaskedArray, list, tuple


def unmasked(value: Any) -> Any:
    """`value` with NaN for each masked entry, at any depth of lists."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    if isinstance(value, list | tuple):
        return [unmasked(item) if isinstance(item, _HOLDERS) else item for item in value]
    return value
