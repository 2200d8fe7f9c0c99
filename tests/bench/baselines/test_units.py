"""A baseline's actions depend on none of the units in which its problem is written."""

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Constraint, Problem, Status
from foresee_bench.baselines.mpc import CautiousMpc, NominalMpc

STEPS = 25


def cart(x, u):
    return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 0.3 * jnp.sin(x[1]))])


def reactor(x, u):
    """The cost weighs only a concentration, which barely moves, and the temperature is limited."""
    rate = x[0] * jnp.exp((x[1] - 330) / 15)
    change = [0.1 * (1 - x[0]) - 0.02 * rate, 0.3 * (u[0] - x[1]) + 4 * rate + 0.1 * (350 - x[1])]
    return x + 0.5 * jnp.array(change)


def unicycle(x, u):
    return x + 0.1 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])


# The model, start, goal, Q, R, input bounds, the noise, and the limits of one state.
SYSTEMS = {
    "cart": (cart, [0, 0], [1.5, 0], [10, 0.1], [0.1], [[-2], [2]], [2e-3, 2e-2], (0, -9, 1.02)),
    "unbounded": (
        cart, [0, 0], [1.5, 0], [10, 0.1], [0.1], [[-np.inf], [np.inf]], [2e-3, 2e-2], (1, -9, 1),
    ),
    "reactor": (
        reactor, [0.85, 322], [0.86, 325], [1e3, 0], [0], [[295], [315]], [1e-4, 0.1], (1, 300, 324),
    ),
    "unicycle": (
        unicycle, [0, 0, 0.3], [1.5, 1, 0], [1, 1, 0.01], [0.1, 0.1], [[-1, -2], [1, 2]],
        [2e-3] * 3, (1, -9, 0.8),
    ),
}  # fmt: skip


def actions(kind, name, cost, states, inputs, **settings):
    """As shares of the inputs' range, when the cost, states and inputs are multiplied as given."""
    model, x, goal, Q, R, bounds, noise, (limited, low, high) = SYSTEMS[name]
    x, s, r = np.array(x, float), states * np.ones(len(x)), inputs * np.ones(len(R))
    row = np.eye(len(x))[limited]
    problem = Problem(
        lambda x, u: s * model(x / s, u / r),
        dt=0.1,
        reference=s * goal,
        Q=cost * np.array(Q) / s**2,
        R=cost * np.array(R) / r**2,
        input_bounds=tuple(r * np.array(bounds)),
        process_cov=(s * noise) ** 2,
        constraints=[Constraint.linear(row, s[limited] * low, s[limited] * high)],
    )
    mpc, rng, applied = kind(problem, horizon=12, **settings), np.random.default_rng(0), []
    for _ in range(STEPS):
        applied.append(mpc.select_action(s * x) / r)
        assert mpc.report.status in (Status.FEASIBLE, Status.INFEASIBLE)
        x = np.array(model(x, applied[-1])) + rng.normal(0, noise) * (kind is CautiousMpc)
    span = np.diff(bounds, axis=0)[0]
    return np.array(applied) / np.where(np.isfinite(span), span, np.ptp(applied, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    ("kind", "solver"), [(NominalMpc, "fatrop"), (CautiousMpc, "fatrop"), (CautiousMpc, "rti")]
)
def test_rescaling_the_cost_states_or_inputs_leaves_the_actions(kind, solver, name):
    rng, (n, m) = np.random.default_rng(1), map(len, SYSTEMS[name][3:5])
    plain = actions(kind, name, 1.0, 1.0, 1.0, solver=solver)
    for cost in (1e-6, 1e6):
        states, inputs = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m)
        rescaled = actions(kind, name, cost, states, inputs, solver=solver)
        np.testing.assert_allclose(rescaled, plain, atol=2e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_fatrop_and_ipopt_converge_to_the_same_actions(name):
    first, second = (actions(CautiousMpc, name, 1, 1, 1, solver=s) for s in ("fatrop", "ipopt"))
    np.testing.assert_allclose(first, second, atol=2e-3)
