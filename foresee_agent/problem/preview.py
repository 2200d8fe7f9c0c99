"""What a caller has said of the constants or the reference, for the steps to come."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config.masks import unmasked


def require_columns(size: int, key: str) -> None:
    if not size:
        raise ValueError(f"{key}: the problem has none; give their values as Problem({key}=)")


def require_rows(table: Any, size: int, key: str, given: Any) -> None:
    """`table` is what was `given`, with at least two axes."""
    if table.ndim != 2 or table.shape[1] != size or not len(table):
        shape = np.shape(given)
        raise ValueError(f"{key}: expected shape {(size,)} or (steps, {size}), got {shape}")


class Preview(NamedTuple):
    """Rows of the constants or of the reference, from the step `start` on. The last is held."""

    table: np.ndarray
    start: int = 0
    estimated: Any = False  # the columns that may be NaN

    @staticmethod
    def nominal(constants: np.ndarray | None, estimated: Any = False) -> "Preview":
        """NaN stands for a constant that is `estimated`."""
        table = (
            np.zeros((1, 0)) if constants is None else np.where(estimated, np.nan, constants)[None]
        )
        return Preview(table, 0, estimated)

    def told(self, info: Mapping[str, Any] | None, step: int, key: str = "constants") -> "Preview":
        """With the value or forecast in `info`, if there is one."""
        given, size = None if info is None else info.get(key), self.table.shape[1]
        if given is None:
            return self
        require_columns(size, key)
        try:
            table = np.array(unmasked(given), dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise ValueError(f"{key}: expected numbers, got {given!r:.80}") from None
        require_rows(table, size, key, given)
        if (
            not np.isfinite(table).all()
            and not (np.isfinite(table) | np.isnan(table) & self.estimated).all()
        ):
            raise ValueError(f"{key}: expected finite numbers, got NaN or infinity")
        return Preview(table, step, self.estimated)

    def ahead(self, step: int, steps: int) -> np.ndarray:
        """A row for `step`, and for each of the `steps` after it."""
        return self.table.take(
            np.arange(step - self.start, step - self.start + steps + 1), 0, mode="clip"
        )

    def rest(self, step: int) -> np.ndarray:
        return self.table[min(max(step - self.start, 0), len(self.table) - 1) :]
