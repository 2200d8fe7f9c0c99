"""Resolved configs of release 0.1 for the host's tasks."""

import pytest

from foresee_bench import config
from support import FIXTURES


@pytest.mark.parametrize("task", ["quadrotor", "cartpole"])
def test_a_resolved_config_keeps_its_values(task):
    stored = config.file_layer(FIXTURES / "release_0.1" / "configs" / f"{task}.yaml")
    resolved = config.resolve([stored])
    assert resolved["task_config"] == stored.values["task_config"]
    assert resolved["algo_config"].keys() >= stored.values["algo_config"].keys()
