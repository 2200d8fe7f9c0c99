"""Every pair of settings and Problem terms, in one episode or another, on a plant that has a load, a
wrong gain and sensor noise.

To cover a new one, add it to a table. Each entry lists its values, as keyword arguments.
"""

import inspect
import itertools
import random

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, Constraint, Problem, SafetyFilter, discretise
from foresee_agent.config.settings import AgentSettings, FilterSettings, GPSettings
from support import Gains, cart_step

WALL, MOST, STEPS, SAVED = 0.8, 2.0, 45, 12
GAIN, LOAD, SENSOR = 0.85, -0.15, 1e-3
CART = {
    "dynamics": cart_step, "dt": 0.1, "reference": [1.0, 0.0], "input_bounds": ([-MOST], [MOST]),
    "Q": [10.0, 1.0], "R": 0.1, "constraints": [Constraint.linear([1.0, 0.0], upper=WALL)],
}  # fmt: skip
PLAIN_GP = {"noise": "constant", "trend": False, "safeguards": False}
X, U = ca.SX.sym("x", 2), ca.SX.sym("u")


def either(**values):
    """For each key, an entry with its default and its other values."""
    return {key: [{}, *({key: value} for value in others)] for key, others in values.items()}


def wall(x, t, constants=(WALL,)):
    return constants[0] + 0 * t - x[0]


SOFT = [*CART["constraints"], Constraint.linear([0.0, 1.0], upper=0.5, penalty=0.3)]
TERMS = either(
    dynamics=[
        ca.Function("cart", [X, U], [cart_step(X, U)]),
        discretise(lambda x, u, t: jnp.array([x[1], u[0]]), 0.1, 2, "implicit"),
    ],
    reference=[np.c_[np.linspace(0.5, 1, 8), np.zeros(8)]],
    constraints=[
        [Constraint(wall, name="wall")],
        [
            Constraint.linear([1.0, 0.0], upper=WALL, during=(0.2, None), risk=0.01),
            Constraint.linear([0.0, 1.0], -1.0, 1.0, at_end=True),
            Constraint(lambda x, u: 3 - x[1] * u),
        ],
        SOFT,
    ],
    input_reference=[0.0],
    residual=[lambda x: 0.3 * jnp.sin(x[1:]), lambda x, u: 0.1 * x[1] * u],
    state_bounds=[([-3, -3], [3, 3])],
    angles=[[0]],
    observation_cov=[1e-6],
    input_cov=[1e-3],
    process_cov=[[1e-6, 1e-5]],
    policies=[{"parametric": "linear"}],
    input_change_bounds=[([-1.5], [1.5])],
    input_change_weight=[0.1],
    measurement=[lambda x: 2 * x[::-1]],
    initial_state=[[0.0, 0.0]],
    initial_cov=[0.5],
    delay=[1],
    domain=[([-2, -np.inf], [np.inf, 5])],
    stage_cost=[lambda x, u: -0.1 * x[0] - 5],
    final_cost=[lambda x, t: jnp.cosh(x[1])],
) | {"constants": [{}, {"constants": [WALL]}, {"constants": [WALL], "constants_cov": 1e-6}]}

SHARED = (
    either(
        horizon=[12],
        risk=[0.1],
        chance=["conic", "expectation"],  # "distribution_free" is the default with a wider margin
        backoff=[0.02],
        online_learning=[True],
        sigma_points=["genut"],
        iterations=[6],
        first_iterations=[30],
        tolerance=[1e-4],
        backend=["jax"],
        model=[lambda x, u: (cart_step(x, u), 1e-6 * jnp.eye(2))],
        observe=[lambda obs: obs[:2]],
        seed=[3],
        estimator=["none"],
        adaptation=["none"],
    )
    | {
        "episode_risk": [{}, {"episode_risk": 0.1, "episode_steps": 30}],
        "gp": [  # a row with this key learns from a log
            {},
            {"gp": {"inducing_points": 8, "inputs": [1, 2], "memory": 1}, "train_samples": 40},
            {"gp": PLAIN_GP | {"kernel": "matern", "inducing_points": 0, "outputs": [1]}},
        ],
    }
)
AGENT = either(
    knots=[3],
    terminal_cost=[False],
    derivatives=["exact"],
    tune_every=[2, "auto"],
    stride=[2],
    relinearise_every=[1],
    deadline=[600.0],
    trust_radius=[0.5],
    pull=[0.1],
    smoothness=[0.1],
) | {
    # The paper's rule takes every step in full, so it needs the short ones of `foresee_paper`.
    "update": [{}, {"update": "paper", "trust_radius": 0.05}, {"update": "none"}],
    "policy": [
        {"policy": "planned"},
        {"policy": "planned", "policy_config": {"tuned_gains": False}},
        {"policy": "linear"},
        {"policy": Gains([2.0, 2.5])},
    ],
}
# Some of these problems are refused a longer stride.
FILTER = either(braking_steps=[15], correction_scale=[[2.0]], deadline=[600.0], stride=[1])
TABLES = {Agent: TERMS | SHARED | AGENT, SafetyFilter: TERMS | SHARED | FILTER}


