"""Numbers and times from the cells of a table, as people and loggers write them."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config.masks import unmasked
from foresee_agent.errors import ConfigError

_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nat",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
}
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_SECONDS |= {"min": 60.0, "h": 3600.0}
_CLOCK = re.compile(r"\d{1,2}:\d\d:\d\d(\.\d*)?")
_DAY = 86_400.0


class Column(NamedTuple):
    name: str  # as the table spells it
    cells: Any
    place: Callable[[int], str]  # of a row, for a message
    unit: str = ""

    def error(self, row: int, cause: str) -> ConfigError:
        cell = str(np.asarray(self.cells, object)[row])
        return ConfigError(f"{self.place(row)}, column '{self.name}': {cell!r:.60} {cause}")


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        message = "dates need pandas: install foresee-agent with its extra [logs]"
        raise ConfigError(message, "time") from None
    return pandas


def _plain(cell: Any) -> str:
    """The text of a cell, which is empty if it has no value."""
    text = str(cell).strip()
    text = text if text.isascii() and "'" not in text else text.translate(_PLAIN).strip()
    return "" if text.lower() in _MISSING else text


def _pattern(decimal: str) -> re.Pattern[str]:
    group = "[ .]" if decimal == "," else "[ ,]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)"
    return re.compile(rf"[+-]?(?=[.,]?\d){whole}(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def is_value(cell: str) -> bool:
    """Whether it starts as a number or a date does, and so is no unit."""
    return bool(re.match(r"[+-]?[.,]?\d(?!/[a-z])", _plain(cell)))


def _direct(column: Column) -> np.ndarray | None:
    """The values, unless some are text in a form of its own."""
    cells = unmasked(column.cells)
    if getattr(getattr(cells, "dtype", None), "kind", "") in ("m", "M", "c"):
        return None
    try:
        return np.array(cells, dtype=float)
    except (TypeError, ValueError):
        return None


def _shown_mark(column: Column) -> tuple[str | None, int | None]:
    """The decimal mark that a column shows, if any, and its first cell like 1,234, which shows none."""
    shown: dict[str, int] = {}
    either = None
    for row, text in enumerate(
        _plain(cell) if isinstance(cell, str) else "" for cell in column.cells
    ):
        if "," in text or ("." in text and "." not in shown):
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
            if len(marks) == 1:
                shown.setdefault(marks[0], row)
            elif marks and "," in text and either is None:
                either = row
    if len(shown) == 2:
        cause = f"has a decimal comma, but {column.place(shown['.'])} has a decimal point"
        raise column.error(shown[","], cause)
    return next(iter(shown), None), either


def _decimal_marks(columns: Sequence[Column], comma_likely: bool) -> list[str]:
    """A column that shows none has that of the others."""
    shown, marks = [_shown_mark(column) for column in columns], []
    others = {mark for mark, _ in shown if mark} or ({","} if comma_likely else set())
    for column, (mark, either) in zip(columns, shown, strict=True):
        if mark is None and either is not None and len(others) != 1:
            raise column.error(either, "may have a decimal comma or thousands; use decimal points")
        known = either is not None or (any(m == "," for m, _ in shown) and len(others) == 1)
        marks.append(mark or (min(others) if known else "."))
    return marks


def numbers(columns: Sequence[Column], comma_likely: bool = False) -> list[np.ndarray]:
    """With NaN for an empty cell. A decimal comma is `comma_likely` if commas separate no cells."""
    values = [_direct(column) for column in columns]
    if any(column is None for column in values):
        values = [
            _parsed(column, mark) if direct is None or mark == "," else direct
            for column, direct, mark in zip(
                columns, values, _decimal_marks(columns, comma_likely), strict=True
            )
        ]
    checked = [np.asarray(column) for column in values]
    for column, parsed in zip(columns, checked, strict=True):
        if parsed.ndim != 1:
            raise ConfigError(f"column '{column.name}' has shape {parsed.shape}; expected a vector")
        if np.isinf(parsed).any():
            raise column.error(int(np.isinf(parsed).argmax()), "is not finite")
    return checked


def _parsed(column: Column, mark: str) -> np.ndarray:
    values, number = np.full(len(column.cells), np.nan), _NUMBER[mark]
    plain = str.maketrans({" ": None, ",": None, ".": None} | {mark: "."})
    for row, cell in enumerate(column.cells):
        if isinstance(cell, float | int | np.floating | np.integer):
            values[row] = cell
        elif number.fullmatch(text := _plain(cell)):
            values[row] = float(text.translate(plain))
        elif text.lower() in ("true", "false"):
            values[row] = text.lower() == "true"
        elif text:
            raise column.error(row, "is not a number")
    return values


def holds_dates(column: Column) -> bool:
    if getattr(getattr(column.cells, "dtype", None), "kind", "") in ("m", "M"):
        return True
    first = next(filter(None, map(_plain, column.cells)), "")
    return bool(re.search(r"\d:\d|\d[-/.]\w+[-/.]\d+$", first)) and not _NUMBER[","].fullmatch(
        first
    )


def in_seconds(column: Column, values: np.ndarray) -> np.ndarray:
    """By the unit in the row under the header, or at the end of the name, as in `time (ms)`."""
    suffix = re.search(r"[\s_(\[/](\w+)[)\]]?$", column.name.strip())
    unit = column.unit.strip("()[] ") or (suffix[1] if suffix else "")
    return values * _SECONDS.get(unit.lower(), 1.0)


def elapsed(column: Column) -> np.ndarray:
    """The seconds since the earliest of some dates or times of day."""
    pd = _pandas()
    given = pd.Series(column.cells)
    if given.dtype.kind not in "mM":
        text = given.map(_plain).str.replace(r"(?<=:\d\d),", ".", regex=True)
        if _CLOCK.fullmatch(text[text != ""].iloc[0]):
            given = pd.to_timedelta(text, errors="coerce")
            _require_all(column, text, given)
            seconds, known = given.dt.total_seconds().to_numpy(copy=True), given.notna().to_numpy()
            seconds[known] = np.unwrap(seconds[known], period=_DAY)  # past midnight
            return seconds - np.nanmin(seconds)
        given = _dates(column, text)
    return (given - given.min()).dt.total_seconds().to_numpy()


def _dates(column: Column, text: Any) -> Any:
    pd, readings = _pandas(), []
    first = text[text != ""].iloc[0]
    if re.fullmatch(r"\d+:\d\d(\.\d*)?", first):
        raise column.error(0, "may be hours or minutes; save the whole time, or seconds")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the order of day and month, which is settled below
        guesses = {pd.tseries.api.guess_datetime_format(first, day) for day in (False, True)}
    for form in ["ISO8601"] if re.match(r"\d{4}-", first) else sorted(filter(None, guesses)):
        # A whole second may be written with no fraction.
        forms = {form, form.replace(".%f", ""), form.replace(".%f", "").replace("%S", "%S.%f")}
        parts = [pd.to_datetime(text, format=f, utc=True, errors="coerce") for f in forms]
        readings.append(pd.concat(parts, axis=1).max(axis=1))
    if not readings:
        raise column.error(int(np.argmax(text != "")), "is neither a number nor a date")
    readings.sort(key=lambda dates: (dates.isna().sum(), dates.max() - dates.min()))
    _require_all(column, text, readings[0])
    # Either order of day and month gives the same steps, except at midnight. The shorter one is right.
    return readings[0]


def _require_all(column: Column, text: Any, parsed: Any) -> None:
    if (unread := (parsed.isna() & (text != "")).to_numpy()).any():
        raise column.error(int(unread.argmax()), "is not a time in the form of the first")
