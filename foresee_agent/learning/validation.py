"""How well a model predicts over the horizon, and widening its spread where that is too narrow."""

from dataclasses import dataclass

import numpy as np

from foresee_agent.learning.fitted_constants import QUANTILE, FittedConstants
from foresee_agent.learning.rollouts import SLIGHT, Rollouts, Stretch

_LEVEL = 0.95
_ROUNDS = 3  # of widening, which plans on the mean Jacobian and so is not exact at once
_LASTING = 1.5  # a widening beyond this is more than white noise needs by chance
PARTS = ("trend", "GP", "varying noise", "memory")


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Forecasts under the logged inputs, on stretches of the log that the model was not fitted to.

    Row k of each array is for k + 1 steps ahead, and there is a column for each state. Print it
    for a table.

    Attributes:
        error: The learned model's root-mean-square error.
        coverage: The share of the states that lay inside its 95% interval.
        prior_error: The same for the prior.
        prior_coverage: The same, with the noise that the problem declares.
        widening: (n,), the factor by which each state's noise was raised to reach that coverage.
        parts: Those that improved the held-out forecasts. Without a trend, a GP or a memory, the mean is the
            prior's.
        memory: The number of hidden states.
        constants: All the problem's constants, with the fitted values. Like the next three, it is None
            unless some were fitted. The prior in the other attributes has these values.
        constants_cov: The covariance of their error, with zeros for one that was not fitted.
        constants_interval: (k, 2), the 95% interval of each.
        undetermined: Groups of constants, by index, that the log cannot tell apart. One that stands
            alone has too little effect on the log.
    """

    error: np.ndarray
    coverage: np.ndarray
    prior_error: np.ndarray
    prior_coverage: np.ndarray
    widening: np.ndarray
    parts: tuple[str, ...]
    memory: int
    _fit: FittedConstants | None = None

    @property
    def constants(self) -> np.ndarray | None:
        return None if self._fit is None else self._fit.values.copy()

    @property
    def constants_cov(self) -> np.ndarray | None:
        return None if self._fit is None else self._fit.cov.copy()

    @property
    def constants_interval(self) -> np.ndarray | None:
        return None if self._fit is None else self._fit.intervals

    @property
    def undetermined(self) -> tuple[tuple[int, ...], ...] | None:
        return None if self._fit is None else self._fit.undetermined

    @property
    def steps(self) -> np.ndarray:
        """How far ahead each row is."""
        return np.arange(1, len(self.error) + 1)

    @property
    def keeps_prior(self) -> bool:
        """Whether no fit predicted better than the prior."""
        return set(self.parts) <= {"varying noise"}

    @property
    def errors_last(self) -> bool:
        """Whether the one-step errors add up as if the plant remembered more than the model."""
        return bool(self.widening.max() > _LASTING)

    def __repr__(self) -> str:
        named = [f"{self.memory} hidden states" if p == "memory" else p for p in self.parts]
        model = ", ".join(["the prior's mean, which no fit beat"] * self.keeps_prior + named)
        last = len(self.error)
        lines = [
            f"Learned: {model}. Held-out forecasts, {last} step{'s' * (last > 1)} ahead:",
            f"{'':5}{'rms error':>22}{'inside 95% interval':>22}",
            f"state{'prior':>11}{'learned':>11}{'prior':>11}{'learned':>11}{'widened':>11}",
        ]
        columns = self.prior_error[-1], self.error[-1], self.prior_coverage[-1], self.coverage[-1]
        for j, (a, b, c, d, e) in enumerate(zip(*columns, self.widening, strict=True)):
            lines.append(f"{j:5}{a:11.3g}{b:11.3g}{c:11.0%}{d:11.0%}{e:10.1f}x")
        if (fit := self._fit) is not None:
            lines.append(f"constant{'value':>12}{'95% interval':>26}")
            for j in np.flatnonzero(fit.fitted).tolist():
                low, high = fit.intervals[j]
                lines.append(f"{j:8}{fit.values[j]:12.5g}{f'{low:.5g} to {high:.5g}':>26}")
            lines += fit.notes()
        return "\n".join(lines)


def coverage(rollouts: Rollouts, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(H, n). An error within rounding counts as covered."""
    rounding = (1e-9 * rollouts.motion[:, None]) ** 2
    return rollouts.mean(errors**2 <= QUANTILE**2 * variances + rounding)


def widening(
    rollouts: Rollouts, stretches: list[Stretch], errors: np.ndarray, noise: np.ndarray,
    factors: np.ndarray, sensor: np.ndarray, evidence: float,
) -> np.ndarray:  # fmt: skip
    """(n, n): the least noise to add, times each row's `factors` (N, n), for 95% coverage.

    A state and a step count only if their coverage is short by `evidence` standard errors, and by
    more than a slight error.
    """
    from scipy.optimize import linprog  # slow to import, and a loaded agent never needs it

    usual, n = noise.mean(axis=0), rollouts.n
    chance = np.sqrt(_LEVEL * (1 - _LEVEL) / rollouts.independent)[:, None]
    slight = (SLIGHT * rollouts.motion[:, None]) ** 2 + 1e-300
    shares, added, short = np.zeros(n), np.zeros((n, n)), None
    for _ in range(_ROUNDS):
        wider = noise + factors[:, :, None] * added * factors[:, None]
        variances = rollouts.variances(stretches, wider, sensor)
        if short is None:
            short = coverage(rollouts, errors, variances + slight) < _LEVEL - evidence * chance
        if not short.any():
            break
        ratios = np.where(rollouts.valid[..., None], errors**2 / (variances + 1e-300), np.nan)
        excess = np.nanquantile(ratios, _LEVEL, axis=1) / QUANTILE**2 - 1
        wanted = short & (excess > SLIGHT)
        typical = np.exp(rollouts.mean(np.log(variances + 1e-300)))
        effect = rollouts.responses(stretches) * np.diag(usual) / typical[..., None]
        if not wanted.any() or not np.isfinite(effect).all():
            break
        # Each state's noise is raised so that all intervals together grow least.
        optimum = linprog(effect.sum(axis=(0, 1)) + 1e-9, -effect[wanted], -excess[wanted])
        if not optimum.success:
            break
        shares += optimum.x
        added = usual * np.sqrt(np.outer(shares, shares))
    return added
