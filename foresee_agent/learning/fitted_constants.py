"""The result of fitting constants, and the problem that has them."""

from typing import NamedTuple

import numpy as np

from foresee_agent.errors import ConfigError
from foresee_agent.problem.problem import Problem

QUANTILE = 1.96  # of a 95% interval
# A constant whose standard deviation exceeds this share of its size is not determined. The controller's
# spread stops there, since sigma points further out could make a mass negative.
_UNDETERMINED = 0.2
# The same limit under a correction of the mean. That was fitted to these values, and makes up for them.
_IF_CORRECTED = 0.02
_ALIKE = 0.5  # the correlation from which such a constant is said to trade against another


class FittedConstants(NamedTuple):
    values: np.ndarray  # (k,), with the given value for one that was not fitted
    cov: np.ndarray  # (k, k), zero for such a one
    fitted: np.ndarray  # (k,), a mask
    sizes: np.ndarray  # (k,), against which a spread is judged
    complete: bool  # whether the equations explain the log up to white noise

    @property
    def intervals(self) -> np.ndarray:
        """(k, 2), at 95%."""
        return self.values[:, None] + QUANTILE * np.sqrt(np.diag(self.cov))[:, None] * [-1, 1]

    @property
    def undetermined(self) -> tuple[tuple[int, ...], ...]:
        """Groups that the log cannot tell apart. One that stands alone has too little effect on it."""
        from scipy.sparse.csgraph import connected_components  # slow to import

        sd = np.sqrt(np.diag(self.cov))
        wide = sd > _UNDETERMINED * self.sizes
        # A partner is wide too, though it may be just short of the limit.
        partner = sd > _UNDETERMINED / 4 * self.sizes
        alike = (np.abs(self.cov) > _ALIKE * np.outer(sd, sd)) & np.outer(wide, partner)
        labels = connected_components(alike, directed=False)[1]
        return tuple(tuple(np.flatnonzero(labels == g).tolist()) for g in np.unique(labels[wide]))

    def remarks(self) -> list[str]:
        return [
            f"the log cannot tell the constants {', '.join(map(str, group[:-1]))} and {group[-1]} apart"
            if len(group) > 1
            else f"the log does not determine constant {group[0]}"
            for group in self.undetermined
        ]

    def notes(self) -> list[str]:
        """As sentences, for a reader of the intervals."""
        missed = (
            "the equations miss a part of the log, so the true values may lie outside the intervals"
        )
        return [f"{r[0].upper()}{r[1:]}." for r in self.remarks() + [missed] * (not self.complete)]

    def over(self, earlier: "FittedConstants | None") -> "FittedConstants":
        """With the constants that only an `earlier` fit has."""
        if earlier is None:
            return self
        kept = earlier.fitted & ~self.fitted
        complete, fitted = (
            self.complete and (earlier.complete or not kept.any()),
            self.fitted | kept,
        )
        cov = self.cov + earlier.cov * np.outer(kept, kept)
        return self._replace(cov=cov, fitted=fitted, complete=complete)

    def is_replaced(self, guessed: Problem, new: Problem) -> bool:
        """Whether the `new` problem has a value that is neither the guess nor the fitted one."""
        if new.constants is None or new.k != len(self.values):
            return True
        known = (new.constants == guessed.constants) | (new.constants == self.values)
        return not known[self.fitted].all()

    def applied(self, problem: Problem, corrected: bool) -> Problem:
        """The constants that were not fitted keep the problem's values and spread."""
        if problem.constants is None or problem.k != len(self.values):
            message = f"was fitted with {len(self.values)} constants; the problem has {problem.k}"
            raise ConfigError(message, "gp")
        units, others = np.outer(self.sizes, self.sizes), np.outer(~self.fitted, ~self.fitted)
        values, vectors = np.linalg.eigh(self.cov / units)
        cov, widest = self.cov, _IF_CORRECTED if corrected else _UNDETERMINED
        if values[-1] > widest**2:
            cov = (vectors * values.clip(0, widest**2)) @ vectors.T * units
        cov = (cov + cov.T) / 2 * np.outer(self.fitted, self.fitted)
        declared = 0.0 if problem.constants_cov is None else problem.constants_cov
        constants = np.where(self.fitted, self.values, problem.constants)
        return problem.replace(constants=constants, constants_cov=cov + declared * others)
