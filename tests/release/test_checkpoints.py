"""Agents that release 0.1 saved in mid-episode go on as they did then."""

import json

import numpy as np
import pytest

from foresee_agent import FormatError
from released import LOADERS
from support import FIXTURES

STORED = FIXTURES / "release_0.1" / "checkpoints"
TOLERANCE = 0.05  # of an input's range, since the tuners may improve


def test_every_stored_checkpoint_is_tried():
    assert {path.stem for path in STORED.glob("*.npz")} == set(LOADERS)


@pytest.mark.parametrize("name", [name for name in LOADERS if name != "leader_follower"])
def test_a_checkpoint_opens_as_its_policy_and_acts_as_it_did(name):
    then, agent = json.loads((STORED / f"{name}.json").read_text()), LOADERS[name]()
    agent.load(STORED / f"{name}.npz")
    assert list(agent.parameter_names) == then["parameter_names"]
    actions = np.array([agent.select_action(x) for x in then["states"]])
    lower, upper = agent.problem.input_bounds
    assert (np.abs(actions - then["actions"]) / (upper - lower)).max() <= TOLERANCE


def test_the_leader_and_followers_checkpoint_opens_for_its_own_task_alone():
    """It is not flown, since its tuner takes half a minute to compile."""
    LOADERS["leader_follower"]().load(STORED / "leader_follower.npz")
    with pytest.raises(FormatError, match="saved with states = 5"):
        LOADERS["default"]().load(STORED / "leader_follower.npz")
