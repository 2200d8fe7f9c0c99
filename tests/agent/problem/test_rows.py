"""An env's rows and bounds, against sampling and closed forms."""

import numpy as np
import pytest
from scipy import stats

from foresee_agent import Agent, Constraint, Planner, collect
from foresee_agent.problem.constraints import as_checked
from foresee_agent.problem.declared import Declared
from foresee_agent.problem.rows import aimed_bounds, row_moments
from foresee_bench.baselines.mpc import CautiousMpc, LinearizedMpc, NominalMpc
from support import NOISE, A, B, cart, cart_step

X, U = np.array([0.3, -0.4]), np.array([0.5])
MEAN, SD, BETA = 0.2, 0.1, stats.norm.ppf(0.975)
JOINT = np.array([0.0, 1.0, 0.5])
P = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, -1.0], [0.3, 0.0, 1.5]])
FREE = np.array([-np.inf]), np.array([np.inf])


def noisy_cart(constraints=(), checked=FREE, **changes):
    declared = Declared(input_mean=np.array([MEAN]), checked_bounds=checked)
    return cart(constraints=constraints, input_cov=SD**2, _declared=declared, **changes)


def test_an_envs_rows_have_the_moments_of_the_next_state_and_the_noisy_input(x64):
    rows = [
        Constraint.linear([JOINT, [1, -9, 1]], upper=1, on="input_and_state"),
        Constraint.quadratic(P, upper=1, on="input_and_state"),
        Constraint.quadratic([[2.0]], upper=1, on="input"),
    ]
    problem, rng = noisy_cart([as_checked(row) for row in rows]), np.random.default_rng(0)
    u = U + rng.normal(MEAN, SD, (400_000, 1))
    v = np.c_[X @ A.T + u @ B.T + rng.multivariate_normal([0, 0], NOISE, len(u)), u]
    drawn = np.c_[v @ JOINT, v @ [1, -9, 1], np.sum(v @ P * v, axis=1), 2 * u**2]
    mean, variance = row_moments(problem, problem.prior, X, U, 0.0)
    np.testing.assert_allclose(mean, drawn.mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(variance, drawn.var(axis=0), rtol=0.01)


def test_a_users_row_pairs_a_state_with_the_input_chosen_there_and_needs_no_model(x64):
    problem = noisy_cart([Constraint.linear(JOINT, upper=1, on="input_and_state")])
    mean, variance = row_moments(problem.replace(R=1.0), None, X, U, 0.0)
    assert mean == pytest.approx([-0.15]) and variance == 0


def test_a_model_that_measures_too_little_noise_still_counts_the_actions(x64):
    problem = noisy_cart([as_checked(Constraint.linear([0, 1, -0.05], on="input_and_state"))])
    variance = row_moments(problem, problem.dynamics, X, U, 0.0)[1]
    assert variance == pytest.approx([(0.05 * SD) ** 2])


def test_a_strict_row_is_kept_off_its_bound():
    row = as_checked(Constraint.linear([1.0], upper=1, on="input"), strict=True, decimals=3)
    assert np.round(row.upper - 1, 3) < 0 and row.lower == -np.inf


def test_only_checked_bounds_of_noisy_inputs_move():
    checked = np.array([-np.inf]), np.array([2.0])
    lower, upper = aimed_bounds(noisy_cart(checked=checked), BETA, 0.0)
    assert lower == -2 and stats.norm.sf(2.0, upper + MEAN, SD) == pytest.approx(0.025)
    assert aimed_bounds(noisy_cart(checked=checked), BETA, 0.01)[1] == pytest.approx(upper - 0.04)
    for problem in (cart(_declared=Declared(checked_bounds=checked)), cart(input_cov=1.0)):
        assert np.ravel(aimed_bounds(problem, BETA, 0.01)).tolist() == [-2, 2]


def test_noise_too_large_for_the_limits_is_named():
    with pytest.warns(UserWarning, match="no value of input 0 keeps its limits"):
        bounds = aimed_bounds(noisy_cart(checked=(np.array([-0.1]), np.array([0.1]))), BETA, 0.0)
    assert np.ravel(bounds) == pytest.approx([-MEAN, -MEAN])


def test_the_prior_has_the_actions_mean_as_far_as_the_actuator_goes(x64):
    declared = Declared(
        input_mean=np.array([0.5]), actuator_bounds=(np.array([-2.0]), np.array([2.0]))
    )
    for u, received in ((1.0, 1.5), (1.8, 2.0)):
        mean = cart(_declared=declared).prior(X, np.array([u])).mean
        np.testing.assert_allclose(mean, cart_step(X, np.array([received])))


def eager(checked=FREE):
    """A cart far from its goal, whose speed after a step plus half its input is at most 0.7."""
    row = as_checked(Constraint.linear(JOINT, upper=0.7, on="input_and_state"))
    return noisy_cart([row], checked, reference=[5.0, 0.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "beta"),
    [
        (lambda problem: Agent(problem, backoff=1e-4), BETA),
        (lambda problem: Agent(problem, backoff=1e-4, chance="conic"), np.sqrt(2 * np.log(40))),
        (lambda problem: CautiousMpc(problem, backoff=0), BETA),
        (lambda problem: CautiousMpc(problem, backoff=0, solver="rti"), BETA),
        (lambda problem: NominalMpc(problem, backoff=0), 0.0),
        (lambda problem: LinearizedMpc(problem, backoff=0), 0.0),
    ],
)
def test_each_controller_goes_up_to_a_joint_row_and_no_further(make, beta):
    controller = make(eager())
    (u,) = controller.select_action([0.0, 0.0])
    reach = 0.6 * (u + MEAN) + beta * np.sqrt((0.6 * SD) ** 2 + NOISE[1, 1])
    if isinstance(controller, Agent):  # it also keeps room for the feedback of later steps
        assert controller.report.margins[0, 0] == pytest.approx(0.7 - reach, abs=1e-6)
        assert 0.6 <= reach <= 0.7
    else:
        assert reach == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("kind", [Agent, CautiousMpc, NominalMpc, Planner])
def test_each_controller_keeps_to_the_aimed_bounds(kind):
    problem = eager(checked=(np.array([-0.6]), np.array([0.6])))
    if kind is Planner:
        (u,) = Planner(problem, 2).solve([0.0, 0.0]).inputs[0]
    else:
        (u,) = kind(problem).select_action([0.0, 0.0])
    assert 0.02 > 0.6 - (u + MEAN + BETA * SD) >= -1e-12


BIAS = np.array([0.3, -0.2])


@pytest.mark.parametrize("kind", [Agent, NominalMpc])
def test_a_sensors_mean_is_taken_off(kind):
    biased, x = kind(cart(_declared=Declared(observation_mean=BIAS))), np.array([0.9, 0.1])
    assert biased.select_action(x + BIAS) == pytest.approx(kind(cart()).select_action(x), abs=1e-6)


def test_a_sensors_mean_is_taken_off_the_training_transitions():
    class Biased:
        def reset(self, seed):
            self.states = [np.zeros(2)]
            return BIAS, {}

        def step(self, u):
            self.states.append(cart_step(self.states[-1], u))
            return self.states[-1] + BIAS, 0.0, False, False, {}

    rows = collect(env := Biased(), cart(_declared=Declared(observation_mean=BIAS)), 5)
    np.testing.assert_allclose(np.r_[rows.state, rows.next_state[-1:]], env.states, atol=1e-12)
