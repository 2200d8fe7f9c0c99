"""Moving a Course's steady states, to first order, by what a model has learned since."""

from collections.abc import Callable

import numpy as np

from foresee_agent.learning.course import Course
from foresee_agent.learning.steady import Surveyor

# From z = (x, u) to the change of the next state's mean there, and that change's slope in z.
Change = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_STIFF = 1e3  # the weight on a drift, and the inverse of that on a step, in scaled units


class Retrim:
    """For one charted course. `n` counts the states that the model itself has."""

    def __init__(self, surveyor: Surveyor, course: Course, n: int) -> None:
        problem, size = surveyor.problem, surveyor.problem.n
        self._course, self._bounds, self._size = course, problem.input_bounds, size
        self._own = np.r_[:n, size : size + problem.m]
        self._points = np.hstack([course.centre, course.input])[:, self._own]
        self._stated = problem.input_reference is not None
        at = surveyor.local(np.r_[course.centre[-1], course.input[-1]], reach=True)
        self._response = np.zeros((len(at.z), n))  # of the cheapest steady state, to a drift
        if all(np.isfinite(part).all() for part in at):
            worth, ties = surveyor.scales(at)
            strict, weight = _STIFF * worth[:size], surveyor.cost_weight(at, self._stated)
            curvature = ties.stiffness(weight, strict, ridge=_STIFF**-2)
            pull = np.linalg.solve(curvature, ties.scaled.T * strict**2)
            self._response = -(ties.unit[:, None] * pull)[:, :n]
        self._own_response, self._eye = self._response[self._own], np.eye(n)

    def __call__(self, change: Change, row: int) -> Course:
        """The course, with every row moved as `row` has to."""
        course, (lower, upper) = self._course, self._bounds
        drift, slope = change(self._points[min(max(row, 0), len(self._points) - 1)])
        loop = self._eye - slope.dot(self._own_response)
        # A change that undoes most of the inputs' effect is beyond first order.
        drift = np.linalg.solve(loop, drift) if np.linalg.det(loop) > 0.1 else drift
        shift = self._response.dot(drift)
        moved = shift[: self._size]
        held = np.minimum(np.maximum(course.input + shift[self._size :], lower), upper)
        trim = course.trim if self._stated else course.trim + held - course.input
        return Course(trim, course.centre + moved, held, course.following + moved, *course[4:])
