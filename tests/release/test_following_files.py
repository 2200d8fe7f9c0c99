"""The files from before and after plans were followed go on in mid-episode."""

import json

import numpy as np
import pytest

from foresee_agent import Agent, SafetyFilter
from foresee_agent.api import checkpoint, stored
from released import loaded_cart
from support import FIXTURES


@pytest.mark.parametrize("folder", ["with_certain_constants", "with_following"])
@pytest.mark.parametrize(("kind", "name"), [(Agent, "agent"), (SafetyFilter, "filter")])
def test_it_goes_on_with_its_plan_and_its_estimate(folder, kind, name):
    path = FIXTURES / folder / f"{name}.npz"
    then, loaded = json.loads(path.with_suffix(".json").read_text()), kind(loaded_cart())
    loaded.load(path)
    kept = stored.arrays_of(loaded._episode)
    assert kept.keys() >= checkpoint.read(path, kind._FILE).arrays.keys()
    assert all(
        kept[key].any() for key in kept if key.endswith(("schedule.gains", "plan.gains", ".cov"))
    )
    for y, action, constants, iterations in zip(*then.values(), strict=True):
        u = loaded.select_action(y) if kind is Agent else loaded.certify_action(y, [2.0])[0]
        np.testing.assert_allclose(u, action, atol=0.2)  # the tuner may improve
        np.testing.assert_allclose(loaded.estimate.constants, constants, atol=2e-3)
        assert kind is SafetyFilter or (loaded.report.iterations > 0) == (iterations > 0)
