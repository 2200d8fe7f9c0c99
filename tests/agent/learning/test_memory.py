"""Hidden states, against plants whose whole state the test knows."""

import copy
import itertools
import subprocess
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import (
    Agent,
    ConfigError,
    FormatError,
    GaussianProcess,
    Problem,
    SafetyFilter,
)
from foresee_agent.core.setups import planned
from foresee_agent.learning import progress
from foresee_agent.models.posterior import Posterior
from foresee_bench import CautiousMpc
from remembering import PROBLEM, WALL, Cart, late_error, log, logged, positions
from support import FIXTURES

H = 15


@pytest.fixture(scope="module")
def trained():
    agent = Agent(PROBLEM, horizon=H)
    agent.learn(log(Cart()))
    return agent


def forecasts(agent, env, seeds=range(50, 56), past=40):
    """Errors and standard deviations (forecasts, H, n), on new runs."""
    found = []
    for x, u in (logged(env, seed) for seed in seeds):
        for k in range(past, len(u) - H, 3):
            ahead = agent.forecast(x[k - past : k + 1], u[k - past : k + H])
            sd = np.sqrt(np.diagonal(ahead.cov, axis1=1, axis2=2))
            found.append((x[k + 1 : k + H + 1] - ahead.mean[1:], sd[1:]))
    return map(np.array, zip(*found, strict=True))


def test_the_forecast_is_that_of_the_whole_state(trained):
    env, future = Cart(), np.sin(np.arange(H) / 2)[:, None] * 2
    x, u = logged(env, seed=9, steps=40)
    found, (mean, cov) = trained.forecast(x, np.r_[u, future]), env.ahead(future)
    assert found.mean.shape == (H + 1, 2) and found.cov.shape == (H + 1, 2, 2)
    np.testing.assert_array_equal(found.mean[0], x[-1])
    sd, own = (np.sqrt(np.diagonal(c[-1])) for c in (cov, found.cov))
    assert (np.abs(found.mean[-1] - mean[-1]) < sd).all()
    assert (own > 0.9 * sd).all() and (own < 1.5 * sd).all()


def test_the_validation_foretells_new_runs(trained):
    errors, sd = forecasts(trained, Cart())
    v = trained.validation
    np.testing.assert_allclose(v.error[-1], np.sqrt(np.mean(errors[:, -1] ** 2, 0)), rtol=0.25)
    assert (np.mean(np.abs(errors) < 1.96 * sd, axis=0)[-1] > 0.9).all()
    assert (v.error[-1] < v.prior_error[-1] / 2).all() and v.steps.tolist() == [*range(1, H + 1)]
    assert f"{v.memory} hidden states" in str(v) and len(str(v).splitlines()) == 5


def test_the_priors_held_out_error_is_that_of_running_it(trained):
    """The validation runs no model, so here one is run."""
    errors = []
    for x, u in log(Cart()):
        state = x[:-H]
        for k in range(H):
            state = state @ Cart().F[:2, :2].T + 0.05 * u[k : len(u) - H + 1 + k] * [0, 1]
        errors.append(x[H:] - state)
    wanted = np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))
    np.testing.assert_allclose(trained.validation.prior_error[-1], wanted, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [{"lag": 0.0, "delay": 5, "gust": 0.0, "white": 0.002}, {"lag": 0.97}, {"sensor": 0.01}],
    ids=["late", "slow", "noisy sensor"],
)
def test_other_memories_are_learned_with_an_honest_spread(plant):
    agent = Agent(PROBLEM, horizon=H)
    agent.learn(log(Cart(**plant)))
    errors, sd = forecasts(agent, Cart(**plant))
    assert agent.validation.memory
    assert (np.sqrt(np.mean(errors[:, -1] ** 2, 0)) < agent.validation.prior_error[-1] * 0.6).all()
    inside = np.mean(np.abs(errors) < 1.96 * sd, axis=0)
    assert inside.min() > 0.87 and (sd[:, -1].mean(0) < 2 * errors[:, -1].std(0)).all()


