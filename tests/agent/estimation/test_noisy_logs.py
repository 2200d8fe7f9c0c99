"""Learning from noisy states, from measurements and under a delay."""

import gymnasium as gym
import numpy as np
import pytest

from foresee_agent import Agent, ConfigError, GaussianProcess, Problem, Transitions, collect
from foresee_agent.learning.observed import state_log
from support import B, cart, cart_step


def slopes(gp, problem, x, u):
    """Of the learned model's next state, in the state and the input."""
    model, z = gp.model(problem), np.r_[x, u]
    ends = [
        [model(*np.split(z + way * move, [len(x)])).mean for way in (1, -1)]
        for move in 0.1 * np.eye(len(z))
    ]
    return np.array([(above - below) / 0.2 for above, below in ends]).T


def test_sensor_noise_does_not_shrink_a_slope(x64):
    rng, x, u = np.random.default_rng(0), [0.0], np.random.default_rng(1).normal(0, 1, 600)
    for push in u:
        x.append(0.9 * x[-1] + 0.1 * push + rng.normal(0, 0.01))
    y = x + rng.normal(0, 0.15, len(x))
    problem = Problem(
        lambda x, u: 0.7 * x + 0.2 * u,
        dt=1,
        reference=[0],
        input_bounds=([-3], [3]),
        observation_cov=0.15**2,
    )
    assert np.linalg.lstsq(np.c_[y[:-1], u], y[1:], rcond=None)[0][0] < 0.7
    gp = GaussianProcess.fit(problem, (y, u))
    np.testing.assert_allclose(slopes(gp, problem, [0.0], [0.0]), [[0.9, 0.1]], atol=0.02)
    assert gp.model(problem)(np.zeros(1), np.zeros(1)).cov[0, 0] < 0.04**2


def test_the_states_of_a_log_do_not_depend_on_the_signs_that_lapack_picks(x64, monkeypatch):
    rng, problem, x = np.random.default_rng(0), cart(observation_cov=0.02**2), [np.zeros(2)]
    for push in (u := rng.normal(0, 1, (60, 1))):
        x.append(cart_step(x[-1], push))
    log = Transitions((y := x + rng.normal(0, 0.02, (61, 2)))[:-1], u, y[1:])
    expected, eigh = state_log(problem, log)[1].state, np.linalg.eigh

    def flipped(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", flipped)
    np.testing.assert_allclose(state_log(problem, log)[1].state, expected, atol=1e-9)


@pytest.mark.slow
def test_a_plant_without_process_noise_is_not_taken_to_be_known_exactly(x64):
    problem = Problem(
        lambda x, u: 0.7 * x + 0.2 * u,
        dt=1,
        reference=[0],
        input_bounds=([-3], [3]),
        observation_cov=0.05**2,
    )
    ratios = []
    for seed in range(6):
        rng, x = np.random.default_rng(seed), [0.0]
        for push in (u := rng.normal(0, 1, 150)):
            x.append(0.9 * x[-1] + 0.1 * push)
        log = Transitions((y := x + rng.normal(0, 0.05, 151))[:-1], u, y[1:])
        rows = state_log(problem, log)[1]
        z = np.c_[rows.state, rows.action, np.ones(150)]
        fit = z @ np.linalg.lstsq(z, rows.next_state[:, 0], rcond=None)[0]
        ratios.append(np.std(fit - z @ [0.9, 0.1, 0]) / np.std(fit - rows.next_state[:, 0]))
    assert max(ratios) < 1  # the model's true error, against the noise that it will predict


class Weak(gym.Env):
    """The cart with a weak motor that acts late. Only its position is read, and not at every step."""

    action_space = gym.spaces.Box(-2.0, 2.0, (1,), float)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, delay=2, lag=0.0):
        self.delay, self.lag = delay, lag

    def read(self):
        missing = np.nan if self.count % 7 == 6 else 0.0
        return self.np_random.normal(self.x[:1], 0.005) + missing

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.count, self.queue, self.force = np.zeros(2), 0, [np.zeros(1)] * self.delay, 0.0
        return self.read(), {"state": self.x}

    def step(self, action):
        u, *self.queue = *self.queue, np.array(action)
        self.force = self.lag * self.force + (1 - self.lag) * u
        self.x = cart_step(self.x, 0.6 * self.force) + self.np_random.normal(0, [0, 0.002])
        self.count += 1
        cost = 10 * (self.x[0] - 1) ** 2 + 0.1 * self.x[1] ** 2 + 0.1 * u[0] ** 2
        return self.read(), -cost / 2, False, self.count == 60, {"state": self.x}


def position(x):
    return x[:1]


def task(delay=2, lag=0.0):
    given = {
        "observation_cov": 0.005**2,
        "initial_state": [0, 0],
        "initial_cov": 1e-4,
        "process_cov": 0,
    }
    return Weak(delay, lag), cart(measurement=position, delay=delay, **given)


def flown(env, agent):
    (y, _), positions = env.reset(seed=5), []
    agent.reset()
    for _ in range(60):
        y = env.step(agent.select_action(y))[0]
        positions.append(env.x[0])
    return np.array(positions)


def test_a_log_of_late_positions_gives_the_motors_gain(x64):
    env, problem = task()
    gp = GaussianProcess.fit(problem, collect(env, problem, 300))
    np.testing.assert_allclose(
        slopes(gp, problem, [0.5, 0], [0.0])[1], [0, 1, 0.6 * B[1, 0]], atol=0.012
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep falling")
@pytest.mark.parametrize(("lag", "source"), [(0.0, "env"), (0.6, "log")])
def test_it_learns_to_keep_the_wall_with_or_without_a_lag_that_nobody_declared(lag, source):
    env, problem = task(lag=lag)
    agent = Agent(problem, train_samples=300, horizon=20)
    agent.learn(env if source == "env" else collect(env, problem, 600))
    positions = flown(env, agent)
    assert positions.max() <= 1.02 and positions[-10:].mean() == pytest.approx(1, abs=0.03)
    assert lag or not agent.gp.memory


@pytest.mark.parametrize(
    ("problem", "cause"),
    [(task(0)[1], "rows that follow one another"), (cart(delay=2), "for that delay")],
)
def test_unrelated_rows_are_refused_where_the_past_matters(problem, cause):
    y, following = np.random.default_rng(0).normal(size=(2, 30, problem.p))
    with pytest.raises(ConfigError, match=cause):
        GaussianProcess.fit(problem, (y, np.ones(30), following))
