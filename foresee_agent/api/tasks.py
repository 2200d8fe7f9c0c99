"""From a task and the keys of `algo_config` that concern it, to a Problem."""

from collections.abc import Callable

import numpy as np

from foresee_agent.config.randomness import perturbed
from foresee_agent.config.schema import vector
from foresee_agent.config.settings import ProblemSettings
from foresee_agent.errors import ConfigError, under
from foresee_agent.problem.constraints import fold_into_bounds, from_specs
from foresee_agent.problem.problem import Problem

# Builds the task's Problem from the prior's properties; none means the task's nominal ones.
Source = Callable[[dict[str, float]], Problem]


def prior_properties(settings: ProblemSettings, seed: int) -> dict[str, float]:
    info = settings.prior_info
    if settings.prior_param_coeff != 1 and not info.prior_prop:
        message = "scales prior_info.prior_prop, which is empty; list the properties there"
        raise ConfigError(message, "prior_param_coeff")
    properties = {key: value * settings.prior_param_coeff for key, value in info.prior_prop.items()}
    if not info.randomize_prior_prop:
        return properties
    with under("prior_info.prior_prop_rand_info"):
        return perturbed(properties, info.prior_prop_rand_info, np.random.default_rng([seed, 2]))


def with_prior(source: Source, settings: ProblemSettings, seed: int) -> Problem:
    """The task as it stands, seen through the prior."""
    properties = prior_properties(settings, seed)
    with under("prior_info.prior_prop"):
        return source(properties)


def customise(problem: Problem, settings: ProblemSettings) -> Problem:
    """The problem with the controller's own weights and additional constraints."""
    Q = problem.Q if settings.q_mpc is None else vector(settings.q_mpc, problem.n, "q_mpc")
    R = problem.R if settings.r_mpc is None else vector(settings.r_mpc, problem.m, "r_mpc")
    key, bounds = "additional_constraints", problem.input_bounds
    added = from_specs(settings.additional_constraints, problem.state_bounds, bounds, key)
    added, bounds = fold_into_bounds(added, bounds, key)
    return problem.replace(
        Q=Q, R=R, constraints=[*problem.constraints, *added], input_bounds=bounds
    )
