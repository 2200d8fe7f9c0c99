"""A controller's forecasts of the readings along a log, for a picture."""

import contextlib
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.api.forecast import forecast
from foresee_agent.api.shell import Shell
from foresee_agent.backends.compiled import call
from foresee_agent.learning.log import Log, transitions_of
from foresee_agent.learning.transitions import ages, follows, logged_constants, taken
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Problem, or_nominal, output_angles
from foresee_agent.problem.stage import Stage

_HISTORY = 31  # readings before a forecast, from which its first state is estimated
_FORECASTS = 20


class LogForecasts(NamedTuple):
    """Of the start of the log's longest run. Each forecast is one horizon long."""

    time: np.ndarray  # (N,), in seconds
    readings: np.ndarray  # (N, p)
    actions: np.ndarray  # (N - 1, m)
    rows: list[np.ndarray]  # of each forecast
    means: list[np.ndarray]
    deviations: list[np.ndarray]  # the standard ones, with the sensors' noise


def _readings(problem: Problem, mean: Array, cov: Array, u: Array, t: Array) -> Any:
    def one(mean: Array, cov: Array, u: Array, t: Array) -> Any:
        stage = Stage(t[0], t[1:] if problem.k else None)
        C = jax.jacfwd(problem.measured)(mean, stage, u)
        variances = jnp.diag(C @ cov @ C.T + problem.observation_cov)
        return problem.measured(mean, stage, u), jnp.sqrt(variances)

    return jax.vmap(one)(mean, cov, u, t)


def log_forecasts(controller: Shell[Any], log: Log, fitted: tuple[int, ...]) -> LogForecasts:
    problem, horizon = controller.problem, controller._settings.steps
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # as `learn` has given them
        data = transitions_of(log, problem, fitted)[0]
    age = ages(follows(data))
    begin = age.argmax() - age.max()
    data = taken(
        data, np.arange(begin, begin + min(age.max() + 1, _HISTORY + _FORECASTS * horizon))
    )
    y, u = np.r_[data.state, data.next_state[-1:]], data.action
    time, told = data.time[0] + problem.dt * np.arange(len(y)), logged_constants(data, problem.k)
    stages = np.c_[time[1:], or_nominal(problem, told)]
    angles = output_angles(problem)
    result, horizon = LogForecasts(time, y, u, [], [], []), min(horizon, max(len(u) // 2, 1))
    for now in range(min(_HISTORY, len(u) - horizon), len(u) - horizon + 1, horizon):
        first = max(now - _HISTORY, 0)
        if problem.measurement is None:  # which must have the whole state in each observation
            first = max([first, *(1 + np.flatnonzero(np.isnan(y[: now + 1]).any(axis=1)))])
        steps, ahead = slice(first, now + horizon), slice(now, now + horizon)
        with contextlib.suppress(ValueError):  # it has no first state, or is not finite
            given = y[first : now + 1], u[steps], None, time[first], told[steps]
            state = forecast(controller._episode, *given)
            acted = u[np.maximum(np.arange(now, now + horizon) - problem.delay, 0)]
            mean, sd = call(_readings, problem, state.mean[1:], state.cov[1:], acted, stages[ahead])
            near = np.nan_to_num(y[1:][ahead])
            result.rows.append(np.arange(now, now + horizon) + 1)
            result.means.append(near + wrap(mean - near, angles, np))
            result.deviations.append(sd)
    return result
