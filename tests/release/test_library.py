"""Every name, argument and field that release 0.1 offers to Python code."""

import casadi as ca
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import foresee_agent
import foresee_envs
from foresee_agent import (
    Agent,
    CbfClfQp,
    ConfigError,
    Constraint,
    Context,
    FormatError,
    GaussianProcess,
    Moments,
    Parameters,
    Plan,
    Planner,
    Points,
    Prediction,
    Problem,
    Report,
    Status,
    Transitions,
    collect,
    from_casadi,
    predict,
)
from released import PD, A, B, cart, make_policy, prior, transitions


def pair_rule(moments: Moments) -> Points:
    """The cubature rule, as a user would write it."""
    n = len(moments.mean)
    spread = n**0.5 * jnp.linalg.cholesky(moments.cov + 1e-14 * np.eye(n)).T
    return Points(x=moments.mean + jnp.vstack([spread, -spread]), weights=jnp.full(2 * n, 0.5 / n))


class Cart(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gym.spaces.Box(-2.0, 2.0, (1,))

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(2)
        return self.x, {}

    def step(self, action):
        self.x = A @ self.x + 0.7 * B @ action
        return self.x, 0.0, False, False, {}


def test_the_names():
    assert set(foresee_agent.__all__) >= {
        "Agent", "CbfClfQp", "ConfigError", "Constraint", "Context", "FormatError",
        "GaussianProcess", "Moments", "Parameters", "Plan", "Planner", "Points", "Prediction",
        "Problem", "Report", "Status", "Transitions", "collect", "from_casadi", "predict",
    }  # fmt: skip
    assert set(foresee_envs.__all__) >= {
        "Benchmark2D", "LeaderFollower", "PlanarQuadrotor", "Unicycle",
    }  # fmt: skip
    for word in ("feasible", "infeasible", "solver_failed", "model_failed"):
        assert Status[word.upper()] == word == str(Status(word))
    assert Context._fields[:3] == ("reference", "time", "step")
    assert Moments._fields == ("mean", "cov", "third", "fourth")


def test_a_problem_takes_every_argument():
    problem = Problem(
        dynamics=lambda x, u, t: (prior(x, u) + t, 1e-4 * jnp.eye(2)),
        dt=0.1,
        reference=[[0.0, 0.0], [1.0, 0.0]],
        input_bounds=([-2.0], [np.inf]),
        Q=np.eye(2),
        R=0.1,
        constraints=[
            Constraint(function=lambda x: 1.5 - x[1]),
            Constraint(lambda u: u, lower=-1.0, upper=1.0, on="input"),
            Constraint.linear(A=[[1, 0, 1]], lower=-3, upper=3, on="input_and_state"),
            Constraint.quadratic(P=np.eye(2), lower=0, upper=9, on="state"),
        ],
        input_reference=0.0,
        residual=lambda x: x[:1],
        state_bounds=([-5, -5], [5, 5]),
        angles=[0],
        observation_cov=1e-6,
        input_cov=0.01,
        process_cov=[1e-5, 1e-4],
        policies={"default": "linear", "mine": make_policy},
    )
    moved = problem.replace(reference=[2.0, 0.0])
    assert (moved.n, moved.m, moved.dt, len(moved.constraints)) == (2, 1, 0.1, 4)
    assert moved.reference.tolist() == [[2, 0]] and len(problem.reference) == 2
    assert Agent(moved, policy="mine").problem is moved


def test_casadi_dynamics():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    function = ca.Function("cart", [x, u], [A @ x + B @ u])
    np.testing.assert_allclose(from_casadi(function=function)(np.ones(2), np.ones(1)), [1.105, 1.1])
    assert Problem(function, dt=0.1, reference=[1, 0], input_bounds=([-1], [1])).n == 2


def test_an_agents_life(tmp_path):
    agent = Agent(problem=cart(), policy="linear", model=None, sigma_points="ut", seed=1)
    agent.learn(source=transitions())
    agent.reset()
    assert agent.report is None and isinstance(agent.gp, GaussianProcess)
    action = agent.select_action(obs=[0.0, 0.0], info={"current_step": 0})
    status, iterations, parameters, margins, mean, cov, cost, policy_margin = report = agent.report
    assert isinstance(report, Report) and report._fields == (
        "status", "iterations", "parameters", "margins", "mean", "cov", "cost", "policy_margin",
    )  # fmt: skip
    assert 0 < action[0] <= 2 and status == "feasible" and iterations > 0 and cost > 0
    assert len(parameters) == len(agent.parameter_names) and policy_margin == np.inf
    assert (len(margins), mean.shape, cov.shape) == (11, (11, 2), (11, 2, 2)) and margins.min() >= 0

    agent.save(path=tmp_path / "agent.npz")
    twin = Agent(cart())
    twin.load(path=tmp_path / "agent.npz")
    assert twin.select_action([0.01, 0.1]) == agent.select_action([0.01, 0.1])
    agent.select_action([1.5, 0.0])
    assert agent.report.status == "infeasible"
    agent.problem = agent.problem.replace(reference=[-1.0, 0.0])
    agent.reset()
    assert agent.select_action([0.0, 0.0])[0] < 0

    with pytest.raises(ValueError, match="observation"):
        agent.select_action([np.nan, 0.0])
    with pytest.raises(ConfigError, match="horizn"):
        Agent(cart(), horizn=3)
    with pytest.raises(FormatError):
        twin.load(tmp_path / "missing.npz")


def test_a_users_policy_model_and_rule():
    def model(x, u):
        return jnp.where(x[0] > 5, jnp.nan, prior(x, u)), 1e-4 * jnp.diag(1 + x**2)

    agent = Agent(cart(), policy=PD, model=model, sigma_points=pair_rule, update="none")
    assert agent.select_action([0.5, 0.0]) == pytest.approx(1.5)
    assert tuple(agent.parameter_names) == ("kp", "kd")
    assert abs(agent.select_action([9.0, 0.0])[0]) <= 2 and agent.report.status == "model_failed"
    named = Parameters(initial=[1.0], scale=2.0, lower=0.1, upper=9.0, names=["k"], log=True)
    assert named.initial.tolist() == [1.0]


def test_a_factory_gets_the_trim_and_a_stabilising_gain():
    seen = []

    def factory(problem, regulator, **policy_config):
        seen.append((regulator.at.input, regulator.gain(regulator.nominal), policy_config))
        return PD

    Agent(cart(policies={"mine": factory}), policy="mine", policy_config={"firmness": 2})
    trim, gain, options = seen[0]
    assert trim == pytest.approx([0], abs=1e-6) and options == {"firmness": 2}
    assert np.abs(np.linalg.eigvals(A - B @ gain)).max() < 1


def test_learning(tmp_path):
    rows = collect(env=Cart(), problem=cart(), samples=30, seed=0)
    data = Transitions(
        state=rows.state, action=rows.action, next_state=rows.next_state, time=rows.time
    )
    settings = {"kernel": "matern", "inducing_points": 0, "inputs": [1, 2], "outputs": [0, 1]}
    GaussianProcess.fit(problem=cart(), data=data, **settings, trend=True).save(tmp_path / "gp")
    gp = GaussianProcess.load(path=tmp_path / "gp")
    mean = gp.model(problem=cart())(jnp.zeros(2), jnp.ones(1))[0]
    np.testing.assert_allclose(mean, 0.7 * B[:, 0], atol=1e-3)
    assert len(data) == 30 and Agent(cart(), model=gp).gp is gp
    agent = Agent(cart(), train_samples=30)
    agent.learn(Cart())
    assert agent.gp is not None


def drift(x):
    return 0.5 * x + 1, 0.01 * jnp.eye(1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ut", {"k": 1.0, "angles": [0]}),
        ("genut", {}),
        ("mixture", {"points": 4}),
        ("expansion", {"rule": "ut"}),
        (
            "monte_carlo",
            {
                "points": 2000,
                "seed": 1,
                "sampler": lambda key, x: drift(x)[0] + 0.1 * jax.random.normal(key, (1,)),
            },
        ),
        ("gaussian_linearised", {}),
        ("gaussian_mean_only", {}),
        (pair_rule, {}),
    ],
)
def test_prediction(method, options):
    result = predict(
        step=drift, mean=[0.0], cov=0.0, horizon=1, method=method, keep_points=True, **options
    )
    assert isinstance(result, Prediction)
    assert result._fields == ("mean", "cov", "third", "fourth", "points")
    assert result.mean[1] == pytest.approx(1, abs=0.01)
    assert result.cov[1] == pytest.approx(0.01, rel=0.1)