def test_a_slow_plant_behind_a_coarse_sensor():
    """A heater warms a block, which warms the room that is measured to a tenth of a degree."""
    room = Problem(
        lambda x, u: x + 0.01 * (10 * u - x), dt=1.0, reference=[5.0], input_bounds=(0, 1)
    )

    def run(seed):
        rng, block, x = np.random.default_rng(seed), 0.0, [0.0]
        for power in (u := np.repeat(rng.uniform(0, 1, 40), 25)):
            block += 0.04 * (10 * power - block)
            x.append(x[-1] + 0.01 * (block - x[-1]))
        return np.round(x, 1), u

    agent, (x, u) = Agent(room, horizon=30), run(9)
    agent.learn([run(0), run(1)])
    ends = [agent.forecast(x[k - 100 : k + 1], u[k - 100 : k + 30]) for k in range(100, 970, 10)]
    errors = x[130:1000:10] - [end.mean[-1, 0] for end in ends]
    assert errors.std() < 0.08 < agent.validation.prior_error[-1, 0] / 3
    assert np.mean(np.abs(errors) < [1.96 * end.cov[-1, 0, 0] ** 0.5 for end in ends]) > 0.88


@pytest.mark.parametrize(("seed", "steps"), list(itertools.product(range(3), (50, 600))))
def test_white_noise_gets_no_memory_and_no_widening(seed, steps):
    env = Cart(lag=0.0, delay=0, gust=0.0, white=0.01, load=1.0)
    found = GaussianProcess.fit(PROBLEM, logged(env, seed, steps)).validation
    assert found.parts == ("trend",) and (found.widening == 1).all()


def test_without_a_memory_the_spread_is_widened_until_it_covers():
    agent = Agent(PROBLEM, horizon=H, gp={"memory": 0})
    agent.learn(log(env := Cart(lag=0.0, delay=0, load=1.0), 8))
    errors, sd = forecasts(agent, env)
    assert not agent.validation.memory and agent.validation.widening[1] > 2
    assert np.mean(np.abs(errors) < 1.96 * sd, axis=0).min() > 0.88


def test_a_fit_that_does_not_beat_the_prior_keeps_its_mean(x64):
    x, u = logged(Cart(lag=0.0, delay=0, gust=0.0, white=0.01), steps=300)
    with pytest.warns(UserWarning, match="keeps the prior's mean"):
        gp = GaussianProcess.fit(PROBLEM, [(x, u), (-x, -u)])  # so that no bias is left by chance
    mean, cov = jax.jit(jax.vmap(gp.model(PROBLEM)))(x[:-1], u)[:2]
    np.testing.assert_allclose(mean, jax.vmap(PROBLEM.prior)(x[:-1], u).mean, atol=1e-12)
    assert np.sqrt(cov[:, 1, 1].mean()) == pytest.approx(0.01, rel=0.15)
    assert "the prior's mean" in str(gp.validation)


def test_a_number_fixes_the_memory():
    x, u = logged(Cart())
    assert GaussianProcess.fit(PROBLEM, (x, u), memory=5, noise="constant").memory.size == 5
    with pytest.raises(ConfigError, match=r"gp\.memory: .* 0 of its rows start where"):
        GaussianProcess.fit(PROBLEM, (x[:-1:2], u[::2], x[1::2]), memory=2)
    with pytest.raises(ConfigError, match="memory"):
        Agent(PROBLEM, gp={"memory": -1})


def test_it_controls_a_plant_that_the_prior_cannot(trained):
    plain = Agent(PROBLEM, horizon=H, adaptation="none")
    with pytest.warns(UserWarning, match="keep falling outside") as said:
        before = [positions(plain, Cart(), seed) for seed in range(2)]
    assert len(said) == 1 and max(map(max, before)) > WALL
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        after = np.array([positions(trained, Cart(), seed) for seed in range(20)])
    assert np.mean(after > WALL) <= 0.025 and late_error(after[0]) < 0.03
    status, *_, mean, cov, _, _ = report = trained.report
    assert (status, mean.shape, cov.shape) == ("feasible", (H + 1, 2), (H + 1, 2, 2))
    assert len(report) == 8 and not report.model_mismatch


@pytest.mark.filterwarnings("ignore:observations keep")
@pytest.mark.slow
def test_the_shortcuts_for_hidden_states_change_no_plan(trained, monkeypatch):
    def plans():
        agent = Agent(PROBLEM, horizon=H, model=trained.gp)
        actions = [agent.select_action(x) for x in logged(Cart(), seed=9, steps=5)[0]]
        return actions, agent.report.cov, agent.report.parameters

    assert trained.gp.posterior.is_linear and trained.gp.memory is not None
    quick = plans()
    monkeypatch.setattr(planned, "noise_gain", lambda *_: None)
    monkeypatch.setattr(Posterior, "is_linear", False)
    for found, wanted in zip(quick, plans(), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9 * np.abs(wanted).max())


