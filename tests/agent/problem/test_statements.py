"""What a Problem can say, in each controller, against CVXPY and closed forms."""

import casadi as ca
import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Constraint, Planner, Problem, Status, discretise
from foresee_bench import CautiousMpc, NominalMpc
from support import A, B, cart, compilations, drive

H, DT = 8, 0.1
EFFORTS = np.linspace(0.5, -0.5, 6)[:, None]
FORECAST = np.array([[0.2, 0.9], [0.4, 0.9], [0.6, 0.8], [0.8, 0.7]])  # a load, and a speed limit


def loaded(x, u, constants):
    return A @ x + B @ (u - constants[0])


def ahead_of_the_leader(x, t):
    return 0.1 + 0.2 * t - x[0]


def below_the_limit(x, constants):
    return constants[1] - x[1]


def everything(**changes):
    """A cart under a load, behind a leader, with a speed limit and a slow motor."""
    given = {
        "dt": DT,
        "reference": [1, 0],
        "Q": [10, 0.1],
        "R": 0.2,
        "input_bounds": ([-3], [3]),
        "input_reference": EFFORTS,
        "constants": [0.0, 1.0],
        "constraints": [
            Constraint(ahead_of_the_leader, name="leader"),
            Constraint(below_the_limit, name="speed"),
        ],
        "input_change_bounds": ([-0.8], [0.8]),
        "input_change_weight": 0.3,
    }
    return Problem(**{"dynamics": loaded} | given | changes)


def optimum(start, step, last, table):
    """The best inputs over the horizon, and their cost."""
    x, u, cost, rows = cp.Variable((H + 1, 2)), cp.Variable(H), 0, []
    for k in range(H):
        now, then = table.take([k, k + 1], axis=0, mode="clip")
        change, effort = u[k] - (u[k - 1] if k else last), EFFORTS.take(step + k, mode="clip")
        cost += 10 * (x[k + 1, 0] - 1) ** 2 + 0.1 * x[k + 1, 1] ** 2
        cost += 0.2 * (u[k] - effort) ** 2 + 0.3 * change**2
        rows += [x[k + 1] == A @ x[k] + B[:, 0] * (u[k] - now[0]), cp.abs(change) <= 0.8]
        rows += [x[k + 1, 0] <= 0.1 + 0.2 * DT * (step + k + 1), x[k + 1, 1] <= then[1]]
    least = cp.Problem(cp.Minimize(cost / 2), [*rows, x[0] == start, cp.abs(u) <= 3]).solve(
        cp.CLARABEL
    )
    return u.value, least


