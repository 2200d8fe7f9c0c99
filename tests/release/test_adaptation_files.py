"""The files that came with adaptation open whole, and older ones open without it."""

import json

import numpy as np
import pytest

from foresee_agent import Agent, SafetyFilter
from foresee_agent.config.yaml_text import read_yaml
from foresee_bench import config
from released import sensed_cart
from support import FIXTURES, holds_all_of

STORED = FIXTURES / "with_adaptation"


@pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
@pytest.mark.parametrize(("kind", "name"), [(Agent, "agent"), (SafetyFilter, "filter")])
def test_it_goes_on_in_mid_episode_with_what_it_had_found(kind, name):
    then, loaded = json.loads((STORED / f"{name}.json").read_text()), kind(sensed_cart())
    loaded.load(STORED / f"{name}.npz")
    for y, action, *estimate, delay in zip(*then.values(), strict=True):
        u = loaded.select_action(y) if kind is Agent else loaded.certify_action(y, [2.0])[0]
        np.testing.assert_allclose(u, action, atol=0.2)  # the tuner may improve
        found = loaded.estimate
        now = np.r_[found.mean, found.input_gain, found.disturbance]
        np.testing.assert_allclose(now, np.concatenate(estimate), atol=0.02)
        assert found.delay == delay


def test_a_config_of_version_5_resolves_to_itself():
    stored = read_yaml(STORED / "config.yaml")
    resolved = config.resolve([config.file_layer(STORED / "config.yaml")])
    assert stored["format_version"] == 5 and resolved["algo_config"]["adaptation"] == "auto"
    assert all(holds_all_of(resolved[key], stored[key]) for key in ("task_config", "algo_config"))


@pytest.mark.parametrize("folder", ["version_2", "with_filter", "with_estimator"])
def test_an_older_config_does_not_adapt(folder):
    resolved = config.resolve([config.file_layer(FIXTURES / folder / "config.yaml")])
    assert (
        resolved["sf_config" if folder == "with_filter" else "algo_config"]["adaptation"] == "none"
    )


@pytest.mark.parametrize(
    ("kind", "name"), [(Agent, "with_estimator/agent"), (SafetyFilter, "with_terminal_set/filter")]
)
def test_an_older_checkpoint_does_not_adapt(kind, name):
    loaded = kind(sensed_cart())
    loaded.load(FIXTURES / f"{name}.npz")
    assert loaded._settings.adaptation == "none"
