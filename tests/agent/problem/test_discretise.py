import inspect
import pickle

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from foresee_agent import ConfigError, Planner, discretise
from foresee_agent.problem.tracing import takes_constants, takes_time
from foresee_bench import NominalMpc
from support import cart, drive

X, U, T, C = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("t"), ca.MX.sym("c", 2)
START, PUSH = np.array([0.4, -1.0]), np.array([0.7])


def forced(x, u, t):
    return [x[1], u[0] * jnp.cos(3 * t) - jnp.sin(x[0])]


def scaled(x, u, constants):
    return constants * x


FORCED = ca.Function("forced", [X, U, T], [ca.vertcat(X[1], U * ca.cos(3 * T) - ca.sin(X[0]))])


@pytest.mark.parametrize("ode", [forced, FORCED])
def test_it_converges_at_fourth_order_to_an_adaptive_integrator(ode, x64):
    def rates(t, x):
        return [x[1], 0.7 * np.cos(3 * t) - np.sin(x[0])]

    exact = solve_ivp(rates, (2.0, 2.5), START, rtol=1e-12, atol=1e-14).y[:, -1]
    steps = [jax.jit(discretise(ode, 0.5, substeps)) for substeps in (4, 8)]
    coarse, fine = (np.abs(step(START, PUSH, 2.0) - exact).max() for step in steps)
    assert fine < 1e-6 and coarse / fine == pytest.approx(16, rel=0.15)


def test_plain_arrays_are_stepped_in_double_precision():
    step = pickle.loads(pickle.dumps(discretise(scaled, 0.1, substeps=20)))  # noqa: S301
    found = step([1.0, 2.0], [0.0], np.array([-1.0, 0.5]))
    np.testing.assert_allclose(found, [np.exp(-0.1), 2 * np.exp(0.05)], rtol=1e-11)


def named(*names):
    inputs = [{"x": X, "u": U, "t": T, "constants": C}[name] for name in names]
    rates = (C if "constants" in names else 1) * (T if "t" in names else 1) + 0 * X
    return ca.Function("ode", inputs, [rates], list(names), ["rates"])


@pytest.mark.parametrize(
    ("ode", "extra"),
    [
        (lambda x, u, gain=1.0: gain * jnp.ones(2), []),
        (lambda x, u, time: time * jnp.ones(2), ["t"]),
        (lambda x, u, constants: constants, ["constants"]),
        (lambda x, u, t, *, constants: t * constants, ["t", "constants"]),
        (named("x", "u"), []),
        (named("x", "u", "constants"), ["constants"]),
        (named("x", "u", "constants", "t"), ["t", "constants"]),
    ],
)
def test_time_and_constants_pass_through_exactly_when_the_equations_take_them(ode, extra):
    step = discretise(ode, 1.0)
    assert list(inspect.signature(step).parameters) == ["x", "u", *extra]
    assert (takes_time(step), takes_constants(step)) == ("t" in extra, "constants" in extra)
    given = {key: {"t": 2.0, "constants": np.array([3.0, 4.0])}[key] for key in extra}
    wanted = (2.5 if "t" in extra else 1) * given.get("constants", np.ones(2))
    np.testing.assert_allclose(step(np.zeros(2), PUSH, **given), wanted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((forced, 0), "dt: expected a positive"),
        ((forced, np.nan), "dt: expected finite"),
        ((forced, 0.1, 0), "substeps: expected a whole number"),
        ((forced, 0.1, 2.5), "substeps: expected a whole number"),
        ((X, 0.1), "ode: expected a JAX or CasADi function, got MX"),
        ((named("x"), 0.1), r"ode: expected the inputs \(x, u\) .*got \(x\)"),
        ((lambda x, u: u, 0.1), r"returns shape \(1,\); expected dx/dt, \(2,\)"),
        ((lambda x, u: (x, jnp.eye(2)), 0.1), r"returns shape \[\(2,\), \(2, 2\)\]"),
        ((lambda x, u, constants, t: x, 0.1), "must take t before constants"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ConfigError, match=message):
        cart(dynamics=discretise(*arguments))


def test_the_planner_steps_equations_that_depend_on_time():
    problem = cart(dynamics=discretise(FORCED, 0.1, substeps=2), process_cov=0.0)
    plan = Planner(problem, horizon=4).solve(START)
    for k, u in enumerate(plan.inputs):
        span = 0.1 * k, 0.1 * (k + 1)
        flow = solve_ivp(
            lambda t, x, u=u: FORCED(x, u, t).full()[:, 0], span, plan.mean[k], rtol=1e-9
        )
        np.testing.assert_allclose(plan.mean[k + 1], flow.y[:, -1], atol=1e-5)


@pytest.mark.slow
def test_an_mpc_flies_equations_with_a_table_and_a_mass_matrix():
    spring = ca.interpolant("spring", "bspline", [[-3, -1, 0, 1, 3]], [-4, -1, 0, 1, 4])
    mass = ca.blockcat([[1, 0], [0, 1 + X[0] ** 2 / 4]])
    ode = ca.Function("ode", [X, U], [ca.solve(mass, ca.vertcat(X[1], U - spring(X[0])))])
    flow = ca.integrator("flow", "cvodes", {"x": X, "p": U, "ode": ode(X, U)}, 0, 0.1)
    problem = cart(dynamics=discretise(ode, 0.1, substeps=2))
    states, _ = drive(
        NominalMpc(problem), [0, 0], 40, lambda x, u: flow(x0=x, p=u)["xf"].full()[:, 0]
    )
    assert states[:, 0].max() <= 1.02 and states[-1] == pytest.approx([1, 0], abs=0.01)
