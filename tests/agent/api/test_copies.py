import copy
import pickle

import numpy as np
import pytest

from foresee_agent import Agent, Constraint, Transitions
from support import A, B, cart, drive


def pickled(agent):
    return pickle.loads(pickle.dumps(agent))  # noqa: S301


def learning(**settings):
    agent, rng = Agent(cart(), online_learning=True, **settings), np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (30, 2)), rng.uniform(-2, 2, (30, 1))
    agent.learn(Transitions(x, u, x @ A.T + 0.7 * u @ B.T + 1e-3 * rng.normal(size=x.shape)))
    return agent


@pytest.mark.parametrize("twin_of", [copy.deepcopy, pickled])
@pytest.mark.parametrize("policy", ["planned", "linear"])
def test_a_copy_goes_on_exactly_as_the_original(twin_of, policy):
    agent, x = learning(policy=policy), [0, 0.5]
    for _ in range(2):  # before it has run, and in mid-episode
        twin = twin_of(agent)
        (states, actions), copied = drive(agent, x, 5), drive(twin, x, 5)[1]
        assert (actions == copied).all() and twin.report.worst == agent.report.worst
        x = states[-1]


def test_lambdas_and_the_papers_rule_survive_pickling():
    problem = cart(constraints=[Constraint(lambda x: 0.4 - x[1], name="speed")])
    agent = Agent(problem, update="paper", observe=lambda obs: obs["state"])
    agent.select_action({"state": [0, 0]})
    twin, report = pickled(agent), pickled(agent.report)
    assert report.worst == agent.report.worst and report.worst.constraint in ("speed", "input 0")
    assert twin.select_action({"state": [0, 0.1]}) == agent.select_action({"state": [0, 0.1]})
