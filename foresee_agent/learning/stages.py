"""The stages of one whole fit: the constants, the states, the correction, and its checks."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from foresee_agent.config.settings import GPSettings
from foresee_agent.errors import ConfigError
from foresee_agent.learning import long_run
from foresee_agent.learning.constants import ConstantsFit
from foresee_agent.learning.fitted_constants import FittedConstants
from foresee_agent.learning.long_run import Candidate
from foresee_agent.learning.observed import estimated, series, states_of
from foresee_agent.learning.output_error import Simulated, fit_free_run, has_feedback
from foresee_agent.learning.residuals import Residuals, residuals
from foresee_agent.learning.reversal import Reversal, find_reversal
from foresee_agent.learning.seams import shows_in
from foresee_agent.learning.selection import Faults, Selected, select, with_mean, with_prior_mean
from foresee_agent.learning.transitions import Transitions, follows, listed, taken
from foresee_agent.problem.problem import Problem


class Outcome(NamedTuple):
    selected: Selected
    constants: FittedConstants | None
    reversal: Reversal


def checked_residuals(problem: Problem, data: Transitions) -> Residuals:
    rows = residuals(problem, data)
    if (undefined := ~np.isfinite(rows.errors).all(axis=1)).any():
        message = f"returns NaN or infinity on the training data, in {listed(undefined)}"
        raise ConfigError(message, "dynamics")
    return rows


def fit_log(
    problem: Problem, data: Transitions, options: GPSettings, horizon: int, filtered: bool,
    chosen: tuple[int, ...],
) -> Outcome:  # fmt: skip
    """`data` is as `observed_log` gives it. The `chosen` constants are fitted first."""
    size, guessed, constants = options.basis_size(len(data)), problem, None
    fit = ConstantsFit(problem, series(problem, data)[0], chosen) if chosen else None
    if fit is not None:
        constants = fit.by_prediction_error()
        problem = problem.replace(constants=constants.values)
    plain, states = states_of(problem, data, filtered and options.safeguards)
    rows = checked_residuals(plain, states)
    if not options.safeguards:
        return Outcome(select(plain, rows, options, size, horizon), constants, Reversal([], []))

    before = plain.replace(constants=guessed.constants) if chosen else plain
    errors = checked_residuals(before, states) if chosen else rows
    if (reversal := find_reversal(errors)).confounded:
        return Outcome(with_prior_mean(before, errors, options, size, horizon), None, reversal)
    selected = select(plain, rows, options, size, horizon)
    if follows(data).mean() <= 0.5 or not len(selected.growth) or options.memory not in ("auto", 0):
        return Outcome(selected, constants, reversal)

    def simpler() -> Iterator[Selected]:
        if selected.memory is not None and options.memory == "auto":
            yield select(plain, rows, options.model_copy(update={"memory": 0}), size, horizon)
        if "GP" in selected.validation.parts:
            linear = options.model_copy(update={"memory": 0, "kernel": "none"})
            yield select(plain, rows, linear, size, horizon)
        yield with_prior_mean(plain, rows, options, size, horizon)

    if len(states) < len(data):  # rows with a missing reading were left out
        data = states
    faults = selected.faults
    if problem.measurement is not None:  # a jump in the estimates alone is no fault of the log
        faults = Faults(*(shows_in(data.next_state - data.state) & mask for mask in faults))
    if not faults.used.all():
        data, states = (taken(part, faults.used) for part in (data, states))
    usual = Candidate(selected, series(plain, states)[0].y, constants)
    free_run = _FreeRun(problem, data, options, horizon, fit)
    best = long_run.chosen(problem, free_run.log, horizon, usual, simpler(), free_run.candidate)
    if best is usual:
        return Outcome(selected, constants, reversal)
    return Outcome(best.selected._replace(faults=faults), best.constants, reversal)


class _FreeRun:
    """The fit to the free run. It is made when first asked for, and only once."""

    def __init__(
        self, problem: Problem, data: Transitions, options: GPSettings, horizon: int,
        first: ConstantsFit | None,
    ) -> None:  # fmt: skip
        self._problem, self._data, self._options, self._horizon = problem, data, options, horizon
        self._first, self.log = first, series(problem, data)[0]

    @functools.cached_property
    def _fitted(self) -> tuple[Problem, FittedConstants | None, Simulated | None]:
        problem = self._problem
        constants = None if self._first is None else self._first.by_output_error(self.log)
        if constants is not None:
            problem = problem.replace(constants=constants.values)
        with np.errstate(all="ignore"):
            return problem, constants, fit_free_run(problem, self.log, self._options)

    def candidate(self, only_white: bool) -> Candidate | None:
        """Under feedback such a fit holds only if its errors are white, which is too rare to try for."""
        if not only_white and has_feedback(self.log):
            return None
        try:
            problem, constants, fit = self._fitted
            if fit is None or (only_white and not fit.white):
                return None
            plain, states = problem, self._data
            if problem.measurement is not None or problem.observation_cov.any():
                plain, states = estimated(problem, self._data, fit.model)
            rows = checked_residuals(plain, states)
        except (np.linalg.LinAlgError, ConfigError):  # the free run has left the equations' domain
            return None
        mean, factor = fit.posterior(), fit.ratio**0.5
        selected = with_mean(plain, rows, self._options, self._horizon, mean, factor)
        return Candidate(selected, series(plain, states)[0].y, constants, fit.optimism)
