"""Noticing that an episode comes no nearer to a far goal which the model can hold.

This changes no action, so it is outside the pure step, and looks at only one step in many.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from foresee_agent.problem.preview import Preview
from foresee_agent.problem.problem import weighted_distance

if TYPE_CHECKING:
    from foresee_agent.core.episode import Episode, Step

_LEAST_PERIOD = 50  # steps between looks, which then take under 1% of the time
_BAND = 1.3  # the ratio of distances within which a state may swing, and still be stalled
_TREND = 0.4  # of their range, between earlier and later distances; a steady move gives a half
_FAR = 0.25  # of the largest distance since the goal was set
_FAR_SDS = 10.0  # of the predicted spread, which noise and back-offs do not explain
_HELD = 0.1  # of the distance; a steady state that is further from the goal does not hold it
_ROUNDING = 1e-6
_LEAST_LOOKS, _MOST_LOOKS = 6, 100  # a move away from the goal has time to turn; a bound on memory


class Watch(NamedTuple):
    """What the looks so far have found. The first step is only kept, so that it takes no longer."""

    step: int
    first: "Step | None" = None
    goal: np.ndarray | None = None
    farthest: float = 0.0
    distances: tuple[float, ...] = ()  # at each look since the state came into the band


def period(horizon: int) -> int:
    return max(_LEAST_PERIOD, 2 * horizon)


def looked(episode: "Episode") -> tuple[Watch, bool]:
    """After the episode's last step, with whether it has stalled."""
    setup, last, watch, step = episode.setup, episode.last, episode.watch, episode.step - 1
    assert last is not None
    if watch is None:
        return Watch(step, last), False
    problem = setup.models.problem
    rows = episode.reference if len(episode.reference.table) else Preview(problem.reference)
    goal = rows.rest(step)[0]
    findings, n = last.findings, problem.n
    if watch.first is not None:
        distance = weighted_distance(problem, watch.first.findings.mean[0], goal)
        watch = Watch(step, None, goal, distance, (distance,))
    distance, same = weighted_distance(problem, findings.mean[0], goal), np.all(watch.goal == goal)
    distances = *watch.distances[-_MOST_LOOKS:], distance
    least, most, half = min(distances), max(distances), len(distances) // 2
    farthest = max(watch.farthest, distance) if same else distance
    if not (same and _FAR * farthest < least and most <= _BAND * least):
        return Watch(step, None, goal, farthest, (distance,)), False
    covered = most - least + _ROUNDING * least
    trend = sum(distances[-half:]) - sum(distances[:half])
    stalled = (
        len(distances) >= _LEAST_LOOKS
        and abs(trend) <= _TREND * covered * half
        # A plant that moves less than each plan expects is being held, as in a timing loop.
        and abs(weighted_distance(problem, findings.mean[1], goal) - distance) <= covered
        and least**2 > _FAR_SDS**2 * np.sum(problem.Q * findings.cov[1, :n, :n])
        and weighted_distance(problem, _steady_state(last, step), goal) <= _HELD * least
    )
    return Watch(step, None, goal, farthest, distances), bool(stalled)


def warning(horizon: int, dt: float) -> str:
    return (
        "the plan has stalled: the state stays far from a goal that the model can hold. It may have "
        f"to move away first, for longer than the horizon of {horizon} steps ({horizon * dt:.3g} s). "
        "Lengthen the horizon, or change the weights: raise Q against R, or call `tune_weights`"
    )


def _steady_state(last: "Step", step: int) -> np.ndarray:
    """The one nearest to the goal, within the constraints and the inputs' bounds."""
    solved, table = last.state.targets, last.setup.controller.targets.table
    if solved is not None and solved.valid:
        return solved.points[0]
    return table.centre[min(step, len(table.centre) - 1)]