def test_a_plant_that_has_changed_is_flagged(trained):
    agent, env, flags = copy.deepcopy(trained), Cart(gust=3.0, lag=0.0, delay=4), []
    agent.reset()
    x = env.reset(seed=100)[0]
    for _ in range(40):
        x = env.step(agent.select_action(x))[0]
        flags.append("model_mismatch=True" in repr(agent.report))
    assert np.mean(flags[10:]) > 0.5
    agent.reset()
    agent.select_action([0, 0])
    assert not agent.report.model_mismatch


def test_an_unrelated_state_starts_the_memory_afresh(trained):
    positions(trained, Cart(steps=10))
    trained.select_action([-1.0, 0.5])
    read = trained.report.mean[1]
    x, u = logged(Cart(), steps=20)
    alone = trained.forecast([[-1.0, 0.5]], np.zeros((3, 1)))
    after = trained.forecast([*x, [-1.0, 0.5]], np.r_[u, [[1.0]], np.zeros((3, 1))])
    np.testing.assert_allclose(after.mean, alone.mean, atol=1e-12)
    trained.reset()
    trained.select_action([-1.0, 0.5])
    np.testing.assert_allclose(read, trained.report.mean[1], atol=1e-3)


def test_a_checkpoint_and_a_forecast_leave_the_episode_as_it_was(trained, tmp_path):
    positions(trained, env := Cart(steps=20))
    trained.save(tmp_path / "agent")
    trained.forecast([[0, 0], [0, 0]], [0, 1, 2])
    loaded = Agent(PROBLEM)
    loaded.load(tmp_path / "agent")
    assert str(loaded.validation) == str(trained.validation)
    for _ in range(5):
        x = env.observe()
        np.testing.assert_array_equal(u := trained.select_action(x), loaded.select_action(x))
        env.step(u)


@pytest.mark.parametrize(
    ("observations", "actions", "message"),
    [
        ([], [[0]], "observations: expected at least one"),
        ([[0, 0, 0]], [[0]], r"expected shape \(2,\)"),
        ([[0, 0], [0, 0]], [[0]], "the 1 between the observations, and then 1 to"),
        ([[0, 0]], [[0, 1]], r"actions: expected shape \(steps, 1\)"),
        ([[0, 0]], [[np.nan]], "actions: expected finite"),
    ],
)
def test_a_bad_forecast_is_named(trained, observations, actions, message):
    with pytest.raises(ValueError, match=message):
        trained.forecast(observations, actions)


def test_a_version_3_file_predicts_as_it_did(tmp_path):
    gp, then = GaussianProcess.load(FIXTURES / "gp_v3.npz"), np.load(FIXTURES / "gp_v3_says.npz")
    found = Agent(PROBLEM, model=gp).forecast(then["x"], then["u"])
    np.testing.assert_allclose(found.mean, then["mean"], atol=1e-9)
    np.testing.assert_allclose(found.cov, then["cov"], atol=1e-9)
    assert gp.validation.memory == gp.memory.size > 0
    assert GaussianProcess.load(FIXTURES / "gp_v2.npz").memory is None
    np.savez(
        tmp_path / "gp.npz", **dict(np.load(FIXTURES / "gp_v3.npz")) | {"memory.C": np.ones(2)}
    )
    with pytest.raises(FormatError, match=r"'memory\.C' has shape"):
        GaussianProcess.load(tmp_path / "gp.npz")


def test_a_version_4_file_widens_beyond_its_log_as_it_did():
    gp, then = GaussianProcess.load(FIXTURES / "gp_v4.npz"), np.load(FIXTURES / "gp_v4_says.npz")
    found = Agent(PROBLEM, model=gp).forecast(then["x"], then["u"])
    np.testing.assert_allclose(found.mean, then["mean"], atol=1e-9)
    np.testing.assert_allclose(found.cov, then["cov"], atol=1e-9)