def refused(given):
    """The error's words, for a documented conflict."""
    if given.get("policy") == "planned" and given.keys() & {"knots", "update"}:
        return "needs a policy with parameters"
    parametric = given.get("policy", "planned") != "planned" or given.keys() & {"knots", "update"}
    if given.get("constraints") is SOFT and parametric:
        return "no soft constraint"
    if parametric and (given.get("tune_every") == "auto" or "stride" in given):
        return "needs the 'planned' policy"
    if "episode_risk" in given and given.get("chance") == "expectation":
        return "no episode_risk"
    return "estimator" if given.keys() >= {"estimator", "measurement"} else None


def merged(table, row):
    return {key: value for name, k in row for key, value in table[name][k].items()}


def pairs_of(table):
    values = [(name, k) for name in sorted(table) for k in range(len(table[name]))]
    return [(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0]]


def covering(table):
    """Rows of (entry, value's number), chosen greedily until they hold every pair that is allowed."""
    rng, rows = random.Random(0), []
    missing = {pair for pair in pairs_of(table) if not refused(merged(table, pair))}

    def candidate(first):
        row, names = list(first), [name for name in table if name not in dict(first)]
        for name in rng.sample(names, len(names)):
            values = [(name, k) for k in rng.sample(range(len(table[name])), len(table[name]))]
            allowed = [v for v in values if not refused(merged(table, [*row, v]))]
            row.append(
                max(allowed, key=lambda v: sum((min(v, w), max(v, w)) in missing for w in row))
            )
        return sorted(row)

    while missing:
        tried = map(candidate, rng.choices(sorted(missing), k=8))
        rows.append(max(tried, key=lambda row: len(missing & {*itertools.combinations(row, 2)})))
        missing -= {*itertools.combinations(rows[-1], 2)}
    return rows


ROWS = [
    pytest.param(kind, row, id=f"{kind.__name__}-{k}")
    for kind, table in TABLES.items()
    for k, row in enumerate(covering(table))
]


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return {p.name for p in found if p.kind != p.VAR_KEYWORD and p.name[0] != "_"} - {"self"}


def built(kind, given):
    terms = {key: given[key] for key in given.keys() & arguments(Problem.__init__)}
    return kind(Problem(**CART | terms), **{key: given[key] for key in given.keys() - terms.keys()})


@pytest.mark.parametrize(
    ("kind", "settings"), [(Agent, AgentSettings), (SafetyFilter, FilterSettings)]
)
def test_the_tables_have_every_setting_and_term(kind, settings):
    values = [value for entry in TABLES[kind].values() for value in entry]
    wanted = arguments(Problem.__init__) | arguments(kind.__init__) | {*settings.model_fields}
    assert wanted - {"problem", *CART} - {key for value in values for key in value} == set()
    assert {*GPSettings.model_fields} == {key for value in values for key in value.get("gp", ())}


def test_the_pairs_that_are_left_out_are_refused():
    table = TABLES[Agent]
    for given in filter(refused, (merged(table, pair) for pair in pairs_of(table))):
        with pytest.raises(ConfigError, match=refused(given)):
            built(Agent, given)


