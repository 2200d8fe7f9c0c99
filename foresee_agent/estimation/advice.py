"""Which deviations are clear and large enough to tell the user of, and what to declare for each."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.filters import Filters

_CLEAR = 4.0  # standard deviations
_LARGE_GAIN_ERROR = 0.15
_LARGE_OFFSET = 0.02  # of an input's range, or of what the inputs do to a state in a step
_NOISIER = 8.0  # times the declared variance, which is three times the standard deviation in all


class Clear(NamedTuple):
    delay: Any
    gains: Any  # (m,)
    offsets: Any  # (r,)
    sensors: Any  # (p,)

    @staticmethod
    def of(bank: Bank, filters: Filters, xp: Any = np) -> "Clear":
        assert bank.vector.deviations is not None
        deviations, size, p = bank.vector.deviations, bank.vector.declared, len(bank.V)
        theta, cov, r = filters.mean[0, size:], filters.cov[0, size:, size:], deviations.offsets
        g, sd = deviations.found(theta).gain_error, deviations.spread(theta, cov).gain_error
        variances = cov[np.arange(r), np.arange(r)]
        return Clear(
            deviations.delay(theta, cov, xp) > 0,
            abs(g) > xp.maximum(_CLEAR * sd, _LARGE_GAIN_ERROR),
            theta[:r] ** 2 > xp.maximum(_CLEAR**2 * variances, _LARGE_OFFSET**2),
            filters.levels[0, -p:] > _NOISIER * bank.V[np.arange(p), np.arange(p)],
        )

    def any(self) -> Any:
        return self.delay | self.gains.any() | self.offsets.any() | self.sensors.any()


def advice(bank: Bank, filters: Filters, declared_delay: int) -> str:
    assert bank.vector.deviations is not None
    clear, size, p = Clear.of(bank, filters), bank.vector.declared, len(bank.V)
    theta, cov = filters.mean[0, size:], filters.cov[0, size:, size:]
    found, parts = bank.vector.deviations.found(theta), []
    if clear.delay:
        steps = declared_delay + int(bank.vector.deviations.delay(theta, cov, np))
        parts.append(
            f"the inputs act about {steps} step{'s' * (steps > 1)} late "
            f"(declare Problem(delay={steps}), or the actuator's lag as a state)"
        )
    if clear.gains.any():
        parts.append(f"the inputs' gains are {_listed(1 + found.gain_error)} (mend the model)")
    if clear.offsets.any():
        sizes = [f"{_listed(found.input)} on the inputs"] * bool(found.input.any())
        sizes += [f"{_listed(found.state)} on the next state"] * bool(found.state.any())
        parts.append(f"there is an offset of {' and '.join(sizes)} (declare a load in `constants`)")
    if clear.sensors.any():
        sd = np.sqrt(np.diag(bank.V) + filters.levels[0, -p:])
        parts.append(
            f"the sensors' noise is {_listed(sd)} (declare its square in `observation_cov`)"
        )
    return (
        f"the plant is not as declared: {'; '.join(parts)}. The controller allows for that from "
        "when it has found it in each episode; see `estimate`"
    )


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.2g}" for value in values)
