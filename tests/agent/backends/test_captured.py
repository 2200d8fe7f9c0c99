"""What is built now sees the values that its functions capture now, and keeps them."""

import copy
import functools
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import (
    Agent,
    CbfClfQp,
    Constraint,
    GaussianProcess,
    Parameters,
    Planner,
    Points,
    Problem,
    SafetyFilter,
    discretise,
    predict,
)
from foresee_agent.backends import captured
from foresee_agent.backends.compiled import call
from foresee_bench.baselines.mpc import NominalMpc
from support import compilations

GAIN, ARRAY, SCALAR = 1.0, np.ones(1), np.ones(())
box = types.SimpleNamespace(gain=1.0)
PROBLEM = {"dt": 1.0, "reference": [1.0], "R": 1e-6, "input_bounds": ([-9], [9])}


def set_gain(value):
    global GAIN
    GAIN = box.gain = ARRAY[0] = SCALAR[...] = value


class Body:
    def __call__(self, x, u):
        return x + box.gain * u


class Module(eqx.Module):
    one: np.ndarray

    def __call__(self, x, u):
        return x + self.one * GAIN * u


def plain(x, u):
    return x + GAIN * u


def turn(u, _):
    return GAIN * u, None


@jax.custom_jvp
def with_own_slope(u):
    return 0 * u


with_own_slope.defjvp(lambda primals, tangents: (0 * primals[0], GAIN * tangents[0]))

STEPS = {
    "global": plain,
    "object": Body(),
    "method": Body().__call__,
    "array": lambda x, u: x + ARRAY * u,
    "scalar array": lambda x, u: x + SCALAR * u,
    "partial": functools.partial(lambda b, x, u: x + b.gain * u, box),
    "module": Module(np.ones(1)),
    "module's array": jax.tree_util.Partial(lambda a, x, u: x + a * u, ARRAY),
    "jit": jax.jit(plain),
    "jit's array": jax.jit(lambda x, u: x + ARRAY * u),
    "scan": lambda x, u: x + jax.lax.scan(turn, u, length=1)[0],
    "derivative": lambda x, u: x + with_own_slope(u),
    "discretised": discretise(lambda x, u: GAIN * u, 1.0, 2),
}


def slope(problem, u):
    return jax.jacfwd(lambda u: problem.prior(jnp.zeros(1), u).mean)(u)[0, 0]


@pytest.mark.parametrize("kind", STEPS)
def test_a_problem_holds_the_values_of_its_own_time(kind):
    problems = []
    for gain in (2.0, 5.0, 2.0):
        set_gain(gain)
        problems.append(Problem(STEPS[kind], **PROBLEM))
    set_gain(7.0)
    assert [call(slope, p, [1.0]) for p in problems[:2]] == pytest.approx([2, 5])
    with compilations() as seen:
        again = problems[2], problems[0].replace(reference=[3.0]), copy.deepcopy(problems[0])
        assert [call(slope, p, [1.0]) for p in again] == pytest.approx([2, 2, 2])
    assert not seen


def test_constraints_and_residuals_are_held_too():
    def values(problem, x):
        return jnp.r_[problem.constraints[0](x, x), problem.residuals(x, 0.0)]

    terms = {"constraints": [Constraint(lambda x: GAIN * x)], "residual": lambda x: ARRAY * x}
    for gain in (2.0, 5.0):
        set_gain(gain)
        assert call(values, Problem(plain, **PROBLEM, **terms), [1.0]).tolist() == [gain, gain]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Agent, NominalMpc])
def test_controllers_of_a_sweep_each_keep_their_own_value(kind):
    set_gain(2.0)
    problem = Problem(plain, **PROBLEM)
    first = kind(problem, horizon=2)
    set_gain(5.0)
    with pytest.warns(UserWarning, match="'plain' captures have changed"):
        second = kind(problem, horizon=2)
    third = pickle.loads(pickle.dumps(second)) if kind is Agent else second  # noqa: S301
    set_gain(7.0)
    actions = [c.select_action([0.0])[0] for c in (first, second, third)]
    assert actions == pytest.approx([1 / 2, 1 / 5, 1 / 5], rel=1e-3)
    assert first.problem is problem


