"""From a log of observations and commands to one of states and of the inputs that acted on them."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.backends.jaxprs import depends_on_last
from foresee_agent.errors import ConfigError
from foresee_agent.estimation.log_filter import LogModel, Series
from foresee_agent.estimation.smoothing import sample_states
from foresee_agent.learning.log import Log, transitions_of
from foresee_agent.learning.transitions import (
    Transitions,
    ages,
    as_transitions,
    counted_from_starts,
    follows,
    joined,
    logged_constants,
    require_sizes,
    taken,
    untimed,
)
from foresee_agent.problem.problem import Problem

_LEAST_ROWS = 20  # below which a model of the noisy states would be mostly chance
_FEW_GAPS = 0.25  # of the rows of exact states, which are left out and not estimated


def is_log(source: Any) -> bool:
    """Whether `source` is meant as data, and not as an env."""
    if isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "columns"):
        raise ConfigError(
            "give a file or a table as Log(source, observations=, actions=)", "source"
        )
    return isinstance(source, Log | Transitions | tuple | list)


def observed_log(
    problem: Problem, log: Any, fitted: tuple[int, ...] = ()
) -> tuple[Problem, Transitions]:
    """Checked, timed, and with the inputs that acted. Also the problem that it is a log of."""
    items = log if isinstance(log, list | tuple) else [log]
    if any(isinstance(item, Log) for item in items):
        logs = [
            transitions_of(item, problem, fitted)
            if isinstance(item, Log)
            else (_checked(problem, item), np.ones(problem.p))
            for item in items
        ]
        data = joined([part for part, _ in logs])
        left = np.average([share for _, share in logs], 0, [len(part) for part, _ in logs])
        if problem.observation_cov.any() and left.min() < 1:
            V = problem.observation_cov * np.sqrt(np.outer(left, left))
            problem = problem.replace(observation_cov=V)
    else:
        data = _checked(problem, log)
    if untimed(data).any() and _depends_on_time(problem):
        warnings.warn(
            "the model depends on time, so each run of rows that follow one another is taken to "
            "start at time 0; give the times, as in (state, action, next_state, time)",
            stacklevel=2,
        )
        data = counted_from_starts(data, problem.dt)
    if problem.delay:
        problem, data = problem.replace(delay=0), _undelayed(data, problem.delay)
    return problem, data


def _checked(problem: Problem, log: Any) -> Transitions:
    data = as_transitions(log, problem.p, problem.m, problem.measurement is not None)
    require_sizes(data, problem.p, problem.m)
    if problem.measurement is None:  # refuses a gap
        Transitions(data.state, data.action, data.next_state)
    return data


def state_log(problem: Problem, log: Any, filtered: bool = True) -> tuple[Problem, Transitions]:
    """With the problem that it is a log of. Noisy states stay as they are unless `filtered`."""
    return states_of(*observed_log(problem, log), filtered)


def states_of(problem: Problem, data: Transitions, filtered: bool) -> tuple[Problem, Transitions]:
    """As `state_log`, for the result of `observed_log`."""
    consecutive = follows(data).mean() > 0.5
    noisy = filtered and problem.observation_cov.any() and consecutive and len(data) >= _LEAST_ROWS
    gaps = np.isnan(data.state + data.next_state).any(axis=1)
    if problem.measurement is None and not noisy and gaps.mean() <= _FEW_GAPS:
        return problem, taken(data, ~gaps)
    return estimated(problem, data)


def series(problem: Problem, data: Transitions) -> tuple[Series, np.ndarray]:
    """The observations in order, and which of them ends each row."""
    chained = follows(data)
    if problem.measurement is not None and chained.mean() <= 0.5:
        raise ConfigError(
            "expected rows that follow one another, since one measurement is not a state",
            "transitions",
        )
    # Each row adds its last observation, and one that begins a run adds its first too.
    ends = np.cumsum(2 - chained) - 1
    y, u = np.zeros((ends[-1] + 1, problem.p)), np.tile(data.action.mean(axis=0), (ends[-1] + 1, 1))
    time, first, constants = np.zeros(len(y)), np.ones(len(y), bool), np.zeros((len(y), problem.k))
    told = logged_constants(data, problem.k)
    y[ends - 1], time[ends - 1], constants[ends - 1] = data.state, data.time, told
    y[ends], time[ends], constants[ends] = data.next_state, data.time + problem.dt, told
    u[ends], first[ends] = data.action, False
    return Series(y, u, time, first, constants), ends


def estimated(
    problem: Problem, data: Transitions, model: LogModel | None = None
) -> tuple[Problem, Transitions]:
    """With one draw of the states in place of the observations."""
    log, ends = series(problem, data)
    x = sample_states(problem, log, model)
    plain = problem.replace(measurement=None, observation_cov=0.0)
    return plain, taken(data, np.arange(len(data)), state=x[ends - 1], next_state=x[ends])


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
    return taken(data, kept, action=data.action[kept - delay])
