"""What an MPC takes from the course of its reference, just as the agent does."""

import numpy as np

from foresee_agent.learning.course import Course, chart, trust, unweighted
from foresee_agent.tuning.setup import square_root
from foresee_bench.baselines.stages import Buffered, Stages


class Bearings:
    """The trims, the terminal cost and each margin's extent, through one episode."""

    def __init__(self, stages: Stages, terminal_cost: bool) -> None:
        self._stages, self._terminal = stages, terminal_cost
        functions = stages.mean, stages.margins, stages.errors
        self._mean, self._margins, self._errors = map(Buffered, functions)
        self._follow(stages.regulator.course)

    def start(self, x: np.ndarray) -> None:
        self._extent = np.zeros(self._stages.applies.shape[1])
        if unweighted(self._stages.problem).any():
            self._follow(chart(self._stages.regulator.surveyor, x))

    def trims(self, step: int) -> np.ndarray:
        return self._course.trim[self._row(step + 1 + np.arange(self._stages.horizon))]

    def extent(self, x: np.ndarray, step: int, numbers: np.ndarray) -> np.ndarray:
        """The farthest that each bound has been from the state or from the goal."""
        row, problem = self._row(step), self._stages.problem
        u = np.clip(self._course.trim[row], *problem.input_bounds)
        for state in (x, self._course.centre[row]):
            margins = self._margins(state, u, step * problem.dt, numbers)[0]
            self._extent = np.fmax(self._extent, np.abs(margins))
        return self._extent

    def end(self, final: np.ndarray, step: int, numbers: np.ndarray) -> np.ndarray:
        """`Situation.end`, for a plan that is expected to end at `final`."""
        problem, later = self._stages.problem, step + self._stages.horizon
        row, share = self._row(later), 0.0

        def probe(u: np.ndarray) -> tuple[np.ndarray, float]:
            residual = self._errors(final, final)[0]
            return self._mean(final, u, later * problem.dt, numbers)[0], residual @ residual

        if self._terminal:
            end = Course(*(table[row] for table in self._course))
            with np.errstate(all="ignore"):
                share = trust(problem, end, final, probe, np)
        return np.vstack((self._course.centre[row], np.sqrt(share) * self._squares[row]))

    def _row(self, step: np.ndarray | int) -> np.ndarray:
        return np.minimum(np.maximum(step, 0), len(self._course.trim) - 1)

    def _follow(self, course: Course) -> None:
        """Complete the square of each row's terminal cost."""
        self._course, self._squares = course, []
        for weight, slope in zip(course.weight, course.slope, strict=True):
            root = square_root(weight)
            self._squares.append(np.vstack((np.linalg.lstsq(root.T, slope, rcond=1e-7)[0], root)))
