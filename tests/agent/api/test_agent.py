import io
import json

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import (
    Agent,
    ConfigError,
    Constraint,
    FormatError,
    GaussianProcess,
    Parameters,
    Status,
    Transitions,
)
from foresee_agent.tuning.parametric import dense_qp
from support import FIXTURES, NOISE, A, B, cart, cart_step, compilations, drive


def heavier(x, u):
    return A @ x + 0.7 * B @ u


def data(seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-2, 2, (30, 2)), rng.uniform(-2, 2, (30, 1))
    return Transitions(x, u, heavier(x.T, u.T).T + 1e-3 * rng.normal(size=x.shape))


def learned(**settings):
    agent = Agent(cart(), **settings)
    agent.learn(data())
    return agent


@pytest.mark.slow
def test_one_seed_gives_one_result_whatever_the_precision_or_the_past(x64):
    agent = learned()
    first = drive(agent, [0, 0], 12, heavier)[1]
    agent.reset()
    assert (drive(agent, [0, 0], 12, heavier)[1] == first).all()
    assert (drive(learned(), [0, 0], 12, heavier)[1] == first).all()


def test_float64_is_not_needed():
    from foresee_agent.backends.precision import float64

    plain = drive(learned(), [0, 0], 8, heavier)[1]
    with float64():
        assert (drive(learned(), [0, 0], 8, heavier)[1] == plain).all()


@pytest.mark.parametrize("obs", [[np.nan, 0], [0, np.inf], [0, 0, 0], [[0, 0]], "near", None])
def test_a_bad_observation_raises_and_leaves_the_agent_usable(obs):
    agent, twin = Agent(cart()), Agent(cart())
    agent.select_action([0, 0]), twin.select_action([0, 0])
    with pytest.raises(ValueError, match="observation: expected"):
        agent.select_action(obs)
    assert agent.select_action([0.01, 0.2]) == twin.select_action([0.01, 0.2])


def test_float32_lists_and_integers_are_accepted():
    forms = [np.array([0, 1.0]), np.array([0, 1], np.float32), [0, 1], jnp.array([0, 1])]
    assert len({Agent(cart()).select_action(obs)[0] for obs in forms}) == 1


def test_a_start_inside_a_constraint_is_reported_and_left_at_full_effort():
    agent = Agent(cart())
    assert agent.select_action([1.5, 0])[0] == pytest.approx(-2, abs=0.02)
    assert agent.report.status == Status.INFEASIBLE and agent.report.margins.min() < -0.4
    assert drive(agent, [1.5, 0], 25)[0][-1, 0] < 1.02 and agent.report.status == Status.FEASIBLE


def test_conflicting_constraints_are_reported():
    walls = [Constraint.linear([[1, 0], [-1, 0]], upper=[0.2, -0.4])]
    agent = Agent(cart(constraints=walls))
    states, actions = drive(agent, [0, 0], 25)
    assert agent.report.status == Status.INFEASIBLE and agent.report.iterations <= 4
    assert np.abs(actions).max() <= 2 and 0.15 < states[-1, 0] < 0.45


def nan_model(x, u):
    return jnp.where(x[0] > 5, jnp.nan, cart_step(x, u)), NOISE


def indefinite_model(x, u):
    return cart_step(x, u), jnp.where(x[0] > 5, -NOISE, NOISE)


@pytest.mark.parametrize("model", [nan_model, indefinite_model])
def test_a_failing_model_is_reported_and_harms_nothing(model):
    agent = Agent(cart(), policy="linear", model=model)
    drive(agent, [0, 0], 2)
    gain = agent.report.parameters[0]
    action = agent.select_action([9, 0])
    assert agent.report.status == Status.MODEL_FAILED and abs(action[0]) <= 2
    assert agent.report.parameters[0] == gain
    agent.select_action([0.1, 0.3])
    assert agent.report.status == Status.FEASIBLE


def test_a_model_that_is_never_finite_still_gives_a_bounded_action():
    agent = Agent(cart(), model=lambda x, u: (jnp.nan * x, NOISE))
    assert abs(agent.select_action([0, 0])[0]) <= 2 and agent.report.status == Status.MODEL_FAILED


