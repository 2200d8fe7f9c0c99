import cvxpy as cp
import numpy as np
import pytest

from foresee_agent import Constraint, Planner, Status
from foresee_agent.tuning.chance import beta
from foresee_bench.studies import trajectory
from foresee_envs import Unicycle
from support import NOISE, A, B, Gains, cart


@pytest.mark.parametrize(
    ("form", "rule"),
    [
        ("gaussian", "ut"),
        ("conic", "ut"),
        ("distribution_free", "ut"),
        ("expectation", "ut"),
        ("gaussian", "genut"),
    ],
)
def test_a_linear_plan_agrees_with_cvxpy(form, rule):
    u, x, cov, cost, limits = cp.Variable((12, 1)), np.array([0.3, 1.0]), 0 * NOISE, 0, []
    for k in range(12):
        x, cov = A @ x + B @ u[k], A @ cov @ A.T + NOISE
        cost += 5 * ((x[0] - 1) ** 2 + cov[0, 0]) + 0.05 * (x[1] ** 2 + cov[1, 1] + u[k, 0] ** 2)
        limits += [x[0] + beta(form, 0.05) * cov[0, 0] ** 0.5 <= 1.02, cp.abs(u[k]) <= 2]
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    plan = Planner(cart(), 12, chance=form, risk=0.05, sigma_points=rule).solve([0.3, 1.0])
    assert plan.status == Status.FEASIBLE and plan.cost == pytest.approx(best, rel=1e-3)
    np.testing.assert_allclose(plan.inputs, u.value, atol=0.05)


def test_infeasibility_is_reported():
    plan = Planner(cart(constraints=[Constraint.linear([1, 0], upper=-5)]), 12).solve([0, 0])
    assert (
        plan.status == Status.INFEASIBLE
        and plan.margins.min() < -4
        and np.abs(plan.inputs).max() <= 2
    )


def test_policy_parameters_can_be_planned():
    planner = Planner(cart(input_bounds=([-50], [50])), 20, policy=Gains([4.0, 0.5]))
    plan = planner.solve([0, 0])
    assert (
        plan.status == Status.FEASIBLE and plan.parameters[1] > 2 and plan.mean[:, 0].max() < 1.02
    )
    assert planner.solve([0, 0], guess=plan.parameters).cost == pytest.approx(plan.cost, rel=1e-3)


def test_the_unicycle_plans_hold_up_under_sampling():
    env = Unicycle()
    plans = [
        Planner(env.problem(), 40, **case).solve(env.settings.init_state)
        for case in trajectory.CASES.values()
    ]
    loose, tight = (trajectory.check(env, plan.inputs, 50_000) for plan in plans)
    assert all(plan.status == Status.FEASIBLE for plan in plans)
    assert (
        0.4 < loose.safe.min() < 0.6
        and tight.safe.min() >= 0.95
        and loose.cost < tight.cost <= 1740
    )
    np.testing.assert_allclose(trajectory.spread_ratio(plans[1], tight), 1, atol=0.1)
