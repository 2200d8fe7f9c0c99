"""The steady-state problem in units that do not depend on the user's, for NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The penalty weight on a scaled drift. It leaves a drift of 1e-5 of the problem's size, and its
# square is still far from rounding.
DRIFT_WEIGHT = 1e5


class Scaling(NamedTuple):
    """In scaled units, a unit of any entry of z changes the root of the cost by 1."""

    scales: Any  # (z,), from the user's units to scaled ones
    unit: Any  # (z,), and back; zero for an entry that never reaches the cost
    drift_jacobian: Any  # (n, z), in the user's units
    norms: Any  # (n,), of its rows in scaled z

    @staticmethod
    def of(F: Any, scales: Any, xp: Any = np) -> "Scaling":
        unit, jacobian = (scales > 0) / xp.where(scales > 0, scales, 1.0), F - np.eye(*F.shape)
        return Scaling(scales, unit, jacobian, xp.sqrt(((jacobian * unit) ** 2).sum(1)))

    def drift_scales(self, xp: Any = np) -> Any:
        """(n,), what turns each drift into the scaled step that would remove it."""
        of_states = self.scales[: len(self.norms)]
        movable = self.norms * of_states > 1e-9
        return xp.where(movable, 1 / xp.where(movable, self.norms, 1.0), of_states)

    def hessian(self, weight: Any, drift_scales: Any, ridge: float) -> Any:
        """Of ½ (zᵀ weight z + |drift_scales drift|²) in scaled z, plus a `ridge`."""
        rows = drift_scales[:, None] * (self.drift_jacobian * self.unit)
        scaled = weight * (self.unit[:, None] * self.unit)
        return scaled + rows.T.dot(rows) + ridge * np.eye(len(self.unit))

    def compliance(self, invert: Callable[[Any], Any], weight: float) -> Any:
        """(n, n), how a steady state moves under a gradient of its cost, along other steady states."""
        n = len(self.norms)
        strict = weight**0.5 * (self.norms > 0) / (self.norms + (self.norms == 0))
        return (invert(self.hessian(0.0, strict, 1.0)) * self.unit[:, None] * self.unit)[:n, :n]