class Plant:
    def __init__(self, given):
        self.x, self._waiting = np.zeros(2), [np.zeros(1)] * given.get("delay", 0)
        self._read = given.get("measurement", lambda x: x)
        self._rng = np.random.default_rng(1)

    def seen(self):
        return self._read(self.x + self._rng.normal(0, SENSOR, 2))

    def step(self, u, noise=0.0):
        self._waiting.append(u)
        self.x = cart_step(self.x, GAIN * self._waiting.pop(0) + LOAD) + noise
        return self.seen()


def act(controller, x):
    if isinstance(controller, Agent):
        return controller.select_action(x)
    return controller.certify_action(x, [1.0])[0]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "row"), ROWS)
def test_a_cart_nears_its_wall_and_a_loaded_twin_goes_on_alike(kind, row, tmp_path):
    given = merged(TABLES[kind], row)
    print(row)
    controller, twin = built(kind, given), built(kind, given)
    if "gp" in given:
        rng = np.random.default_rng(0)
        plant, actions = Plant(given), rng.uniform(-2, 2, (60, 1))
        seen = np.array([plant.seen(), *(plant.step(u, rng.normal(0, 1e-3, 2)) for u in actions)])
        controller.learn((seen[:-1], actions, seen[1:]))
    plant, actions, positions, statuses = Plant(given), [], [], []
    for k in range(STEPS):
        if k == SAVED:
            controller.save(tmp_path / "saved")
            twin.load(tmp_path / "saved")
        seen = np.r_[plant.seen(), [7.0] * ("observe" in given)]
        actions.append(act(controller, seen))
        if SAVED <= k < SAVED + 5:
            np.testing.assert_allclose(act(twin, seen), actions[-1], atol=1e-6)
        statuses.append(controller.report.status)
        assert statuses[-1] not in ("model_failed", "solver_failed")
        if k % 3 and controller._setup.controller.follows:
            for each in (controller, twin):
                each.prepare()
        plant.step(actions[-1])
        positions.append(plant.x[0])
    assert np.abs(actions).max() <= MOST and positions[-1] > WALL / 2
    if "input_change_bounds" in given:
        assert np.abs(np.diff(actions, axis=0)).max() <= 1.5 + 1e-9
    # Without tuning nothing keeps a constraint, and nor can two gains that aim beyond it.
    if given.get("update") != "none" and ("knots" in given or not callable(given.get("policy"))):
        # Without an estimator a filter never finds the weak gain, and brakes too late. It must say so.
        blind = kind is SafetyFilter and "estimator" in given and "infeasible" in statuses
        assert max(positions) <= WALL + (0.02 if blind else 0.01)


def cost(agent, given, seed):
    """Of a shuttle between two goals, in its last two legs."""
    plant, rng, total = Plant(given), np.random.default_rng(seed), 0.0
    agent.reset()
    for k in range(240):
        goal = np.array([0.7 * (k // 60 % 2), 0.0])
        u = agent.select_action(plant.seen(), {"reference": goal})
        plant.step(u, rng.normal(0, [1e-4, 2e-3]))
        total += (k >= 120) * (
            CART["Q"] @ (plant.x - goal) ** 2 + CART["R"] * (u[0] + LOAD / GAIN) ** 2
        )
    return total


NOISY = {"observation_cov": SENSOR**2, "process_cov": [1e-8, 4e-6]}
PARTIAL = NOISY | {"measurement": lambda x: x[:1], "initial_state": [0, 0], "initial_cov": 1e-4}
LOADED = {"dynamics": lambda x, u, constants: cart_step(x, u + constants), "constants": [0.0]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
@pytest.mark.parametrize("sensors", [{}, NOISY, PARTIAL], ids=["undeclared", "noisy", "partial"])
def test_no_feature_does_worse_than_leaving_it_off(sensors):
    def mean_cost(given, learns=False):
        agent = built(Agent, sensors | given)
        if learns:
            plant, actions = Plant(sensors), np.random.default_rng(0).uniform(-2, 2, (200, 1))
            agent.learn([(np.array([plant.seen(), *map(plant.step, actions)]), actions)])
        return np.mean([cost(agent, sensors, seed) for seed in range(3)])

    off, default = mean_cost({"adaptation": "none"}), mean_cost({})
    assert default < off
    for feature in ({"online_learning": True}, LOADED | {"constants_cov": 0.1}):
        assert mean_cost(feature) < 1.02 * default, feature
    assert mean_cost({}, learns=True) < 1.02 * default
