"""Keeping a Course right while the constants, or the constraints, change."""

import jax
import numpy as np

from foresee_agent.learning.course import Course, Legs, chart, legs_of, unweighted
from foresee_agent.learning.retrim import Change, Retrim
from foresee_agent.learning.steady import Model, Surveyor, varies
from foresee_agent.problem.clock import Outlook, clocks
from foresee_agent.problem.lifting import user_function
from foresee_agent.problem.problem import Dynamics, Problem
from foresee_agent.problem.tracing import needs_time, takes_constants


class Navigator:
    """`course` has a row for each step from `start` on, and its last is held.

    It is charted once, unless something in the problem varies. Then only the steps just ahead are,
    again at each step at which what they depend on has changed.
    """

    def __init__(self, problem: Problem, model: Model, horizon: int) -> None:
        self.surveyor, self._horizon = Surveyor(problem, model), horizon
        given = [problem.residual, *(c.function for c in problem.constraints)]
        functions = [user_function(f) for f in given if f is not None]
        self._timed = any(map(needs_time, functions))
        self._varying = bool(problem.k) or any(varies(problem, f) for f in functions)
        parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Dynamics))
        self._moves_trim = any(
            takes_constants(p.function) for p in parts if isinstance(p, Dynamics)
        )
        self._legs = legs_of(problem)
        self._charted: tuple[bytes, ...] = ()
        nominal = Outlook.nominal(problem.constants).ahead(0, horizon)
        self.follow(problem.reference[0], 0, nominal)

    def follow(self, origin: np.ndarray, step: int, constants: np.ndarray) -> bool:
        """Whether the course has changed. `origin` stands in for the goal's unweighted entries, and
        `constants` has a row for `step` and for each of the horizon."""
        problem = self.surveyor.problem
        legs = self._ahead(step, constants) if self._varying else self._legs
        self.start = step if self._varying else 0
        key: tuple[bytes, ...] = (origin.tobytes() if unweighted(problem).any() else b"",)
        if self._varying:
            table = np.reshape(legs.clocks, (len(legs.clocks), -1))
            parts = legs.goals, legs.inputs, table if self._timed else table[:, 1:]
            key += tuple(part.tobytes() for part in parts if part is not None)
        if key == self._charted:
            return False
        self.course, self._charted = chart(self.surveyor, origin, legs), key
        self._retrim: Retrim | None = None
        return True

    def adapted(self, change: Change | None, step: int, n: int) -> Course:
        """`course`, moved by what the model of the first `n` states has learned in flight."""
        if change is None:
            return self.course
        self._retrim = self._retrim or Retrim(self.surveyor, self.course, n)
        return self._retrim(change, step - self.start)

    def _ahead(self, step: int, constants: np.ndarray) -> Legs:
        """One horizon, and for a moving reference a second, which the terminal cost covers."""
        H, whole = self._horizon, self._legs
        count = H + 1 if len(whole.goals) == 1 else 2 * H + 1
        rows = step + np.arange(count)
        # A row's trim is the input that leads to it, so it goes with the constants of the row before.
        own = np.minimum(np.arange(count) - 1, H).clip(0) if self._moves_trim else np.full(count, H)
        own[H:] = H
        goals, inputs = (
            None if part is None else part.take(rows, axis=0, mode="clip") for part in whole[:2]
        )
        times = clocks(step, self.surveyor.problem.dt, constants[own], np)
        return Legs(goals, inputs, times, first_priced=H)