@pytest.mark.parametrize("far", [1e3, 1e30, 1e200])
def test_a_state_far_from_the_data(far):
    agent = learned()
    assert abs(agent.select_action([far, -far])[0]) <= 2 and agent.report.status != Status.FEASIBLE
    states, _ = drive(agent, [0, 0], 40, heavier)
    assert agent.report.status == Status.FEASIBLE and states[-1, 0] == pytest.approx(1, abs=0.02)


def test_a_failed_solver_is_reported(monkeypatch):
    # A horizon of its own, so that no other test gets this program from a cache.
    agent = Agent(cart(), policy="linear", horizon=17)
    monkeypatch.setattr(dense_qp, "_TURNS", 0)
    assert abs(agent.select_action([0, 0])[0]) <= 2 and agent.report.status == Status.SOLVER_FAILED
    assert agent.report.parameters.tolist() == [1, 0, 0, 0, 0, 0]


def test_a_deadline_bounds_the_iterations():
    hurried, unhurried = Agent(cart(), deadline=1e-9), Agent(cart())
    assert (
        abs(hurried.select_action([0, 1.5])[0]) <= 2
        and abs(unhurried.select_action([0, 1.5])[0]) <= 2
    )
    assert hurried.report.iterations == 0 < unhurried.report.iterations


def test_a_horizon_of_one_without_constraints_or_bounds():
    agent = Agent(cart(constraints=[], input_bounds=([-np.inf], [np.inf])), horizon=1)
    assert drive(agent, [0, 0], 40)[0][-1, 0] == pytest.approx(1, abs=0.02)


def test_new_goals_bounds_and_data_recompile_nothing():
    agent = learned(online_learning=True)
    drive(agent, [0, 0], 3, heavier)
    with compilations() as seen:
        agent.problem = cart(
            reference=[-1, 0],
            constraints=[Constraint.linear([1, 0], lower=-0.5)],
            input_bounds=([-1], [1]),
        )
        agent.learn(data(1))
        agent.reset()
        states, actions = drive(agent, [0, 0], 40, heavier)
    assert not seen and -0.5 <= states[-1, 0] < -0.45 and np.abs(actions).max() <= 1
    with compilations() as seen:
        Agent(cart(), horizon=7).reset()
    assert seen  # the probe does see a compilation


def test_online_learning_removes_an_offset_and_widens_the_spread_meanwhile():
    def sloped(x, u):
        return heavier(x, u - 1.0)

    frozen, online = (learned(online_learning=on, adaptation="none") for on in (False, True))
    drive(online, [0, 0], 8, heavier)
    calm = online.report.cov[1, 1, 1]
    online.reset()
    x, spreads = np.zeros(2), []
    for _ in range(8):
        x = sloped(x, online.select_action(x))
        spreads.append(online.report.cov[1, 1, 1])
    assert max(spreads) > 50 * calm
    online.reset()
    errors = [abs(drive(agent, [1, 0], 50, sloped)[0][-1, 0] - 1) for agent in (frozen, online)]
    assert errors[1] < 0.02 < 0.05 < errors[0] and len(online.gp.inputs) == 30


class Wide:
    parameters = Parameters([1.0])

    def __call__(self, theta, x, context):
        return x


class Branching(Wide):
    def __call__(self, theta, x, context):
        return theta if x[0] > 0 else -theta


