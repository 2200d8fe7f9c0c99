import pytest
from hypothesis import given
from hypothesis import strategies as st

from foresee_agent import ConfigError
from foresee_agent.config.merging import over_defaults
from foresee_agent.config.settings import FullSettings
from foresee_agent.config.yaml_text import dump_yaml, parse_yaml, read_yaml

CLEAN = "# réglages\nrisk: 0.00001\nq_mpc: [2.0, 2.0]\nr_mpc: [2.0, 2.0]\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        b"risk: 1e-5\nq_mpc: &same [2, 2]\nr_mpc: *same\nhorizon: null\ngp:\n",
        b"---\n<<: {risk: 1.0E-5, horizon: 10.0}\nq_mpc: [2e0, '2']\nr_mpc:\n- 2\n- 2.\n",
    ],
)
def test_yaml_as_people_save_it(content, tmp_path):
    (path := tmp_path / "été.yaml").write_bytes(content)
    wanted = FullSettings(risk=1e-5, q_mpc=[2, 2], r_mpc=[2, 2])
    assert FullSettings.parse(read_yaml(path)) == wanted


def test_a_no_break_space_is_harmless_in_a_comment_or_inside_text():
    assert parse_yaml("#\u00a0note\ntitle: 10\u00a0Hz\n", "test") == {"title": "10\u00a0Hz"}


def bomb():
    lines = ["a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]"]
    return "\n".join(
        lines + [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]" for i in range(1, 30)]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a:\n  b: 1\n  b: 2\n", "a.b: duplicate key on line 3"),
        ("a:\n\tb: 1\n", "line 2: found a tab"),
        ("a:\n\u00a0\u00a0b: 1\n", "line 2: found a no-break space"),
        ("a:\r  - 1\r  -\u00a02\r", "line 3: found a no-break space"),
        ("a:\u202f1\n", "line 1: found a narrow no-break space"),
        ("- 1\n", "found a list"),
        ("a: [1\n", "line 2"),
        ("a: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        ("a: &a [*a]", "refers to itself"),
        ("a: \x01", "is not YAML text"),
        ("name: caf\udce9", "name: line 1: is not UTF-8"),
        pytest.param(bomb(), "expands to over the limit", id="aliases"),
        pytest.param("a: " + "[" * 5000, "nested over", id="depth"),
        pytest.param("#" * 1_000_001, "over the limit of 1000000 bytes", id="size"),
        pytest.param("a: [" + "1," * 400_000 + "]", "is over the limit of 200000", id="values"),
    ],
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (path := tmp_path / "bad.yaml").write_bytes(content.encode(errors="surrogateescape"))
    with pytest.raises(ConfigError, match=f"bad.yaml: .*{message}"):
        read_yaml(path)


def test_null_keeps_a_single_default_and_clears_a_list():
    defaults = {"horizon": 20, "constraints": [1], "info": {"a": 1, "b": 2}}
    given = {"horizon": None, "constraints": None, "info": {"a": 5, "b": None}}
    assert over_defaults(defaults, given) == {
        "horizon": 20,
        "constraints": None,
        "info": {"a": 5, "b": 2},
    }


TEXT = st.text(
    st.characters(exclude_categories=["Cs"], exclude_characters="\ufffd")
) | st.sampled_from(["1e5", "null", "no", "1_0", "\u00a0x"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@given(VALUES)
def test_yaml_round_trips(value):
    assert parse_yaml(dump_yaml({"key": value}), "test") == {"key": value}


@given(
    st.floats(1e-300, 1, exclude_max=True),
    st.integers(1, 1000),
    st.lists(st.floats(0, 1e300), min_size=1, max_size=4),
)
def test_settings_round_trip(risk, horizon, weights):
    first = FullSettings.parse({"risk": risk, "horizon": horizon, "q_mpc": weights})
    assert FullSettings.parse(parse_yaml(dump_yaml(first.model_dump()), "test")) == first


def test_a_later_value_fills_in_an_empty_one(tmp_path):
    (path := tmp_path / "a.yaml").write_text("mask: null\nmask: [1, 3]\n")
    assert read_yaml(path) == {"mask": [1, 3]}
