"""From a log of observations and commands to one of states and of the inputs that acted on them."""

import warnings
from typing import Any

import numpy as np

from foresee_agent.backends.jaxprs import depends_on_last
from foresee_agent.errors import ConfigError
from foresee_agent.estimation.smoothing import Series, sample_states
from foresee_agent.learning.transitions import (
    Transitions,
    ages,
    as_transitions,
    counted_from_starts,
    follows,
    require_sizes,
    untimed,
)
from foresee_agent.problem.problem import Problem

_LEAST_ROWS = 20  # below which a model of the noisy states would be mostly chance


def state_log(problem: Problem, log: Any, filtered: bool = True) -> tuple[Problem, Transitions]:
    """With the problem that it is a log of. Noisy states stay as they are unless `filtered`."""
    data = as_transitions(log, problem.p, problem.m, problem.measurement is not None)
    require_sizes(data, problem.p, problem.m)
    if problem.measurement is None:  # refuses a gap
        Transitions(data.state, data.action, data.next_state)
    if untimed(data).any() and _depends_on_time(problem):
        warnings.warn(
            "the model depends on time, so each run of rows that follow one another is taken to "
            "start at time 0; give the times, as in (state, action, next_state, time)",
            stacklevel=2,
        )
        data = counted_from_starts(data, problem.dt)
    if problem.delay:
        problem, data = problem.replace(delay=0), _undelayed(data, problem.delay)
    chained = follows(data)
    noisy = (
        filtered
        and problem.observation_cov.any()
        and chained.mean() > 0.5
        and len(data) >= _LEAST_ROWS
    )
    if problem.measurement is None and not noisy:
        return problem, data
    if chained.mean() <= 0.5:
        raise ConfigError(
            "expected rows that follow one another, since one measurement is not a state",
            "transitions",
        )
    # Each row adds its last observation, and one that begins a run adds its first too.
    ends = np.cumsum(2 - chained) - 1
    y, u = np.zeros((ends[-1] + 1, problem.p)), np.tile(data.action.mean(axis=0), (ends[-1] + 1, 1))
    time, first = np.zeros(len(y)), np.ones(len(y), bool)
    y[ends - 1], time[ends - 1] = data.state, data.time
    y[ends] = data.next_state
    u[ends] = data.action
    time[ends] = data.time + problem.dt
    first[ends] = False
    x = sample_states(problem, Series(y, u, time, first))
    plain = problem.replace(measurement=None, observation_cov=0.0)
    return plain, Transitions(x[ends - 1], data.action, x[ends], data.time)


def _depends_on_time(problem: Problem) -> bool:
    def predicted(x: Any, u: Any, t: Any) -> Any:
        return problem.dynamics(x, u, t), problem.measured(x, t, u)

    return depends_on_last(predicted, np.zeros(problem.n), np.zeros(problem.m), np.zeros(()))


def _undelayed(data: Transitions, delay: int) -> Transitions:
    """Each row with the action from `delay` rows before it. A run's first rows have none, and go."""
    kept = np.flatnonzero(ages(follows(data)) >= delay)
    if not len(kept):
        raise ConfigError(
            f"expected more than {delay} rows that follow one another, for that delay",
            "transitions",
        )
    return Transitions(
        data.state[kept],
        data.action[kept - delay],
        data.next_state[kept],
        data.time[kept],
        gaps=True,
    )
