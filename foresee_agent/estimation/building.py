"""Whether a problem needs an estimator, and the one that it gets."""

from typing import Literal

import numpy as np

from foresee_agent.backends.compiled import call
from foresee_agent.errors import ConfigError
from foresee_agent.estimation.bank import Bank
from foresee_agent.estimation.state import StateEstimator
from foresee_agent.estimation.unscented import Gaussian
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.scales import large_changes

Choice = Literal["auto", "none"]


def filters(problem: Problem, choice: Choice) -> bool:
    if choice == "none" and problem.measurement is not None:
        raise ConfigError("expected auto, since a measurement is not the state", "estimator")
    hidden = problem.measurement is not None or problem.uncertain
    return choice == "auto" and bool(hidden or problem.observation_cov.any())


def is_needed(problem: Problem, choice: Choice) -> bool:
    return filters(problem, choice) or problem.delay > 0


def _noise(model: Model, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return model(x, u, 0.0).cov  # type: ignore[arg-type, return-value]


def estimator_for(
    problem: Problem, model: Model, choice: Choice, rule: Rule, z: np.ndarray, F: np.ndarray
) -> StateEstimator | None:
    """`z` is a usual state of the model and an input, and F the Jacobian of the problem's state there."""
    if not is_needed(problem, choice):
        return None
    n, modelled = problem.n, len(z) - problem.m
    size = modelled + problem.k * problem.uncertain
    if not filters(problem, choice):
        return StateEstimator(rule, None, modelled, size)
    direct = np.abs(F[:, n:]) @ large_changes(problem, F, 1)[0]
    moves = np.pad(direct + np.abs(F[:, :n] - np.eye(n)) @ direct, (0, size - n))
    mean, cov = np.pad(problem.first_state, (0, size - n)), np.zeros((size, size))
    cov[:n, :n] = np.eye(n) if problem.initial_cov is None else problem.initial_cov
    mean[n:modelled] = z[n:modelled]
    cov[n:modelled, n:modelled] = np.eye(modelled - n)  # as the hidden states had in the log
    trusted = True
    if problem.uncertain:
        mean[modelled:], cov[modelled:, modelled:] = problem.constants, problem.constants_cov
        trusted = bool(call(_noise, model, z[:modelled], z[modelled:]).any())
    informed = problem.initial_cov is not None
    return StateEstimator(
        rule,
        Bank(rule, Gaussian(mean, cov), moves, np.array(1.0 * trusted), informed),
        modelled,
        size,
    )
