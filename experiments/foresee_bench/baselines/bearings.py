"""What an MPC takes from the course of its reference, just as the agent does."""

import numpy as np

from foresee_agent.learning.course import Course, trust
from foresee_agent.learning.navigator import Navigator
from foresee_agent.learning.retrim import Change
from foresee_agent.tuning.setup import square_root
from foresee_bench.baselines.stages import Buffered, Stages


class Bearings:
    """The trims, the terminal cost and each margin's extent, at one step after another."""

    def __init__(self, stages: Stages, navigator: Navigator, terminal_cost: bool) -> None:
        self._stages, self._navigator, self._terminal = stages, navigator, terminal_cost
        functions = stages.mean, stages.margins, stages.errors
        self._mean, self._margins, self._errors = map(Buffered, functions)
        self._squares: dict[int, np.ndarray] = {}

    def start(self, x: np.ndarray) -> None:
        self._origin = np.pad(x, (0, self._stages.n - len(x)))
        self._extent = np.zeros(self._stages.applies.shape[1])

    def move_to(self, step: int, constants: np.ndarray, change: Change | None, n: int) -> None:
        if self._navigator.follow(self._origin, step, constants):
            self._squares = {}
        course, ahead = (
            self._navigator.adapted(change, step, n),
            np.arange(self._stages.horizon + 1),
        )
        rows = np.minimum(np.maximum(step - self._navigator.start + ahead, 0), len(course.trim) - 1)
        self._rows, self._course, self.trims = rows, course, course.trim[rows[1:]]

    @property
    def first_input(self) -> np.ndarray:
        """What stands for the input before an episode's first."""
        return self._course.trim[0].clip(*self._stages.problem.input_bounds)

    def extent(self, x: np.ndarray, t: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The farthest that each bound has been from the state or from the goal."""
        u = self._course.trim[self._rows[0]].clip(*self._stages.problem.input_bounds)
        for state in (x, self._course.centre[self._rows[0]]):
            self._extent = np.fmax(self._extent, np.abs(self._margins(state, u, t, numbers)[0]))
        return self._extent

    def end(self, final: np.ndarray, t: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """`Situation.end`, for a plan that is expected to end at `final`."""
        row, share = self._rows[-1], 0.0
        end = Course(*(table[row] for table in self._course))

        def probe(u: np.ndarray) -> tuple[np.ndarray, float]:
            residual = self._errors(final, final, t)[0]
            return self._mean(final, u, t, numbers)[0], residual @ residual

        if self._terminal:
            with np.errstate(all="ignore"):
                share = trust(self._stages.problem, end, final, probe, np)
        if row not in self._squares:  # the terminal cost, with its square completed
            root = square_root(end.weight)
            self._squares[row] = np.vstack((np.linalg.lstsq(root.T, end.slope, 1e-7)[0], root))
        return np.vstack((end.centre, np.sqrt(share) * self._squares[row]))
