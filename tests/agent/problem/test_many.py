"""Many constraints of one form, and many constants of which few are uncertain."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, Constraint, SafetyFilter
from foresee_agent.backends.precision import float64
from foresee_agent.problem.merging import merged
from foresee_agent.problem.stage import Stage
from support import cart, cart_step, drive

AT = np.linspace(1.0, 2.0, 9)
FORMS = {
    "numbers": lambda a: Constraint(lambda x: a - x[0] - 0.1 * x[1] ** 2),
    "arrays": lambda a: Constraint(lambda x: np.array([a, 3.0]) - x, 0, [9, 10 * a]),
    "linear": lambda a: Constraint.linear([1, a], upper=a),
    "timed": lambda a: Constraint(lambda x, t: a + jnp.sin(t) - x[0]),
    "during": lambda a: Constraint(lambda x: a - x[0], during=(a - 1, 1.5)),
    "constants": lambda a: Constraint(lambda x, constants: a * constants[1] - x[0]),
    "input": lambda a: Constraint(lambda x, u: a - x[0] * jnp.maximum(u[0], 0.1), penalty=2.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_merged_constraints_have_the_same_values_and_bounds(form):
    odd = Constraint(lambda x: 5 - x[0] ** 3)
    problem = cart(constraints=[*map(FORMS[form], AT.tolist()), odd], constants=[0.0, 1.0])
    joined = merged(problem)
    assert (
        len(joined.constraints) == 2
        and joined.constraints[0].penalty == problem.constraints[0].penalty
    )
    at = np.array([0.3, -0.7]), np.array([0.4]), Stage(np.array(0.6), np.array([0.5, 1.5]))
    with float64():
        for part in (lambda c: c(*at), lambda c: c.lower, lambda c: c.upper):
            both = (np.concatenate([part(c) for c in p.constraints]) for p in (problem, joined))
            np.testing.assert_allclose(*both, rtol=1e-14)


def test_constraints_that_differ_in_form_or_in_risk_stay_apart():
    powers = [Constraint(lambda x, k=k: 9 - x[0] ** k) for k in range(2, 11)]
    risks = [Constraint.linear([1, 0], upper=a, risk=a / 10) for a in AT]
    assert len(merged(cart(constraints=powers + risks)).constraints) == 18


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Agent, SafetyFilter])
def test_a_report_names_the_one_of_many_that_binds(kind):
    walls = [
        Constraint(lambda x, a=a: a - x[0], name=f"wall {a:g}") for a in (AT[::-1] - 0.2).tolist()
    ]
    controller, x = kind(cart(constraints=walls, process_cov=0.0)), np.zeros(2)
    for k in range(40):
        if k == 9:
            controller = pickle.loads(pickle.dumps(copy.deepcopy(controller)))  # noqa: S301
        u = controller.select_action(x) if kind is Agent else controller.certify_action(x, [2.0])[0]
        x = cart_step(x, u)
    assert controller.report.worst.constraint == "wall 0.8" and 0.7 < x[0] <= 0.8


def test_constants_without_variance_change_nothing_and_take_no_states():
    def many(x, u, constants):
        return cart_step(x, constants[0] * u + constants[3] + constants[4])

    def one(x, u, constants):
        return cart_step(x, 0.9 * u + constants[0] + 0.1)

    wide = Agent(
        cart(dynamics=many, constants=[0.9, 7, 7, 0, 0.1], constants_cov=[0, 0, 0, 0.09, 0])
    )
    narrow = Agent(cart(dynamics=one, constants=[0.0], constants_cov=0.09))
    runs = [drive(a, [0, 0], 15, lambda x, u: one(x, u, [0.3])) for a in (wide, narrow)]
    np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-6)
    assert wide._setup.lift.problem.n == 3
    np.testing.assert_allclose(
        wide.estimate.constants, [0.9, 7, 7, narrow.estimate.constants[0], 0.1]
    )
    variances = np.eye(5)[3] * narrow.estimate.constants_cov[0, 0]
    np.testing.assert_allclose(wide.estimate.constants_cov, np.diag(variances), atol=1e-10)
    ahead = (a.forecast(runs[0][0][:6], runs[0][1][:9]) for a in (wide, narrow))
    np.testing.assert_allclose(*(each.mean for each in ahead), atol=1e-8)
