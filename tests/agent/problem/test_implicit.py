"""`discretise(method="implicit")`, against CVODES."""

import casadi as ca
import jax
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Problem, discretise
from foresee_agent.backends.precision import float64
from foresee_agent.problem.casadi.from_jax import to_casadi
from foresee_bench import NominalMpc


def robertson(x, u):
    first, second, third = 0.04 * (1 + u[0]) * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [second - first, first - second - third, third]


def van_der_pol(x, u):
    return [x[1], 1000 * ((1 - x[0] ** 2) * x[1] - x[0] + u[0])]


def lagged(x, u):
    return [x[1] - x[0] ** 3, 1e5 * (u[0] - x[1])]


def cvodes(ode, start, u, dt):
    """The next state and its Jacobian."""
    x, p = ca.SX.sym("x", len(start)), ca.SX.sym("u")
    equations = {"x": x, "p": p, "ode": ca.vertcat(*ode(x, p))}
    step = ca.integrator("step", "cvodes", equations, 0, dt, {"abstol": 1e-13, "reltol": 1e-11})
    z = ca.MX.sym("z", len(start) + 1)
    following = step(x0=z[:-1], p=z[-1])["xf"]
    found = ca.Function("both", [z], [following, ca.jacobian(following, z)])([*start, u])
    return found[0].full().ravel(), found[1].full()


@pytest.mark.parametrize(
    ("ode", "start", "dt"),
    [(robertson, [1.0, 0, 0], 0.4), (van_der_pol, [2.0, 0], 0.1), (lagged, [0.5, -1], 0.2)],
)
def test_a_stiff_step_and_its_derivatives_are_those_of_cvodes(ode, start, dt):
    step, z = discretise(ode, dt, 2, "implicit"), np.array([*start, 0.3])
    following, jacobian = cvodes(ode, start, 0.3, dt)

    def of_both(z):
        return step(z[:-1], z[-1:])

    with float64():
        traced, slopes = jax.jit(lambda z: (of_both(z), jax.jacfwd(of_both)(z)))(z)
    np.testing.assert_allclose(traced, following, rtol=5e-3)
    np.testing.assert_allclose(slopes, jacobian, atol=0.04 * np.abs(jacobian).max())
    np.testing.assert_allclose(of_both(z), traced, rtol=1e-10)
    np.testing.assert_allclose(to_casadi(of_both, len(z))(z).full().ravel(), traced, rtol=1e-9)


def test_the_error_falls_with_the_fourth_power_of_the_substep():
    def driven(x, u, t):
        return -x + jax.numpy.sin(3 * t)

    exact = 1.3 * np.exp(-1) + (np.sin(3) - 3 * np.cos(3)) / 10
    few, many = (discretise(driven, 1, k, "implicit")([1.0], [0.0], 0.0)[0] - exact for k in (4, 8))
    assert 12 < few / many < 20


def test_too_few_substeps_and_an_unknown_method_are_named():
    given = {"dt": 1.0, "reference": [1, 0], "input_bounds": ([-1], [1])}
    with pytest.warns(UserWarning, match=r"The implicit method is inaccurate .* substeps="):
        Problem(discretise(lambda x, u: [x[1], u[0] - 100 * x[0]], 1.0, 1, "implicit"), **given)
    with pytest.raises(ConfigError, match=r"method.*implicit"):
        discretise(lagged, 0.1, method="implict")


@pytest.mark.slow
def test_the_agent_and_a_baseline_control_a_stiff_plant_alike():
    step = discretise(lagged, 0.2, method="implicit")
    problem = Problem(step, dt=0.2, reference=[1, 1], Q=[1, 0], R=0.1, input_bounds=([-2], [2]))
    mpc = NominalMpc(problem, terminal_cost=True)
    agent, x = Agent(problem), np.zeros(2)
    for _ in range(15):
        u = agent.select_action(x)
        assert u == pytest.approx(mpc.select_action(x), abs=0.02)
        x = cvodes(lagged, x, u[0], 0.2)[0]
    assert x[0] == pytest.approx(1, abs=0.01)
