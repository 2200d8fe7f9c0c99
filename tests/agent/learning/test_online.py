"""Learning online, and exploring with the agent."""

import equinox as eqx
import gymnasium as gym
import numpy as np
import pytest

from foresee_agent import Agent, GaussianProcess, Problem, collect
from foresee_agent.estimation import online
from foresee_agent.learning.conditioning import condition
from foresee_agent.learning.online import online_learning
from foresee_agent.learning.violations import violating
from foresee_bench import CautiousMpc
from support import A, B, cart, drive

LAG = Problem(lambda x, u: x + 0.1 * (u - x), dt=0.1, reference=[2.0], input_bounds=([-5], [5]))


@pytest.mark.parametrize("trained", [True, False])
@pytest.mark.parametrize("make", [Agent, lambda *a, **k: CautiousMpc(*a, solver="ipopt", **k)])
def test_a_load_that_appears_later_leaves_no_offset(make, trained):
    controller, (x, u) = (
        make(LAG, online_learning=True),
        np.random.default_rng(0).uniform(-4, 4, (2, 60)),
    )
    if trained:
        controller.learn((x, u, x + 0.1 * (u - x)))
    states, actions = drive(controller, [0.0], 80, lambda x, u: x + 0.1 * (u - 1 - x))
    assert (states[-1, 0], actions[-1, 0]) == pytest.approx((2, 3), abs=0.01)


def test_the_rank_one_update_is_the_batch_posterior(x64):
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, (40, 2))
    errors = 0.1 * np.sin(z[:, :1]) + rng.normal(0, 0.02, (40, 1))
    following = z[:, :1] + 0.1 * (z[:, 1:] - z[:, :1]) + errors
    old = z[:30, 0], z[:30, 1], following[:30]
    base = GaussianProcess.fit(
        LAG, old, inducing_points=0, trend=False, safeguards=False, inputs=[0]
    )
    learning, model = online_learning(base), base.model(LAG)
    update, observe = learning.blank(base.posterior), eqx.filter_jit(learning.observe)
    for row, error in zip(z[30:], errors[30:], strict=True):
        mean, variance = online.updated(base.posterior, update)(row, np.zeros(1), np)
        miss = online.Miss(error - mean, variance + base.posterior.noise_cov[0], np.zeros(1))
        update = observe(model, update, row[:1], row[1:], miss, np.array([True]))
    p = base.posterior
    noise = np.r_[
        np.tile(base.noise, (30, 1)), np.tile(np.maximum(p.noise_cov[0], base.noise), (10, 1))
    ]
    batch = condition(p, noise, z, errors - p.offset)[0]
    means = [
        [q(row, np.zeros(1), np)[0] for row in z] for q in (batch, online.updated(p, update), p)
    ]
    assert (
        np.abs(np.subtract(*means[:2])).max() < 1e-5 < 1e-3 < np.abs(np.subtract(*means[1:])).max()
    )


class Heavy(gym.Env):
    """The cart with a weaker motor, for 40 steps."""

    def reset(self, seed=None):
        super().reset(seed=seed)
        self.x, self.count = np.zeros(2), 0
        return self.x, {}

    def step(self, u):
        self.x, self.count = (
            A @ self.x + 0.7 * B @ u + self.np_random.normal(0, 1e-3, 2),
            self.count + 1,
        )
        return self.x, 0.0, False, self.count == 40, {}


def test_the_agent_explores_within_its_constraints():
    agent = Agent(cart())
    agent.learn(Heavy())
    rows, steps, violations, terminations = agent.training
    assert (len(rows), steps, terminations) == (150, 150, 0)
    assert violations == np.sum(rows.next_state[:, 0] > 1.02) <= 3 and rows.state[:, 0].max() > 0.9
    residual = agent.gp.posterior(np.array([0.5, 0, 1.0]), B[:, 0], np)[0]
    np.testing.assert_allclose(residual, -0.3 * B[:, 0], atol=2e-3)
    blind = collect(Heavy(), cart())
    assert violating(cart(), blind).sum() == np.sum(blind.next_state[:, 0] > 1.02) > 10
