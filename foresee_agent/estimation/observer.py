"""The estimator on its own, for a caller that chooses its actions without a controller."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from foresee_agent.backends.packed import Packed, pack
from foresee_agent.estimation.building import Options, estimator_for, filters
from foresee_agent.estimation.estimator import Observation
from foresee_agent.models.prior import PriorModel
from foresee_agent.prediction.rules import RULES
from foresee_agent.problem.preview import Preview
from foresee_agent.targets.regulator import Regulator


def _step(data: Any, belief: Any, queue: Any, y: Any, step: Any) -> Any:
    estimator, problem, constants = data
    given = Observation(y, step, jnp.zeros(()), queue, queue[0], constants)
    belief, start = estimator.update(problem, PriorModel(problem), belief, given)
    return belief, belief.last.state, start.state


class Observer:
    """On the prior. Where an observation is the state and nothing is late, it does nothing."""

    def __init__(self, regulator: Regulator) -> None:
        problem, at = regulator.problem, regulator.at
        self._program: Packed | None = None
        if problem.measurement is None and not problem.delay:
            return
        z, F, model = np.r_[at.state, at.input], np.c_[at.A, at.B], PriorModel(problem)
        options = Options(filters(problem, "auto"))
        estimator = estimator_for(problem, model, RULES["ut"], options, regulator.solver, z, F)
        constants = Preview.nominal(problem.constants, problem.estimated).ahead(0, problem.delay)
        belief, state = estimator.init(problem, model), np.zeros(problem.n)
        self._first = np.tile(at.input.clip(*problem.input_bounds), (problem.delay + 1, 1))
        self._blank = pack(belief)
        arguments = belief, self._first, np.zeros(problem.p), np.zeros(())
        data = estimator, problem, constants
        self._program = Packed(_step, data, arguments, (belief, state, state), "auto")

    def __call__(self, y: np.ndarray, applied: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The state now, and when the next action will take effect. `applied` is the action since the
        last call, or None as an episode begins."""
        if self._program is None:
            return y, y
        if applied is None:
            self._belief, self._queue, self._count = self._blank, self._first, 0
        else:
            self._queue, self._count = np.vstack([self._queue[1:], applied]), self._count + 1
        self._belief, now, later = self._program(self._belief, self._queue, y, self._count)
        return now, later
