import functools

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from foresee_agent import Agent, Constraint, Parameters, Status
from foresee_agent.api import stored
from foresee_agent.backends.precision import float64
from foresee_agent.problem.stage import Stage
from foresee_agent.tuning import chance
from foresee_agent.tuning.parametric import dense_qp
from foresee_agent.tuning.parametric.dense_qp import Elastic, Subproblem
from foresee_agent.tuning.parametric.objective import Objective
from foresee_agent.tuning.parametric.outcome import Cones
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.tuner import Present
from foresee_bench.baselines import subproblem
from support import NOISE, A, B, Gains, cart, drive, slopes

SEEDS = st.integers(0, 10_000)


def random_qp(rng, rows=8):
    root = rng.normal(size=(4, 4))
    need = rng.normal(size=rows) - rng.uniform(0, 2)
    return Subproblem(
        root @ root.T + 0.1 * np.eye(4),
        rng.normal(size=4),
        rng.normal(size=(rows, 4)),
        need,
        -np.ones(4),
        np.ones(4),
    )


def by_cvxpy(qp, margins, elastic=None):
    d, s = cp.Variable(4), cp.Variable(3, nonneg=True)
    cost, slack = cp.quad_form(d, qp.hessian) / 2 + qp.gradient @ d, 0
    if elastic is not None:
        cost, slack = cost + elastic.weight @ (s + s**2 / 2), s[elastic.group]
    cp.Problem(cp.Minimize(cost), [margins(d) + slack >= 0, d >= qp.lower, d <= qp.upper]).solve(
        cp.CLARABEL
    )
    return d.value


_solve = jax.jit(dense_qp.solve)


def solve(qp, rng):
    elastic = Elastic(rng.integers(3, size=len(qp.need)), np.array([1.0, 30, 1e3]))
    with float64():
        return *map(np.array, _solve(qp, elastic)), elastic


@hypothesis.settings(max_examples=60)
@given(SEEDS, st.sampled_from(["plain", "a fixed variable", "equal rows"]))
def test_the_subproblem_agrees_with_cvxpy_and_gives_way_only_if_it_must(seed, kind):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng)
    if kind == "a fixed variable":
        qp.lower[0] = qp.upper[0] = 0.0
    if kind == "equal rows":
        qp.jacobian[4:], qp.need[4:] = qp.jacobian[:4], qp.need[:4]
    found, solved, soft, elastic = solve(qp, rng)
    hard, yielding = (by_cvxpy(qp, lambda d: qp.jacobian @ d - qp.need, e) for e in (None, elastic))
    assert solved and soft == (hard is None)
    np.testing.assert_allclose(found, yielding if soft else hard, atol=1e-3)
    by_daqp = subproblem.solve(subproblem.Subproblem(*qp[:6]), elastic if soft else None)
    np.testing.assert_allclose(found, by_daqp, atol=1e-6)


@pytest.mark.parametrize("part", ["hessian", "gradient", "need"])
def test_a_subproblem_that_is_not_finite_has_no_answer(part):
    rng = np.random.default_rng(0)
    qp = random_qp(rng)
    getattr(qp, part)[0] = np.nan
    assert not solve(qp, rng)[1]


@given(SEEDS)
def test_the_conic_subproblem_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    qp, spread, by_d = random_qp(rng, 3), rng.normal(size=(3, 2)), rng.normal(size=(3, 2, 4))
    length = np.linalg.norm(spread, axis=1)
    cones = Cones(length + 0.2, qp.jacobian, spread, by_d)
    tangent = qp.jacobian - np.einsum("rn,rnp->rp", spread / length[:, None], by_d)

    def margins(d):
        return (
            cones.centre
            + qp.jacobian @ d
            - cp.hstack([cp.norm(spread[r] + by_d[r] @ d) for r in range(3)])
        )

    found = solve(qp._replace(jacobian=tangent, need=np.full(3, -0.2), cones=cones), rng)[0]
    np.testing.assert_allclose(found, by_cvxpy(qp, margins), atol=3e-3)


def test_each_chance_form_has_its_multiplier():
    found = [
        chance.beta(form, 0.025)
        for form in ("gaussian", "conic", "distribution_free", "expectation")
    ]
    np.testing.assert_allclose(found, [1.95996, 2.71620, 6.24500, 0], atol=1e-5)


GAINS = Gains([2.0, 2.0])


@functools.cache
def agent_with(**settings):
    return Agent(cart(observation_cov=[1e-4, 1e-4]), policy="linear", estimator="none", **settings)


def programs_of(agent):
    return Programs(agent._setup.tuner.system.loop, "auto")


PRESENT = Present(
    np.array([0.6, 0.8]), np.array([0.1]), 3, 1, Stage.ahead(3, 0.1, np.zeros((11, 0)))
)


@pytest.mark.parametrize("form", ["gaussian", "conic", "distribution_free", "expectation"])
def test_margins_and_cost_match_the_closed_form(form):
    agent = Agent(
        cart(input_bounds=([-50], [50])),
        policy=GAINS,
        update="none",
        chance=form,
        risk=0.1,
        terminal_cost=False,
        smoothness=0,
    )
    agent.select_action([0.5, 0.2])
    K, error, cov, cost = np.array([[2.0, 2.0]]), np.array([-0.5, 0.2]), np.zeros((2, 2)), 0.0
    for k in range(1, 11):
        cost += 0.05 * (K @ (np.outer(error, error) + cov) @ K.T).item()
        error, cov = (A - B @ K) @ error, (A - B @ K) @ cov @ (A - B @ K).T + NOISE
        cost += np.array([5, 0.05]) @ (error**2 + np.diag(cov))
        margin = 0.02 - error[0] - chance.beta(form, 0.1) * cov[0, 0] ** 0.5
        assert agent.report.margins[k, 0] == pytest.approx(margin, abs=1e-8)
    assert agent.report.cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("settings", [{}, {"derivatives": "exact"}, {"chance": "conic"}])
