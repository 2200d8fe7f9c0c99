import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import ConfigError, Status
from foresee_bench.baselines.mpc import CautiousMpc, LinearizedMpc, NominalMpc
from support import NOISE, A, B, cart, cart_step, drive

SOLVERS = ["fatrop", "ipopt", "rti"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [NominalMpc, LinearizedMpc])
def test_the_plan_agrees_with_cvxpy(kind, solver):
    u, x, cost, limits, path = cp.Variable((10, 1)), np.array([0.6, 1.1]), 0, [], []
    for k in range(10):
        x = A @ x + B @ u[k]
        cost += 5 * (x[0] - 1) ** 2 + 0.05 * (x[1] ** 2 + u[k, 0] ** 2)
        limits, path = [*limits, x[0] <= 1.02, cp.abs(u[k]) <= 2], [*path, x]
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    mpc = kind(cart(), solver=solver, terminal_cost=False, backoff=0)
    assert mpc.select_action([0.6, 1.1])[0] == pytest.approx(u.value[0, 0], abs=0.03)
    np.testing.assert_allclose(mpc.report.mean[1:], [x.value for x in path], atol=0.02)
    assert mpc.report.status == Status.FEASIBLE and mpc.report.solver_status == "solved"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", [2.0, np.inf])
def test_the_cautious_plan_keeps_its_tightened_distance(solver, limit):
    mpc = CautiousMpc(
        cart(reference=[1.5, 0], input_bounds=([-limit], [limit])), solver=solver, backoff=0
    )
    drive(mpc, [0.9, 0], 15)
    mean, cov = mpc.report.mean, mpc.report.cov
    np.testing.assert_allclose(cov[1], NOISE)
    assert cov[5, 0, 0] > 2 * NOISE[0, 0]
    assert (mean[1:, 0] + 1.96 * np.sqrt(cov[1:, 0, 0])).max() == pytest.approx(1.02, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_trouble_is_reported(solver):
    mpc = CautiousMpc(
        cart(
            dynamics=lambda x, u: (
                cart_step(x, u) + 0 * jnp.sqrt(5 - x[0]) + 1e-9 * jnp.log(5 - x[0])
            )
        ),
        solver=solver,
    )
    assert (
        mpc.select_action([1.5, 0])[0] == pytest.approx(-2, abs=0.01)
        and mpc.report.status == Status.INFEASIBLE
    )
    assert abs(mpc.select_action([9, 0])[0]) <= 2 and mpc.report.status == Status.MODEL_FAILED


@pytest.mark.parametrize("solver", ["ipopt", "rti"])
def test_only_the_optimised_tightening_sees_that_its_input_makes_noise(solver):
    def shaky(x, u):
        return cart_step(x, u), B @ B.T * (1e-4 + u[0] ** 2)

    problem = cart(dynamics=shaky, process_cov=0, constraints=[], input_bounds=([-99], [99]))
    lagged, optimised = (
        CautiousMpc(problem, solver=solver, tightening=kind).select_action([0, 0])[0]
        for kind in ("lagged", "optimised")
    )
    assert 0 < optimised < 0.9 * lagged
    with pytest.raises(ConfigError, match="solver: expected ipopt or rti"):
        CautiousMpc(problem, tightening="optimised")