def test_planning():
    planner = Planner(
        problem=cart(), horizon=3, policy=None, model=None, sigma_points="ut", risk=0.05,
        chance="gaussian", iterations=50,
    )  # fmt: skip
    plan = planner.solve(state=[0.0, 0.0], guess=np.zeros((3, 1)), step=0)
    assert isinstance(plan, Plan) and plan._fields == (
        "status", "solver_status", "iterations", "cost", "inputs", "parameters", "margins", "mean",
        "cov",
    )  # fmt: skip
    assert plan.status == "feasible" and plan.inputs.shape == (3, 1) and plan.inputs[0, 0] > 1


def test_a_cbf_qp():
    safe = CbfClfQp(
        dynamics=lambda x, u: u,
        states=1,
        barriers=[lambda x: 1.0 - x[0]],
        nominal=lambda x, context: jnp.array([5.0]),
        input_bounds=([-8.0], [8.0]),
        lyapunov=lambda x: (x[0] - 2.0) ** 2,
        relative_degree=1,
        rates=[0.1, 3.0],
        max_rate=10.0,
        slack_weight=100.0,
        tolerance=0.01,
    )
    result = safe.solve(theta=safe.parameters.initial, x=[0.5], context=None)
    assert result.action == pytest.approx([1.5], abs=1e-4)  # the rate times the barrier
    assert result.feasible and np.abs(result.slack).max() < 1e-4


@pytest.mark.parametrize("name", ["PlanarQuadrotor", "Unicycle", "LeaderFollower", "Benchmark2D"])
def test_the_envs(name):
    env = gym.make(f"Foresee/{name}-v0", ctrl_freq=20, episode_len_sec=0.05, seed=1)
    assert isinstance(env.unwrapped, getattr(foresee_envs, name))
    problem, obs = env.unwrapped.problem(), env.reset()[0]
    assert (problem.dt, problem.n) == (0.05, len(obs))
    assert env.step(np.mean(problem.input_bounds, axis=0))[3]
    env.close()