CONTROLLERS = {
    "planned": lambda p, **k: Agent(p, tolerance=1e-6, **k),
    "linear": lambda p, **k: Agent(
        p,
        policy="linear",
        knots=H,
        smoothness=0,
        tolerance=1e-7,
        iterations=20,
        relinearise_every=1,
        **k,
    ),
    "cautious": CautiousMpc,
    "real time": lambda p, **k: CautiousMpc(p, solver="rti", **k),
    "nominal": lambda p, **k: NominalMpc(p, solver="ipopt", **k),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_each_controller_finds_the_optimum_as_a_forecast_unfolds(name):
    controller = CONTROLLERS[name](everything(), horizon=H, terminal_cost=False, backoff=1e-6)
    x, last = np.array([-0.2, 0.3]), EFFORTS[0, 0]
    for step in range(8):
        u = controller.select_action(x, {"constants": FORECAST} if step == 0 else None)
        table = FORECAST[min(step, 3) :]
        assert u[0] == pytest.approx(optimum(x, step, last, table)[0][0], abs=0.03)
        assert abs(u[0] - last) <= 0.8 and controller.report.status == Status.FEASIBLE
        x, last = loaded(x, u, table[0]), u[0]


def test_the_planner_finds_it_too():
    plan = Planner(everything(), H).solve([-0.2, 0.3], constants=FORECAST)
    inputs, cost = optimum([-0.2, 0.3], 0, EFFORTS[0, 0], FORECAST)
    np.testing.assert_allclose(plan.inputs[:, 0], inputs, atol=0.02)
    assert plan.cost == pytest.approx(cost, rel=1e-3) and plan.mean.shape == (H + 1, 2)
    assert plan.worst.size == plan.margins.min() < 1e-3


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_worst_constraint_is_named_and_the_change_of_input_still_holds(name):
    controller = CONTROLLERS[name](everything(), horizon=H, terminal_cost=False, backoff=1e-6)
    u = controller.select_action([-9.0, 1.5])
    report = controller.report
    assert report.status == Status.INFEASIBLE and -0.8 <= u[0] - 0.5 <= -0.79
    assert report.worst == ("speed", 1, pytest.approx(1 - 1.5 + 0.03, abs=2e-3))


def test_new_constants_compile_nothing_and_last_until_the_episode_ends(tmp_path):
    agent, twin = (Agent(everything(), horizon=H) for _ in range(2))
    first = agent.select_action([-0.2, 0.9])
    agent.save(tmp_path / "agent")
    with compilations() as seen:
        agent.select_action([-0.1, 0.9], {"constants": FORECAST})
        agent.save(tmp_path / "agent")
        twin.load(tmp_path / "agent")
        assert (drive(agent, [-0.1, 0.5], 5)[1] == drive(twin, [-0.1, 0.5], 5)[1]).all()
        agent.reset()
        assert agent.select_action([-0.2, 0.9]) == first and not seen


@pytest.mark.parametrize("make", [Agent, CautiousMpc])
def test_the_default_input_reference_follows_a_measured_load(make):
    problem = cart(dynamics=loaded, constants=[0.0], constraints=[], R=10.0)
    controller, x = make(problem), np.array([1.0, 0.0])
    for _ in range(10):
        x = loaded(x, controller.select_action(x, {"constants": [0.7]}), [0.7])
    np.testing.assert_allclose(x, [1, 0], atol=1e-3)


def doubtful():
    walls = [Constraint.linear([1, 0], upper=0.9)]
    return cart(
        dynamics=loaded, constants=[0.0], constants_cov=0.04, process_cov=0, constraints=walls
    )


def test_an_uncertain_constant_adds_up_as_white_noise_does_not():
    plan, times = Planner(doubtful(), H).solve([0.0, 0.0]), DT * np.arange(H + 1)
    np.testing.assert_allclose(np.sqrt(plan.cov[:, 0, 0]), 0.2 * times**2 / 2, atol=1e-6)


def test_no_feedback_sees_an_uncertain_constant():
    agent = Agent(doubtful().replace(input_bounds=([-99], [99])), estimator="none")
    agent.select_action([0.5, 0.0])
    effect = np.zeros(2)
    for k, K in enumerate(agent.report.parameters[10:].reshape(10, 2), 1):
        effect = (A + B * K) @ effect - 0.2 * B[:, 0]
        np.testing.assert_allclose(agent.report.cov[k], np.outer(effect, effect), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("make", [Agent, lambda p: Agent(p, policy="linear"), CautiousMpc])
def test_the_promise_holds_for_a_constant_that_is_drawn_once(make):
    """Every draw within the promised quantile is safe at every step, and the wall is approached."""
    controller = make(doubtful())
    for load in 0.2 * np.array([-1.95, -1, 0, 2]):
        controller.reset()
        states, _ = drive(controller, [0, 0], 40, lambda x, u, load=load: loaded(x, u, [load]))
        assert 0.75 < states[:, 0].max() <= 0.9


def test_casadi_functions_take_the_time_and_the_constants_by_name():
    x, u, t, c = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t"), ca.SX.sym("c", 2)

    def function(inputs, value):
        return ca.Function("f", list(inputs.values()), [value], list(inputs), ["value"])

    problem = everything(
        dynamics=discretise(
            function({"x": x, "u": u, "constants": c}, ca.vertcat(x[1], u - c[0])), DT
        ),
        constraints=[
            Constraint(function({"x": x, "t": t}, 0.1 + 0.2 * t - x[0])),
            Constraint(function({"x": x, "constants": c}, c[1] - x[1])),
        ],
    )
    mpc = NominalMpc(problem, horizon=H, backoff=1e-6)
    mpc.select_action([-0.2, 0.3], {"constants": FORECAST})
    inputs = (
        np.diff(mpc.report.mean[:, 1]) / DT + FORECAST.take(range(H), axis=0, mode="clip")[:, 0]
    )
    np.testing.assert_allclose(inputs, optimum([-0.2, 0.3], 0, 0.5, FORECAST)[0], atol=0.02)


def test_a_captured_value_named_t_is_not_the_time(x64):
    (row,) = cart(constraints=[Constraint(lambda x, t=3.0: t - x[0])]).constraints
    assert row(jnp.ones(2), jnp.zeros(1), 7.0) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constants": None}, "'loaded' takes constants; give their values"),
        ({"constants": [[1, 2]]}, "constants: expected a vector"),
        ({"constants_cov": [1, 2, 3]}, "constants_cov: expected 1 or 2 values"),
        ({"constants": None, "constants_cov": 1}, "constants_cov: needs constants"),
        ({"input_change_bounds": ([0.1], [1])}, "input_change_bounds: .* 0 between them"),
        ({"input_change_bounds": 1}, "input_change_bounds: expected a pair"),
        ({"input_change_weight": -1}, "input_change_weight: expected a symmetric"),
        (
            {"input_reference": np.ones((4, 2))},
            r"input_reference: expected shape \(1,\) or \(steps, 1\)",
        ),
        ({"dynamics": discretise(lambda x, u: x, 0.2)}, "dt: is 0.1, but .* discretised for 0.2"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ConfigError, match=message):
        everything().replace(**changes)


@pytest.mark.parametrize("told", [[1.0], [np.nan, 1], np.zeros((0, 2)), "heavy"])
def test_wrong_constants_raise_and_change_nothing(told):
    agent, twin = (Agent(everything(), horizon=H) for _ in range(2))
    with pytest.raises(ValueError, match="constants: expected"):
        agent.select_action([0, 0], {"constants": told})
    assert agent.select_action([0, 0]) == twin.select_action([0, 0])
