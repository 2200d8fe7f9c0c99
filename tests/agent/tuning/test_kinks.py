import casadi as ca
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from exported import make
from foresee_agent import Agent, Constraint, Problem, discretise, from_casadi
from foresee_agent.problem.costs import is_kinked
from foresee_agent.problem.kinks import smoothed

H, STEPS = 12, 24
RNG = np.random.default_rng(0)
PRICE, LOAD = RNG.uniform(0.1, 0.5, H + STEPS), RNG.uniform(1, 5, H + STEPS)


def closed_loop(act, step, x):
    states, actions = [np.array(x, float)], []
    for k in range(STEPS):
        actions.append(act(states[-1], k))
        states.append(np.asarray(step(states[-1], actions[-1], k)))
    return np.array(states), np.array(actions)[:, 0]


def site(x, u, constants, xp=jnp):
    return xp.array([x[0] + u[0], xp.maximum(x[1], constants[1] + u[0])])


def peak_problem(unit=1.0, **changes):
    return Problem(
        site,
        dt=1,
        stage_cost=lambda x, u, constants: 0.05 * constants[0] * u[0],
        final_cost=lambda x: x[1],
        constants=[0.3, 2 * unit],
        initial_state=[4 * unit, 0],
        input_bounds=([-3 * unit], [3 * unit]),
        constraints=[Constraint.linear([1.0, 0], 0, 8 * unit)],
        **changes,
    )


def least_peak(x, k):
    u = cp.Variable(H, bounds=[-3, 3])
    peak, stored = cp.maximum(x[1], cp.max(LOAD[k : k + H] + u)), x[0] + cp.cumsum(u)
    cp.Problem(cp.Minimize(0.05 * PRICE[k : k + H] @ u + peak), [stored >= 0, stored <= 8]).solve()
    return u.value[:1]


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_charge_for_the_peak_is_that_of_the_linear_program(unit):
    agent, told = Agent(peak_problem(unit), horizon=H), np.c_[PRICE, unit * LOAD]

    def ours(x, k):
        return agent.select_action(unit * x, {"constants": told[k:]}) / unit

    def step(x, u, k):
        return site(x, u, [0, LOAD[k]], np)

    x, best = (closed_loop(act, step, [4, 0])[0] for act in (ours, least_peak))
    assert x[-1, 1] < 1.02 * best[-1, 1] and x[:, 0].min() >= 0 and x[:, 0].max() <= 8


def test_a_lossy_battery_rests_on_its_kink_as_in_the_linear_program():
    def stored(x, u, k=0, xp=jnp):
        return x + 0.7 * xp.maximum(u, 0) + xp.minimum(u, 0) / 0.7

    def program(x, k):
        bought, sold = cp.Variable((2, H), bounds=[0, 3])
        level = x[0] + cp.cumsum(0.7 * bought - sold / 0.7)
        cp.Problem(
            cp.Minimize(PRICE[k : k + H] @ (bought - sold)), [level >= 0, level <= 8]
        ).solve()
        return (bought - sold).value[:1]

    problem = Problem(
        stored,
        dt=1,
        stage_cost=lambda x, u, constants: constants[0] * u[0],
        constants=[0.3],
        initial_state=[2],
        input_bounds=([-3], [3]),
        constraints=[Constraint.linear([1.0], 0, 8)],
    )
    agent = Agent(problem, horizon=H)

    def ours(x, k):
        return agent.select_action(x, {"constants": PRICE[k:, None]})

    def step(x, u, k):
        return stored(x, u, k, np)

    (x, u), (_, best) = (closed_loop(act, step, [2]) for act in (ours, program))
    assert PRICE[:STEPS] @ u < 0.98 * PRICE[:STEPS] @ best < 0 and x.min() >= 0


def in_casadi():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    return from_casadi(ca.Function("f", [x, u], [ca.fmax(x, 2 * u)]))


@pytest.mark.parametrize(
    "maximum",
    [
        lambda x, u: jnp.maximum(x, 2 * u),
        lambda x, u: -jnp.minimum(-x, -2 * u),
        lambda x, u: (x + 2 * u + jnp.abs(x - 2 * u)) / 2,
        lambda x, u: jnp.clip(x, 2 * u, np.inf),
        lambda x, u: jax.lax.scan(lambda a, b: (jnp.maximum(a, b), None), x, 2 * u[None])[0],
        in_casadi(),
    ],
)
def test_each_form_of_a_kink_is_smoothed_alike_and_is_exact_at_no_width(maximum, x64):
    x, u = jnp.array([0.3]), jnp.array([0.1])
    widths = jnp.array([0.3]), jnp.array([0.2])  # so that x - 2 u moves by 0.5
    assert smoothed(maximum, (x, u), widths) == pytest.approx((0.5 + np.hypot(0.1, 0.5)) / 2)
    assert smoothed(maximum, (x, u), [0 * x, 0 * u]) == pytest.approx(0.3)
    slope = jax.jacfwd(lambda x: smoothed(maximum, (x, u), [0 * x, 0 * u]))(x)
    assert slope == pytest.approx(1.0)


def test_only_an_economic_problem_with_a_kink_is_smoothed():
    given = {"dt": 1, "reference": [0], "input_bounds": ([-1], [1])}
    rectified, cost = discretise(lambda x, u: jnp.abs(u), 1, 3), {"stage_cost": lambda x, u: x[0]}
    assert is_kinked(Problem(rectified, **given, **cost))
    assert not is_kinked(Problem(rectified, **given))
    smooth = [
        lambda x, u: x + jax.nn.softplus(u),
        lambda x, u, t: x + u * jnp.maximum(t, 1.0),
        discretise(lambda x, u: u - x**3, 1, method="implicit"),
    ]
    for dynamics in smooth:
        assert not is_kinked(Problem(dynamics, **given, **cost, domain=([-1], [1])))


@pytest.mark.slow
def test_it_keeps_its_risk_under_noise_and_is_exported(tmp_path):
    agent = Agent(peak_problem(process_cov=[0.05**2, 0]), horizon=H)
    rng, told, runs = np.random.default_rng(1), np.c_[PRICE, LOAD], []

    def step(x, u, k):
        return site(x, u, [0, LOAD[k]], np) + rng.normal(0, [0.05, 0])

    for _ in range(20):
        agent.reset()
        runs.append(
            closed_loop(lambda x, k: agent.select_action(x, {"constants": told[k:]}), step, [4, 0])[
                0
            ]
        )
    best = closed_loop(least_peak, lambda x, u, k: site(x, u, [0, LOAD[k]], np), [4, 0])[0]
    runs = np.array(runs)
    assert np.mean(runs[:, :, 0] < 0) <= 0.025 and runs[:, -1, 1].mean() < 1.1 * best[-1, 1]
    agent.export(tmp_path)
    done = make(tmp_path, "check", "CFLAGS=-O0")
    assert done.returncode == 0, done.stdout + done.stderr
