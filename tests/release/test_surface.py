"""The names, arguments, flags and config keys of each release since the one that added the export."""

import json
import pkgutil

import pytest

from foresee_agent.config.yaml_text import read_yaml
from foresee_bench import config, suites
from support import FIXTURES, foresee
from surface import config_keys, surface

STORED = FIXTURES / "with_export"
LATER = FIXTURES / "with_many_envs"


@pytest.mark.parametrize("release", [STORED, LATER], ids=lambda path: path.name)
def test_every_released_call_can_still_be_made(release):
    now = surface()
    for name, then in json.loads((release / "surface.json").read_text()).items():
        assert name in now
        positions = then.get("positions", [])
        assert now[name].get("positions", [])[: len(positions)] == positions, name
        assert set(now[name].get("names", [])) >= set(then.get("names", [])), name
        assert set(now[name].get("required", [])) <= set(then.get("required", [])), name


def test_every_released_key_choice_and_suite_is_known():
    now = config_keys()
    for group, then in json.loads((LATER / "keys.json").read_text()).items():
        assert not set(then) - set(now[group]), group


@pytest.mark.parametrize("suite", sorted(path.name for path in LATER.glob("*.yaml")))
def test_a_copy_of_a_released_suite_still_loads(suite):
    assert suites.load(str(LATER / suite)).jobs


def test_the_manuals_task_of_many_agents_is_where_it_was():
    assert callable(pkgutil.resolve_name("foresee_bench.classics.crowd:crowd"))


def holds(now, then):
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    return then is None or now == then


@pytest.mark.parametrize(
    "task", ["shaky_quadrotor", "turbulent_quadrotor", "low_quadrotor", "leader_follower"]
)
def test_every_key_of_a_resolved_config_keeps_its_value(task):
    stored = read_yaml(STORED / f"{task}.yaml")
    resolved = json.loads(json.dumps(config.resolve([config.file_layer(STORED / f"{task}.yaml")])))
    assert holds(resolved, stored | {"format_version": None})


def test_the_studies_keys_and_the_suites_are_known(capsys):
    assert len(suites.load(str(STORED / "studies.yaml")).jobs) == 5
    assert foresee("bench", "zzz") == 2
    known = capsys.readouterr().err.partition("expected one of ")[2].strip().split(", ")
    assert set(known) >= {"noise", "ablation", "learning", "classics", "filter"}
