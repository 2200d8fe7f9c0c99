import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from foresee_agent import CbfClfQp, ConfigError, Context
from foresee_agent.backends.precision import float64
from foresee_agent.policies.elastic_qp import solve_elastic
from support import slopes

CENTRES, DRIFT = np.array([[1.0, 0.0], [0.0, 1.5]]), np.array([0.4, -0.2])
BARRIERS = [lambda x, c=c: ((x - c) ** 2).sum() - 0.5 for c in CENTRES]


def glide(x, u):
    return DRIFT + u


def onward(x, context):
    return jnp.array([1.5, 0.5])


def near_two(x):
    return ((x - 2) ** 2).sum()


def policy(limit=1.0, **changes):
    given = {
        "states": 2,
        "barriers": BARRIERS,
        "nominal": onward,
        "lyapunov": near_two,
        "input_bounds": ([-limit] * 2, [limit] * 2),
    }
    return CbfClfQp(changes.pop("dynamics", glide), **given | changes)


BOUNDED, UNBOUNDED = policy(), policy(np.inf)


@settings(max_examples=60)
@given(st.integers(0, 10_000), st.sampled_from([(BOUNDED, 1.0), (UNBOUNDED, 1e3)]))
def test_actions_and_feasibility_agree_with_cvxpy(seed, chosen):
    (made, limit), rng = chosen, np.random.default_rng(seed)
    x, theta = rng.uniform(-0.5, 2, 2), rng.uniform(0.1, 5, 3)
    u, delta, beyond = cp.Variable(2), cp.Variable(), cp.Variable()
    safe = [
        2 * (x - c) @ (DRIFT + u) + k * h(x) >= 0
        for c, h, k in zip(CENTRES, BARRIERS, theta[1:], strict=True)
    ]
    needed = cp.Problem(cp.Minimize(beyond), [*safe, cp.abs(u) <= limit + beyond]).solve(
        cp.CLARABEL
    )
    result = made.solve(theta, x)
    assert result.solved and np.abs(result.action).max() <= limit
    assert result.feasible == (needed <= 0.01)
    if needed > 0:
        assert result.slack.max() > 0
        return
    lowered = 2 * (x - 2) @ (DRIFT + u) + theta[0] * near_two(x) <= delta
    cost = cp.sum_squares(u - np.array([1.5, 0.5])) + 100 * delta**2
    cp.Problem(cp.Minimize(cost), [*safe, lowered, cp.abs(u) <= limit]).solve(cp.CLARABEL)
    np.testing.assert_allclose(result.action, u.value, atol=5e-3)


SOLVE = jax.jit(jax.vmap(solve_elastic))


@given(st.integers(0, 10_000))
def test_the_solver_is_optimal_with_repeated_opposed_and_empty_rows(seed):
    rng = np.random.default_rng(seed)
    rows, limits = rng.normal(size=(200, 7, 3)), rng.normal(size=(200, 7)) + 0.5
    rows[:, 1], limits[:, 1], rows[:, 2], rows[:, 3] = rows[:, 0], limits[:, 0], -rows[:, 0], 0
    weights, target = 10.0 ** rng.integers(0, 10, (200, 7)), 3 * rng.normal(size=(200, 3))
    with float64():
        v, solved = map(np.asarray, SOLVE(np.ones((200, 3)), target, rows, limits, weights))
    # Newton's decrement, by NumPy's own solver, bounds the distance to the optimum.
    excess = np.einsum("brd,bd->br", rows, v) - limits
    gradient = v - target + np.einsum("br,brd->bd", weights * np.maximum(excess, 0), rows)
    hessian = np.eye(3) + np.einsum("br,bri,brj->bij", weights * (excess > -1e-9), rows, rows)
    assert solved.all() and np.abs(np.linalg.solve(hessian, gradient[..., None])).max() < 1e-5


def test_derivatives_through_jit_vmap_and_scan(x64):
    def ends(theta):
        def step(x, _):
            at = Context(x, 0.0, 0)
            return x + 0.1 * glide(x, BOUNDED(theta, x, at)), BOUNDED.margins(theta, x, at)

        x, margins = jax.vmap(lambda x: jax.lax.scan(step, x, length=5))(
            jnp.array([[0.0, 0.1], [-0.4, 0.6]])
        )
        return jnp.concatenate([x.ravel(), margins.sum(axis=(1, 2))])

    theta = np.array([0.2, 1.0, 0.7])
    wanted = slopes(jax.jit(ends), theta, 1e-5)
    assert np.abs(wanted).max() > 0.05
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(derivative(ends))(theta), wanted, atol=1e-4)


def test_without_constraints_it_is_the_nominal_input():
    result = policy(np.inf, barriers=[], lyapunov=None).solve([], [0, 0])
    assert result.feasible and result.action.tolist() == [1.5, 0.5]


@pytest.mark.parametrize("x", [[1.0, 0.0], [np.nan, 0.0]])  # where h has no slope, and nowhere
def test_a_hopeless_state_gives_a_status_and_a_bounded_action(x):
    result = BOUNDED.solve([1, 1, 1], x)
    assert not result.feasible and np.abs(result.action).max() <= 1 and result.slack.max() > 0.4


def test_conflicting_barriers_are_infeasible_without_bounds():
    result = policy(np.inf, barriers=[lambda x: x[0] - 1, lambda x: -x[0]], lyapunov=None).solve(
        [1, 1], [0.5, 0]
    )
    assert not result.feasible
    np.testing.assert_allclose(result.slack, [0.5, 0.5], atol=1e-4)


def test_relative_degree_two_has_the_textbook_bound():
    made = CbfClfQp(
        lambda x, u: jnp.append(x[1], u),
        states=2,
        barriers=[lambda x: 1 - x[0]],
        relative_degree=2,
        nominal=lambda x, context: jnp.array([9.0]),
        input_bounds=([-20], [20]),
    )
    assert made.solve([2, 3], [0.5, 1.0]).action[0] == pytest.approx(
        2 * 3 * 0.5 - (2 + 3) * 1.0, abs=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda x, u: u**2}, "not affine"),
        ({"barriers": [lambda x: x]}, "barriers.0: '<lambda>' returns shape"),
        ({"relative_degree": 2}, "its relative degree is 1"),
        ({"rates": [1, 2]}, "rates: expected 1 or 3 values"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ConfigError, match=message):
        policy(**changes)
