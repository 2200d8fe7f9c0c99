"""Which prior a fit corrects. Added to another prior, the correction is wrong."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Array

from foresee_agent.backends.compiled import call
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.problem import Dynamics, Problem
from foresee_agent.problem.stage import Stage

_POINTS = 16  # of the training data; a change that shows at none of them hardly touches the fit
_STEPS_APART = 7  # in time, so that a prior which depends on it is seen at several


def _prior_mean(tree: tuple[Dynamics, int, int], given: Array) -> Array:
    """For a state, an action, the constants and the time, laid end to end."""
    prior, n, m = tree
    return prior(given[:n], given[n : n + m], Stage(given[-1], given[n + m : -1])).mean


def prior_step(problem: Problem, z: np.ndarray, t: float = 0.0) -> np.ndarray:
    """The prior's change of state from z = (x, u), with 0 where it has no answer."""
    given = np.r_[z, problem.constants if problem.k else [], t]
    mean = call(_prior_mean, (problem.dynamics, problem.n, problem.m), given)
    return np.nan_to_num(wrap(mean - z[: problem.n], problem.angles, np))


def record(problem: Problem, inputs: np.ndarray) -> np.ndarray:
    """The period, the delay, and the prior's steps from some of a fit's `inputs`."""
    chosen = inputs[np.linspace(0, len(inputs) - 1, _POINTS).astype(int)]
    steps = [prior_step(problem, z, k * _STEPS_APART * problem.dt) for k, z in enumerate(chosen)]
    return np.concatenate([[problem.dt, problem.delay], *steps])


def size(n: int) -> int:
    return 2 + _POINTS * n


def warn_if_changed(recorded: np.ndarray, problem: Problem, gp: Any) -> None:
    """A change that is lost in the fit's noise passes."""
    noise = np.r_[0.0, 0.0, np.tile(np.sqrt(gp.noise), _POINTS)]
    if not np.allclose(record(problem, gp.inputs), recorded, 1e-6, 1e-2 * noise):
        warnings.warn(
            "the dynamics, constants, dt or delay differ from those under which the model was "
            "learned, and its correction is still added. That is right only if the plant has changed "
            "likewise; if you have mended the prior, call learn again or build a new controller",
            stacklevel=5,
        )
