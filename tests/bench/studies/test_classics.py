import pytest

from foresee_agent.config.yaml_text import read_yaml
from foresee_bench import suites
from support import flights

SCENARIOS = read_yaml(suites.BUILT_IN / "classics.yaml")["scenarios"]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario["name"])
def test_the_defaults_are_safe_and_as_cheap_as_nmpc(scenario):
    steps = 120 if scenario["name"] == "cart-pole" else 40  # long enough to lean on its limit
    task, settings, short = scenario["task"], scenario["algo_config"], {"steps": steps}
    (ours,) = flights("foresee", task, task_config=short, **settings)
    (nmpc,) = flights("nominal_mpc", task, task_config=short, solver="ipopt", **settings)
    assert ours["statuses"] == {"feasible": steps} and not ours["violations"]
    assert ours["cost"] <= 1.05 * nmpc["cost"]
