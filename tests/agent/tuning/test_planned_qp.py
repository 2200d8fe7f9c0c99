import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from foresee_agent.backends.precision import float64
from foresee_agent.tuning import qp
from foresee_agent.tuning.planned import stencil

STEPS, N, M, ROWS = 12, 4, 2, 3
SEEDS = st.integers(0, 10_000)
solve = jax.jit(qp.solve)


def random_program(rng, growth, price):
    dynamics = rng.normal(size=(STEPS, N, N + M)) / 3
    dynamics[:, :, :N] += growth * np.eye(N)
    roots = rng.normal(size=(STEPS, N + M, N + M)) / 5
    rows = rng.normal(size=(STEPS, ROWS, N + M)), rng.normal(0.5, 1, (STEPS, ROWS))
    gradient, prices = rng.normal(size=(STEPS, N + M)) / 5, np.full((STEPS, ROWS), price)
    return qp.Program(dynamics, roots.swapaxes(1, 2) @ roots, gradient, *rows, prices), roots


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([0.3, 1.5]), st.sampled_from([0.1, 1e4]))
def test_the_stagewise_qp_agrees_with_cvxpy(seed, growth, price):
    program, roots = random_program(np.random.default_rng(seed), growth, price)
    z = cp.Variable((STEPS, N + M))
    cost = sum(
        cp.sum_squares(roots[k] @ z[k]) / 2
        + program.gradient[k] @ z[k]
        + price * cp.sum(cp.neg(program.slack[k] + program.rows[k] @ z[k]))
        for k in range(STEPS)
    )
    steps = [z[k + 1, :N] == program.dynamics[k] @ z[k] for k in range(STEPS - 1)]
    least = cp.Problem(cp.Minimize(cost), [z[0, :N] == 0, *steps]).solve(cp.CLARABEL)
    with float64():
        cold = solve(program, np.zeros((STEPS, ROWS)))
        warm = solve(program, cold.multipliers * 1.01)
    for found in (cold, warm):
        z.value = np.array(found.z)
        assert max(np.max(step.violation()) for step in steps) < 1e-8
        assert cost.value == pytest.approx(least, rel=1e-4, abs=1e-4 + 2e-6 * price)


def test_a_qp_whose_active_rows_are_known_takes_few_recursions(x64):
    program, _ = random_program(np.random.default_rng(0), 0.3, 1e4)
    program = program._replace(slack=np.full((STEPS, ROWS), 0.1))
    cold = qp.solve(program)
    assert (cold.multipliers > 0.01).sum() > 5
    active = np.where(cold.multipliers > 1e-4, cold.multipliers + 0.1, 0.0)
    warm = solve(program, active)
    assert warm.iterations <= 2 < cold.iterations
    np.testing.assert_allclose(warm.z, cold.z, atol=1e-3)


@pytest.mark.parametrize("u", [[0.0, 0.1], [0.99, 0.5], [-1.0, -1.0]])
def test_a_stencil_is_exact_on_a_quadratic_and_stays_within_the_bounds(u, x64):
    rng, z, bounds = np.random.default_rng(0), np.r_[0.3, u], (-np.ones(2), np.ones(2))
    root, slope = rng.normal(size=(3, 3)), rng.normal(size=3)
    points = stencil.spanning(z, np.array([0.04]), np.array([[0.5, 0.4], [0.4, 0.4]]), bounds)
    moves = np.r_[points.offsets(), points.corners()]
    values = moves @ slope + np.sum((moves @ root) ** 2, axis=1) / 2
    assert np.abs(z + moves)[:, 1:].max() <= 1 + 1e-12
    np.testing.assert_allclose(points.in_z(points.secants(values[:6])), slope, atol=1e-9)
    bent = points.convexity(values[:6], values[6:])
    np.testing.assert_allclose(points.in_z(points.in_z(bent).T), root @ root.T, atol=1e-8)