def test_slopes_match_finite_differences(settings):
    programs = programs_of(agent_with(**settings))
    z = np.random.default_rng(0).uniform(-0.2, 0.2, programs.size)
    at = programs.evaluate(z, PRESENT)
    found = programs.differentiate(at, PRESENT)
    wanted = slopes(lambda z: np.r_[(o := programs.evaluate(z, PRESENT)).cost, o.margins], z, 1e-5)
    np.testing.assert_allclose(np.vstack([found.gradient(at), found.jacobian]), wanted, atol=1e-5)


def test_linearised_slopes_are_near_the_exact_ones_on_a_nonlinear_system():
    def pendulum(x, u):
        return A @ x + B @ (u - 3 * jnp.sin(x[:1])), NOISE * (1 + 0.1 * x[1] ** 2)

    found = []
    for derivatives in ("linearised", "exact"):
        programs = programs_of(
            Agent(cart(dynamics=pendulum), policy="linear", derivatives=derivatives)
        )
        at = programs.evaluate(np.zeros(programs.size), PRESENT)
        both = programs.differentiate(at, PRESENT)
        found.append((both.gradient(at), both.jacobian))
    for cheap, exact in zip(*found, strict=True):
        assert np.linalg.norm(cheap - exact) < 0.02 * np.linalg.norm(exact)


@given(SEEDS)
def test_an_accepted_step_lowers_the_true_merit(seed):
    rng, agent = np.random.default_rng(seed), agent_with(iterations=1)
    tuner, programs = agent._setup.tuner.system, programs_of(agent)
    present = PRESENT._replace(state=rng.uniform([-1, -1.5], [1.3, 1.5]))
    z = rng.uniform(-0.3, 0.3, programs.size)
    arrays = {"z": z, "last_action": present.last_action}
    agent._episode = stored.restored(agent._setup, arrays, present.step, 6, "")
    at = programs.evaluate(tuner.shift @ z, present)
    agent.select_action(present.state)
    best = programs.evaluate(agent._episode.state.warm_start.z, present)
    with float64():
        objective = Objective.near(tuner, at, programs.differentiate(at, present))
        before, after = (float(objective.merit(outcome)) for outcome in (at, best))
    step = np.abs(best.z - at.z).max()
    assert best.cost == pytest.approx(agent.report.cost, rel=1e-9) and step <= 1 + 1e-12
    assert after < before or (step < 1e-12 and at.feasible)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"policy": "linear"},
        {"policy": "linear", "chance": "conic"},
        {"chance": "conic"},
        {"chance": "distribution_free"},
        {"sigma_points": "genut"},
        {"update": "paper", "trust_radius": 0.02, "iterations": 5, "first_iterations": 100},
        {
            "update": "paper",
            "trust_radius": 0.02,
            "iterations": 5,
            "first_iterations": 100,
            "chance": "conic",
        },
    ],
)
def test_it_stops_short_of_a_wall_that_the_untuned_policy_hits(settings):
    untuned, _ = drive(Agent(cart(), update="none"), [0, 1.5], 30)
    agent = Agent(cart(), **settings)
    states, actions = drive(agent, [0, 1.5], 30)
    assert states[:, 0].max() <= 1.02 < untuned[:, 0].max()
    assert (
        states[-1, 0] > 0.9
        and np.abs(actions).max() <= 2
        and agent.report.status == Status.FEASIBLE
    )


def test_the_realised_risk_is_at_most_the_promised_one():
    rng, agent, beyond = np.random.default_rng(0), Agent(cart(reference=[1.1, 0]), risk=0.1), []
    for _ in range(40):
        agent.reset()
        states, _ = drive(
            agent,
            [0.95, 0],
            25,
            lambda x, u: A @ x + B @ u + rng.multivariate_normal([0, 0], NOISE),
        )
        beyond.append(states[10:, 0] > 1.02)
        assert states[10:, 0].mean() > 0.99  # it does press on the wall
    assert np.sum(beyond) <= stats.binom.ppf(0.99, np.size(beyond), 0.1)


def test_it_leaves_saturation():
    class Offset:
        parameters = Parameters([6.0], scale=4.0)

        def __call__(self, theta, x, context):
            return theta

    agent = Agent(cart(constraints=[]), policy=Offset())
    assert agent.select_action([1.5, 0])[0] < 0


def test_input_and_mixed_constraints_hold():
    limits = [
        Constraint.quadratic([[1.0]], upper=1.0, on="input"),
        Constraint.linear([0, 1, 0.5], upper=0.8, on="input_and_state"),
    ]
    states, actions = drive(Agent(cart(constraints=limits)), [0, 0], 25)
    assert np.abs(actions).max() <= 1 and 0.7 < (states[:-1, 1] + 0.5 * actions[:, 0]).max() <= 0.8
