"""A fit belongs to the prior, and to the times, under which it was made."""

import copy
import dataclasses
import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from foresee_agent import Agent, GaussianProcess
from support import cart, cart_step

STALE = "differ from those under which the model was learned"
LOADED = cart(dynamics=lambda x, u, constants: cart_step(x, u + constants), constants=[0.0])


@functools.cache
def learned():
    rng, agent = np.random.default_rng(0), Agent(LOADED, gp={"kernel": "none"})
    x, u = rng.uniform(-1, 1, (60, 2)), rng.uniform(-2, 2, (60, 1))
    agent.learn((x, u, cart_step(x.T, u.T - 1).T + rng.normal(0, 1e-3, x.shape)))
    return agent


@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": lambda x, u: cart_step(x, u - 1)},
        {"constants": [-1]},
        {"dt": 0.2},
        {"delay": 1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_of_the_prior_after_learning_is_named(change):
    with pytest.warns(UserWarning, match=STALE):
        copy.copy(learned()).problem = LOADED.replace(**change)


def test_a_fit_knows_its_prior_in_a_file_and_in_another_agent(tmp_path):
    learned().gp.save(tmp_path / "gp.npz")
    gp, mended = GaussianProcess.load(tmp_path / "gp.npz"), LOADED.replace(constants=[-1])
    with pytest.warns(UserWarning, match=STALE):
        Agent(mended, model=gp)
    earlier = Agent(LOADED, model=dataclasses.replace(gp, prior_record=None))
    with pytest.warns(UserWarning, match=STALE):
        earlier.problem = mended


def test_a_change_that_leaves_the_prior_passes_in_silence():
    agent = copy.copy(learned())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{STALE}")
        agent.problem = LOADED.replace(reference=[0.5, 0], input_bounds=([-1], [1]))
        agent.problem = LOADED.replace(dynamics=lambda x, u: cart_step(x, u))
        Agent(LOADED, model=agent.gp)


def swaying(x, u, t):
    return cart_step(x, u + 2 * jnp.cos(0.5 * t) - 2 * x[0] - x[1])


def run(seed, start=0.0):
    rng, x = np.random.default_rng(seed), [np.zeros(2)]
    for k, u in enumerate(inputs := rng.uniform(-2, 2, (100, 1))):
        x.append(np.array(swaying(x[-1], u, start + 0.1 * k)) + rng.normal(0, 1e-3, 2))
    return np.array(x), inputs


@pytest.mark.filterwarnings("ignore:no fit predicted")
def test_each_run_without_times_starts_at_zero():
    agent, (x, u) = Agent(cart(dynamics=swaying), gp={"kernel": "none"}), run(0)
    late = run(1, start=5.0)
    timed = late[0][:-1], late[1], late[0][1:], 5 + 0.1 * np.arange(100)
    with pytest.warns(UserWarning, match="the model depends on time"):
        agent.learn([run(2), timed, (x, u)])
    np.testing.assert_allclose(agent.forecast(x[:1], u[:10]).mean[-1], x[10], atol=0.02)
    assert np.sqrt(agent.gp.noise).max() < 2e-3
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model depends on time")
        agent.learn(timed)
        GaussianProcess.fit(cart(dynamics=lambda x, u, t: cart_step(x, u)), (x, u), kernel="none")