@pytest.mark.slow
def test_a_filter_sees_a_moved_wall_and_a_planner_a_new_model():
    for gain in (2.0, 5.0):
        set_gain(gain)
        wall = Constraint(lambda x: GAIN - x[0])
        problem = Problem(lambda x, u: x + u, **PROBLEM, constraints=[wall])
        certified = SafetyFilter(problem, horizon=2).certify_action([0.0], [9.0])[0]
        assert gain / 2 < certified[0] <= gain
        plan = Planner(problem, 1, model=plain).solve([0.0])
        assert plan.inputs[0] == pytest.approx([1 / gain], rel=1e-3)


class Steady:
    parameters = Parameters([1.0])

    def __call__(self, theta, x, context):
        return box.gain * theta


STEADY = Steady()


@pytest.mark.slow
def test_a_policy_is_held_too():
    agents, problem = [], Problem(lambda x, u: x + u, **PROBLEM)
    for gain in (2.0, 5.0):
        set_gain(gain)
        agents.append(Agent(problem, policy=STEADY, update="none", horizon=1))
    assert [agent.select_action([0.0])[0] for agent in agents] == pytest.approx([2, 5])


def test_a_cbf_qp_sees_a_moved_barrier():
    given = {"states": 1, "barriers": [lambda x: GAIN - x[0]], "input_bounds": ([-9], [9])}
    functions = {"dynamics": lambda x, u: u, "nominal": lambda x, context: jnp.array([8.0])}
    for gain in (2.0, 5.0):
        set_gain(gain)
        assert CbfClfQp(**functions, **given).solve([1.0], [0.0]).action == pytest.approx([gain])


def test_a_fit_is_of_what_the_present_prior_gets_wrong(x64):
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 30, 1))
    set_gain(2.0)
    problem = Problem(plain, **PROBLEM)
    GaussianProcess.fit(problem, (x, u, x + 3 * u))
    set_gain(5.0)
    with pytest.warns(UserWarning, match="captures have changed"):
        gp = GaussianProcess.fit(problem, (x, u, x + 3 * u))
    mean = gp.model(Problem(plain, **PROBLEM))(np.zeros(1), np.full(1, 0.5)).mean
    assert mean == pytest.approx([1.5], abs=0.01)


def test_a_prediction_follows_its_step_and_its_rule():
    step = jax.jit(lambda x: (ARRAY * x, jnp.zeros((1, 1))))

    def rule(moments):
        return Points(moments.mean[None] + box.gain, jnp.ones(1))

    for gain in (2.0, 5.0):
        set_gain(gain)
        assert predict(step, [1.0], 0.0, 1).mean[1] == pytest.approx([gain])
        points = predict(lambda x: (x, jnp.eye(1)), [0.0], 0.0, 1, rule, keep_points=True).points
        assert points[0].x[0] == pytest.approx([gain])


@pytest.mark.parametrize("change", ["cached traces", "one trace state", "no trace state"])
def test_a_jax_that_traces_in_another_way_is_refused(change, monkeypatch):
    make_jaxpr = jax.make_jaxpr
    if change == "cached traces":
        monkeypatch.setattr(jax, "make_jaxpr", lambda f, axis_env=(), **rest: make_jaxpr(f, **rest))
    else:
        read = (lambda: 0) if change == "one trace state" else None
        monkeypatch.setattr(captured, "_trace_state", read)
    captured.require_known_jax.cache_clear()
    with pytest.raises(RuntimeError, match=f"JAX {jax.__version__} traces functions in a way"):
        Problem(lambda x, u: x + u, **PROBLEM)