def untraceable(x, u):
    return np.sin(x), NOISE


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"policy": Wide()}, r"policy: 'Wide' returns shape \(2,\); expected \(1,\)"),
        ({"policy": Branching()}, "policy: JAX cannot trace 'Branching'"),
        ({"policy": cart_step}, "'cart_step' needs an attribute parameters"),
        ({"policy": "geometric"}, "needs a planar quadrotor"),
        ({"policy": "liner"}, "did you mean 'linear'"),
        ({"policy_config": {"gain": 2}}, "policy_config"),
        ({"model": untraceable}, "model: JAX cannot trace 'untraceable'"),
        ({"model": lambda x, u: (x, u)}, "model: '<lambda>' returns shape"),
        ({"sigma_points": lambda moments: moments.mean}, "sigma_points: '<lambda>' returns shape"),
        ({"horizn": 5}, "horizn: unknown key 'horizn'; did you mean 'horizon'"),
        ({"risk": 1.5}, "risk: expected less than 1, got 1.5"),
        ({"gp": {"inputs": [3]}}, r"gp.inputs: expected distinct indices from 0 to 2"),
    ],
)
def test_mistakes_are_named_at_construction(given, message):
    with pytest.raises(ConfigError, match=message):
        Agent(cart(), **given)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [1, 2, 3]}, "Q: expected 1 or 2 values, got 3"),
        ({"R": -1}, "R: expected a symmetric positive"),
        ({"dt": 0}, "dt: expected a positive"),
        ({"input_bounds": ([1], [0])}, "lower bound 1 is above upper bound 0"),
        ({"constraints": [Constraint.linear([1, 2, 3])]}, "constraints.0: JAX cannot trace"),
        ({"dynamics": lambda x, u: u}, "dynamics: '<lambda>' returns shape"),
    ],
)
def test_a_wrong_problem_is_named(changes, message):
    with pytest.raises(ConfigError, match=message):
        cart(**changes)


@pytest.mark.parametrize("online", [False, True])
def test_a_loaded_agent_acts_exactly_as_the_saved_one(online, tmp_path):
    saved, loaded = learned(online_learning=online, risk=0.01), Agent(cart())
    x = drive(saved, [0, 0.5], 6, heavier)[0][-1]
    saved.save(tmp_path / "agent")
    loaded.load(tmp_path / "agent")
    for _ in range(2):  # in mid-episode, and in the next one
        assert (drive(saved, x, 8, heavier)[1] == drive(loaded, x, 8, heavier)[1]).all()
        saved.reset(), loaded.reset()


def rewritten(**changes):
    arrays = dict(np.load(FIXTURES / "agent_v1.npz"))
    header = json.loads(str(arrays["header"])) | changes.pop("header", {})
    np.savez(buffer := io.BytesIO(), **arrays | changes | {"header": json.dumps(header)})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: (FIXTURES / "agent_v1.npz").read_bytes()[:900], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: (FIXTURES / "gp_v1.npz").read_bytes(), "found a gp file"),
        (lambda: rewritten(header={"format_version": 99}), "version 99 is newer"),
        (lambda: rewritten(header={"settings": {"risk": 7}}), "header is damaged"),
        (lambda: rewritten(header={"settings": {"policy": "mine:make"}}), "build the agent with"),
        (lambda: rewritten(z=np.zeros(2)), "'z' has shape"),
        (lambda: rewritten(**{"gp.basis": np.zeros(3)}), "'basis' has shape"),
        (lambda: rewritten(z=np.array([{}], dtype=object)), "damaged"),
    ],
)
def test_a_bad_checkpoint_gets_a_message_and_changes_nothing(content, message, tmp_path):
    (tmp_path / "bad").write_bytes(content())
    agent = Agent(cart())
    with pytest.raises(FormatError, match=message):
        agent.load(tmp_path / "bad")
    assert agent.select_action([0.5, 0]) == Agent(cart()).select_action([0.5, 0])


def test_a_checkpoint_for_another_prior_is_refused():
    with pytest.raises(FormatError, match="other prior dynamics"):
        Agent(cart(dynamics=heavier)).load(FIXTURES / "agent_v1.npz")


def test_version_1_files_still_open():
    agent = Agent(cart())
    agent.load(FIXTURES / "agent_v1.npz")
    states, _ = drive(agent, [0.2, 0.5], 30, heavier)
    assert states[:, 0].max() <= 1.02 and states[-1, 0] == pytest.approx(1, abs=0.01)
    for gp in (agent.gp, GaussianProcess.load(FIXTURES / "gp_v1.npz")):
        residual = gp.posterior(np.array([0, 0, 1.0]), B[:, 0], np)[0]
        np.testing.assert_allclose(residual, -0.3 * B[:, 0], atol=1e-3)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "agent").write_bytes(b"old")
    agent = Agent(cart())
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        agent.save(tmp_path / "agent")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