def test_only_a_long_fit_shows_progress(monkeypatch, capsys):
    for patience in (np.inf, 0.0):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        GaussianProcess.fit(PROBLEM, logged(Cart()), noise="constant")
        assert ("hidden states" in capsys.readouterr().err) == (patience == 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep")
def test_online_learning_alone_does_no_harm_under_a_lag():
    plant = {"lag": 0.5, "delay": 1, "gust": 0.02, "load": -0.5, "steps": 300}
    errors = [
        late_error(positions(Agent(PROBLEM, horizon=H, online_learning=online), Cart(**plant)))
        for online in (False, True)
    ]
    assert errors[1] < 1.1 * errors[0] < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep")
@pytest.mark.parametrize("online", [False, True])
def test_a_model_with_a_memory_leaves_no_offset(trained, online):
    agent = Agent(PROBLEM, horizon=H, model=trained.gp, online_learning=online)
    assert positions(agent, Cart(gust=0.0, load=-1.0, steps=400))[-1] == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep", "ignore:the plant is not")
def test_beside_a_memory_a_load_moves_only_slow_offsets(trained):
    agent, cart, found = Agent(PROBLEM, horizon=H, model=trained.gp), Cart(gust=0.0, load=-1.0), []
    x = cart.reset(seed=0)[0]
    for _ in range(200):
        x = cart.step(agent.select_action(x))[0]
        found.append((*agent.estimate.input_gain, agent.estimate.delay))
    assert agent.estimate.state_disturbance.any() and set(found) == {(1, 0)}


def test_a_fresh_start_does_not_amplify_rounding():
    """The input makes the whole of the prior's step in the speed."""
    rng, x, u, force = np.random.default_rng(0), [np.zeros(2)], [], 0.0
    for _ in range(400):
        u.append([-x[-1] @ [1, 1.5] + rng.normal()])
        force = 0.7 * force + 0.3 * u[-1][0]
        x.append(x[-1] + 0.1 * np.array([x[-1][1], force + 0.02 * rng.normal()]))
    problem = Problem(
        lambda x, u: x + 0.1 * jnp.array([x[1], u[0]]), dt=0.1, reference=[0, 0],
        input_bounds=([-4], [4]),
    )  # fmt: skip
    memory, none = GaussianProcess.fit(problem, [(x, u)]).memory, np.zeros(1)
    starts = [memory.start(np.array([0, step]), none, np) for step in (0.0, 1e-8)]
    np.testing.assert_allclose(*starts, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
def test_exploring_finds_the_memory(seed):
    agent = Agent(PROBLEM, horizon=H, train_samples=400, seed=seed)
    agent.learn(Cart())
    assert agent.validation.memory and not agent.training.terminations
    assert late_error(positions(agent, Cart())) < 0.03


@pytest.mark.slow
def test_the_filter_allows_for_the_lag(trained):
    guard = SafetyFilter(PROBLEM, model=trained.gp)

    class Rash:
        reset = guard.reset

        def select_action(self, x):
            return guard.certify_action(x, [2.0])[0]

    paths = np.array([positions(Rash(), Cart(), seed) for seed in range(4)])
    assert np.mean(paths > WALL) <= 0.025 and paths[:, -1].min() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda **k: CautiousMpc(solver="ipopt", **k), lambda **k: Agent(policy="linear", **k)]
)
def test_other_controllers_get_the_same_model(trained, make):
    controller = make(problem=PROBLEM, horizon=H, model=trained.gp)
    path = positions(controller, Cart(steps=100))
    assert late_error(path) < 0.06 and np.mean(path > WALL) <= 0.05
    assert controller.report.mean.shape == (H + 1, 2)


@pytest.mark.slow
def test_exported_c_remembers_and_flags_a_wrong_model(trained, tmp_path):
    env, states = Cart(), []
    trained.reset()
    states.append(env.reset(seed=1)[0])
    for _ in range(30):
        states.append(env.step(trained.select_action(states[-1]))[0])
    trained.export(tmp_path, states=states)
    (tmp_path / "user.c").write_text(
        f"""#include <stdio.h>
        #include "foresee.h"
        static foresee_controller c;
        int main(void) {{
          double seen[] = {{{", ".join(map(repr, np.ravel(states).tolist()))}}}, u[1];
          foresee_reset(&c);
          for (int k = 0; k < 30; k++) foresee_step(&c, seen + 2 * k, u);
          printf("%d", foresee_model_mismatch(&c));
          for (int k = 0; k < 10; k++) foresee_step(&c, seen + 40 * (k % 2), u);
          printf("%d", foresee_model_mismatch(&c));
        }}"""
    )
    for command in (["make", "check", "libforesee.a"], ["cc", "user.c", "libforesee.a", "-lm"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert subprocess.run(["./a.out"], cwd=tmp_path, capture_output=True).stdout == b"01"
