"""Checking what a controller promises against what an env finds."""

import numpy as np
import pytest
from scipy import stats

from foresee_agent.config.yaml_text import read_yaml
from foresee_agent.problem.rows import row_moments
from foresee_agent.problem.states import unbiased
from support import ROOT, flights

SCENARIOS = ["noisy_motors", "biased_sensor", "joint_limit"]
CHANNELS = ["observation", "action", "dynamics"]
KINDS = ["white_noise", "uniform", "periodic", "step", "sum"]
DRAWS = 300


def assert_kept(algo, task, scenario, **algo_config):
    """No row is violated at any step more often than a risk of 0.025 explains."""
    changes = read_yaml(ROOT / "tests" / "scenarios" / f"{scenario}.yaml")["task_config"]
    count = 10 if "disturbances" in changes else 1
    flown = flights(algo, task, count, task_config=changes, **algo_config)
    assert not any(episode["failure"] for episode in flown)
    assert max(episode["final_error"] for episode in flown) < 0.2
    violations = np.sum([episode["constraint_values"] > 0 for episode in flown], axis=0)
    assert violations.max() <= (stats.binom.ppf(0.99, count, 0.025) if count > 1 else 0)


def disturbance(kind, size, scale):
    """Specs with a mean where the kind allows one, and a mask that tells the entries apart."""
    mask = np.linspace(1.0, 0.5, size).tolist()
    keys = {
        "white_noise": {"std": scale},
        "uniform": {"low": -0.5 * scale, "high": 2.5 * scale},
        "periodic": {"scale": scale, "frequency": 0.7},
        "step": {"magnitude": -scale, "step_offset": 0},
    }
    kinds = keys if kind == "sum" else [kind]
    return [{"disturbance_func": one, "mask": mask, **keys[one]} for one in kinds]


def every_form(n, m, input_scale):
    """Rows of each form on each variable, in which states and inputs count about equally."""
    rng, specs = np.random.default_rng(0), []
    weights = np.r_[np.ones(n), np.full(m, 0.01 / input_scale)]
    for on, w in (("state", weights[:n]), ("input", weights[n:]), ("input_and_state", weights)):
        root, limit = rng.normal(size=(len(w), len(w))) * w, [1e3] * len(w)
        forms = {
            "linear_constraint": {
                "A": (rng.normal(size=(2, len(w))) * w).tolist(),
                "b": [1e3, 1e3],
            },
            "quadratic_constraint": {"P": (root.T @ root).tolist(), "b": 1e3},
            "bounded_constraint": {"lower_bounds": [-x for x in limit], "upper_bounds": limit},
        }
        if on != "input_and_state":
            forms["default_constraint"] = {}
        specs += [
            {"constraint_form": form, "constrained_variable": on, **keys}
            for form, keys in forms.items()
        ]
    return specs


def predicted(problem, x, u):
    """The mean and standard deviation of each row's value after a step, and then of each input."""
    mean, variance = (np.array(a) for a in row_moments(problem, problem.prior, x, u, 0.0))
    following, start = problem.prior(x, u), 0
    states = np.random.default_rng(0).multivariate_normal(*map(np.asarray, following[:2]), 4000)
    for c in problem.constraints:  # a row on the state is checked on the forecast's next state
        here, start = slice(start, start + len(c.lower)), start + len(c.lower)
        if c.on == "state":
            values = np.array([np.atleast_1d(c.function(state)) for state in states])
            mean[here], variance[here] = values.mean(axis=0), values.var(axis=0)
    shift, cov = problem.declared.input_mean, problem.input_cov
    inputs = u if shift is None else u + shift
    return np.r_[mean, inputs], np.sqrt(np.r_[variance, 0 * u if cov is None else np.diag(cov)])


def measured(problem, state, noisy_input):
    rows = [
        np.atleast_1d(c.function(c.variable(state, noisy_input, np))) for c in problem.constraints
    ]
    return np.concatenate([*rows, noisy_input])


def assert_predicted(problem, calm_problem, x, u, steps, calm_step):
    """`steps` are draws of (observation, state, noisy input) after one step from x under u.

    The prior is not the simulator, so each is compared with itself without the disturbance.
    """
    drawn = np.array([measured(problem, *step[1:]) for step in steps])
    moved, spread = drawn.mean(axis=0) - measured(problem, *calm_step[1:]), drawn.std(axis=0)
    mean, sd = predicted(problem, x, u)
    expected = mean - predicted(calm_problem, x, u)[0]
    errors = np.array([unbiased(problem, obs) - state for obs, state, _ in steps])
    size = np.abs(moved) + spread
    assert size.max() > 1e-4 or np.abs(steps[0][0] - steps[0][1]).max() > 1e-4
    # What the simulator and the prior differ by, which does not cancel where the states' moves do.
    _, still, same = calm_step
    moves = np.diag(np.mean([step[1] for step in steps], axis=0) - still)
    parts = sum(
        abs(measured(problem, still + d, same) - measured(problem, still, same)) for d in moves
    )
    slack = 0.06 * size + 0.005 * parts + 1e-7
    np.testing.assert_array_less(np.abs(expected - moved), 4 * spread / len(steps) ** 0.5 + slack)
    np.testing.assert_array_less(np.abs(sd - spread), 0.15 * spread + slack)
    sensor = np.sqrt(np.diag(problem.observation_cov))
    assert errors.std(axis=0) == pytest.approx(sensor, rel=0.15, abs=1e-7)
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 4 * sensor / len(steps) ** 0.5 + 1e-7)
