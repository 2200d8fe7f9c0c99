"""Files as people save them give the clean table, or a message with the line and the cause."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from foresee_agent import Agent, ConfigError, Log
from foresee_agent.config import limits
from logged import COLUMNS, carriage

TIME = np.arange(30) / 10
VALUES = np.round(np.random.default_rng(0).normal(0, 900, (30, 3)), 4)
HEADER = "time,position,speed,force"


def lines(stamp=lambda t: f"{t:g}", cell="{:.4f}".format, separator=","):
    rows = [[stamp(t), *map(cell, row)] for t, row in zip(TIME, VALUES, strict=True)]
    return [separator.join(row) for row in [HEADER.split(","), *rows]]


def dated(form, start=datetime(2026, 3, 4, 23, 59, 59)):
    return lambda t: (start + timedelta(seconds=t)).strftime(form)


def german(text):
    return text.translate(str.maketrans(".,", ",."))


def read(tmp_path, rows, encoding="utf-8", end="\n", **columns):
    (path := tmp_path / "run.csv").write_bytes((end.join(rows) + end).encode(encoding))
    return Log(path, **COLUMNS | columns)._tables[0]


CLEAN = lines()
FORMS = {
    "clean": CLEAN,
    "a title": ["Stand 2: time, position and force", "", "operator,none", *CLEAN],
    "comments": ["# made by the logger", "# " + HEADER, *CLEAN[1:9], "# marker", *CLEAN[9:]],
    "semicolons": ["sep=;", *lines(lambda t: german(f"{t:g}"), lambda v: german(f"{v}"), ";")],
    "thousands": lines(lambda t: german(f"{t:g}"), lambda v: german(f"{v:,.4f}"), ";"),
    "quoted thousands": lines(cell='"{:,.4f}"'.format),
    "quoted decimal commas": lines(lambda t: german(f'"{t:g}"'), lambda v: german(f'"{v}"')),
    "two marks": lines(lambda t: german(f"{t:g}"), separator=";"),
    "tabs": lines(separator="\t"),
    "aligned": lines(cell="{:14.4f}".format, separator=" "),
    "exponents": lines(cell="{:+.8E}".format),
    "a real minus": lines(cell=lambda v: f"{v}".replace("-", "−")),
    "capitals and units": [" Time [s], POSITION (m), Speed, force ", *CLEAN[1:]],
    "a row of units": [HEADER, "ms,m,m/s,N", *lines(lambda t: f"{1000 * t:g}")[1:]],
    "milliseconds": ["time (ms),position,speed,force", *lines(lambda t: f"{1000 * t:g}")[1:]],
    "notes": [f"{HEADER},note", *(f'{row},"ok, so\nfar"' for row in CLEAN[1:])],
    "an index": [f"{i or ''},{row}," for i, row in enumerate(CLEAN)],
    "empty rows": [*CLEAN[:5], "", ",,,", *CLEAN[5:], ",,,"],
    "the header again": [*CLEAN[:9], HEADER, *CLEAN[9:]],
    "a row twice": [*CLEAN[:9], *CLEAN[8:]],
    "newest first": [HEADER, *CLEAN[:0:-1]],
    "cut off": [*CLEAN, "3.0,12.5"],
    "ISO dates": lines(dated("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    "day first": lines(dated("%d.%m.%Y %H:%M:%S,%f"), separator=";"),
    "month first": lines(dated("%m/%d/%Y %H:%M:%S.%f")),
    "times of day": lines(dated("%H:%M:%S.%f")),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    time, values = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(time, TIME, atol=1e-9)
    np.testing.assert_allclose(values, VALUES, rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    rows = ["time,Höhe °,speed,force", *CLEAN[1:]]
    values = read(tmp_path, rows, encoding, end, observations=["höhe °", "speed"]).values
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "-"])
def test_an_empty_cell_is_a_missing_reading(tmp_path, cell):
    values = read(tmp_path, [*CLEAN[:3], f"0.2,{cell},1,2", *CLEAN[4:]]).values
    assert np.argwhere(np.isnan(values)).tolist() == [[2, 0]]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.4,1.5,high,2", "line 6, column 'speed': 'high' is not a number"),
        ("0.4,1.5,inf,2", "line 6, column 'speed': 'inf' is not finite"),
        ("0.4,1,5,3,2", "line 6: has 5 cells, and the header 4"),
        ('0.4,"1,5",3,2', "line 6, column 'position': '1,5' has a decimal comma, but line"),
        ('0.4,"1.5,3,2', "line 6: a quotation mark is not closed"),
        ("0.1,1,2,3", "line 6, column 'time': '0.1' is earlier than the row before"),
        (",1,2,3", "line 6, column 'time': '' is no time"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, row, cause):
    with pytest.raises(ConfigError, match=re.escape(f"run.csv: {cause}")):
        read(tmp_path, [*CLEAN[:5], row, *CLEAN[6:]])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([""], "is empty"),
        ([HEADER], "no rows under its header"),
        (["title", "time,postion,speed,force", *CLEAN[1:]], "line 2: .* did you mean 'postion'"),
        ([f"{HEADER},speed", *CLEAN[1:]], "2 columns are named 'speed'"),
        ([HEADER, '0,"1,234",1,2', "1,999,1,2"], "line 2.* decimal comma or thousands"),
        (lines(lambda t: f"{int(t)}"), "line 3.* repeats the time before"),
        (lines(dated("%M:%S.%f")), "line 2.* may be hours or minutes"),
        ([HEADER, "0,,1,2", "1,,1,2"], "column 'position' has no values"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, rows, cause):
    with pytest.raises(ConfigError, match=cause):
        read(tmp_path, rows)


def test_frames_and_mappings_give_the_same_table():
    columns = dict(zip(HEADER.split(","), [TIME, *VALUES.T], strict=True))
    dates = pd.Timestamp("2026-03-04") + pd.to_timedelta(np.arange(30) * 100, "ms")
    frame = pd.DataFrame(columns, index=np.arange(30)[::-1])
    sources = [columns, frame, frame.astype(str), frame.astype("Float64")]
    sources += [frame.assign(time=dates).set_index("time"), columns | {"time": list(dates)}]
    for time, values in Log(sources, **COLUMNS)._tables:
        np.testing.assert_allclose(time, TIME, atol=1e-9)
        np.testing.assert_array_equal(values, VALUES)


def test_a_log_beyond_the_limits_is_refused_before_it_is_parsed(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.LOG_BYTES + 1)
    with pytest.raises(ConfigError, match="bytes; the limit is"):
        Log(tmp_path / "huge.csv", **COLUMNS)
    with pytest.raises(ConfigError, match="rows; the limit is"):
        Log(dict.fromkeys(HEADER.split(","), range(limits.LOG_ROWS + 1)), **COLUMNS)


def test_a_log_that_does_not_suit_the_problem_leaves_the_agent_as_it_was():
    agent, table = Agent(carriage()), dict(zip(HEADER.split(","), [TIME, *VALUES.T], strict=True))
    for source, fit, cause in [
        (Log(table, **COLUMNS | {"observations": "speed"}), None, "observations: expected 2"),
        (Log(table, **COLUMNS, constants=["speed"]), None, "each of the problem's 2 constants"),
        (Log(table, **COLUMNS, constants=["speed", None]), [0], "constant 0 is in the log"),
        (Log(table, **COLUMNS | {"time": 100}), None, "expected seconds"),
        (Log(table, **COLUMNS | {"time": 1e-4}), None, "no stretch as long as"),
        (Log(table, **COLUMNS), [2], "fit: expected distinct indices"),
        (Log(table, **COLUMNS), [True, False], "fit: expected a list of indices"),
        ("run.csv", None, "as Log"),
    ]:
        with pytest.raises(ConfigError, match=cause):
            agent.learn(source, fit)
    assert agent.gp is None
