"""The estimator on its own, for a caller that chooses its actions without a controller."""

from typing import Any

import numpy as np

from foresee_agent.backends.packed import Packed, pack
from foresee_agent.estimation.building import estimator_for
from foresee_agent.prediction.rules import RULES
from foresee_agent.problem.stage import Stage
from foresee_agent.targets.regulator import Regulator


def _step(data: Any, filters: Any, queue: Any, y: Any, step: Any) -> Any:
    estimator, problem = data
    plant = estimator.plant(problem, problem.prior)
    if filters is None:
        constants = np.zeros((len(queue), problem.k)) + (problem.constants if problem.k else 0.0)
        belief = estimator.unfiltered(plant, y, constants[0])
    else:
        filters, belief, constants = estimator.untold(plant, filters, queue[0], y, step)
    times = Stage.ahead(step, problem.dt, constants)
    path = estimator.ahead(plant, belief, queue[1:], queue[-1], times, 0).path
    return filters, path.mean[0, : problem.n], path.mean[-1, : problem.n]


class Observer:
    """On the prior. Where an observation is the state and nothing is late, it does nothing."""

    def __init__(self, regulator: Regulator) -> None:
        problem, at = regulator.problem, regulator.at
        self._program: Packed | None = None
        if problem.measurement is None and not problem.delay:
            return
        z, F = np.r_[at.state, at.input], np.c_[at.A, at.B]
        estimator: Any = estimator_for(problem, problem.dynamics, "auto", RULES["ut"], z, F)
        filters = estimator.blank(estimator.plant(problem, problem.dynamics))
        self._first = np.tile(at.input.clip(*problem.input_bounds), (problem.delay + 1, 1))
        self._blank, state = pack(filters), np.zeros(problem.n)
        arguments = filters, self._first, np.zeros(problem.p), np.zeros(())
        self._program = Packed(
            _step, (estimator, problem), arguments, (filters, state, state), "auto"
        )

    def __call__(self, y: np.ndarray, applied: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The state now, and when the next action will take effect. `applied` is the action since the
        last call, or None as an episode begins."""
        if self._program is None:
            return y, y
        if applied is None:
            self._filters, self._queue, self._count = self._blank, self._first, 0
        else:
            self._queue, self._count = np.vstack([self._queue[1:], applied]), self._count + 1
        self._filters, now, later = self._program(self._filters, self._queue, y, self._count)
        return now, later
