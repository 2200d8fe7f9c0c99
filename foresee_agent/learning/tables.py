"""Finding the named columns in a CSV file, a DataFrame or a mapping."""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from foresee_agent.config import limits
from foresee_agent.errors import ConfigError, unknown
from foresee_agent.learning.cells import Column, is_value

_SEPARATORS = ",;\t| "
_TITLE_LINES = 200  # above the header, at most


class Table(NamedTuple):
    columns: list[Column]
    comma_likely: bool = False  # as a decimal mark


def _folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#% ").split())


def _without_unit(name: Any) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", _folded(name))


def _matches(name: Any, header: Sequence[Any]) -> list[int]:
    """The exact spelling wins over another letter case, and that over a name with a unit."""
    for form, wanted in (
        (str, str(name)),
        (_folded, _folded(name)),
        (_without_unit, _folded(name)),
    ):
        if found := [i for i, title in enumerate(header) if form(title) == wanted]:
            return found
    return []


def _positions(names: Sequence[Any], header: Sequence[Any]) -> list[int]:
    for name in names:
        if not (found := _matches(name, header)):
            raise ConfigError(unknown("column", name, [str(title)[:40] for title in header[:40]]))
        if len(found) > 1:
            raise ConfigError(f"{len(found)} columns are named '{name}'")
    return [_matches(name, header)[0] for name in names]


def _too_many(rows: int) -> None:
    if rows > limits.LOG_ROWS:
        raise ConfigError(f"has {rows:,} rows; the limit is {limits.LOG_ROWS:,}")


def read(source: Any, names: Sequence[Any]) -> Table:
    if isinstance(source, str | os.PathLike):
        return _from_text(_text(Path(source)), names)
    if not hasattr(source, "keys"):
        kind = type(source).__name__
        raise ConfigError(f"expected a CSV file, a DataFrame or a mapping of columns, got {kind}")
    pairs = list(source.items())
    if getattr(index := getattr(source, "index", None), "name", None) not in (None, *source.keys()):
        pairs.append((index.name, index))  # type: ignore[union-attr]
    chosen = [pairs[i] for i in _positions(names, [key for key, _ in pairs])]
    lengths = {str(key): len(cells) if hasattr(cells, "__len__") else 0 for key, cells in chosen}
    if len(set(lengths.values())) > 1:
        raise ConfigError(f"expected columns of one length, got {lengths}")
    _too_many(max(lengths.values()))
    return Table([Column(str(k), getattr(c, "array", c), "row {}".format) for k, c in chosen])


def _text(path: Path) -> str:
    try:
        if (size := path.stat().st_size) > limits.LOG_BYTES:
            raise ConfigError(f"has {size:,} bytes; the limit is {limits.LOG_BYTES:,}")
        with path.open("rb") as file:
            content = file.read(limits.LOG_BYTES)
    except OSError as error:
        raise ConfigError(f"cannot be read ({error.strerror})") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ConfigError("is a workbook or an archive; save it as CSV, or give a DataFrame")
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _reader(lines: Any, separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _header(lines: list[str], names: Sequence[Any]) -> tuple[int, str, list[str]]:
    """The line that has the most of the names, with its separator and its cells. Of several such, it is
    the last before the values, since a title may name the columns too."""
    best: tuple[tuple[int, int], int, str, list[str]] = ((-1, 0), 0, ",", [])
    for index, line in enumerate(lines):
        for separator in _SEPARATORS[::-1]:
            cells: list[str] = next(
                _reader([line[: csv.field_size_limit()].strip(" ")], separator), []
            )
            count = sum(bool(_matches(name, cells)) for name in names)
            rank = count, sum(not is_value(cell) for cell in cells) * (separator != " ")
            if rank > best[0] or (count == best[0][0] == len(names) and separator != " "):
                best = rank, index, separator, cells
        if best[0][0] == len(names) and index > best[1] and is_value(line.lstrip('"')):
            break
    return best[1:]


def _from_text(text: str, names: Sequence[Any]) -> Table:
    _too_many(max(text.count("\n"), text.count("\r")) - _TITLE_LINES)
    lines = [line.strip(" \r\n\0\x1a") + "\n" for line in io.StringIO(text, newline="")]
    if not any(map(str.strip, lines)):
        raise ConfigError("is empty")
    top, separator, header = _header(lines[:_TITLE_LINES], names)
    try:
        positions = _positions(names, header)
    except ConfigError as error:
        raise ConfigError(f"line {top + 1}: {error}") from None
    rows, places = _rows(lines, top, separator, header, positions)
    units = [""] * len(positions)
    if rows and any(rows[0]) and not any(map(is_value, rows[0])):
        units, _ = rows.pop(0), places.pop(0)
    if not rows:
        raise ConfigError(f"has no rows under its header in line {top + 1}")
    columns = zip(positions, zip(*rows, strict=True), units, strict=True)
    return Table(
        [
            Column(header[i].strip(), c, lambda r: f"line {places[r]}", unit)
            for i, c, unit in columns
        ],
        separator != ",",
    )


def _rows(
    lines: list[str], top: int, separator: str, header: list[str], positions: list[int]
) -> tuple[list[list[str]], list[int]]:
    """The wanted cells of each row that has any cell, and the line on which it starts."""
    reader, rows, places, width = _reader(lines[top + 1 :], separator), [], [], len(header)
    named, end = len(list(filter(str.strip, header))), top + 1
    try:
        for cells in reader:
            start, end = end + 1, top + 1 + reader.line_num
            if end > start and lines[start].count(separator) >= named - 1 > 0:
                raise ConfigError(f"line {start}: a quotation mark is not closed")
            if not any(map(str.strip, cells)) or cells == header or cells[0].startswith("# "):
                continue
            if any(map(str.strip, cells[width:])):
                message = f"has {len(cells)} cells, and the header {width}"
                raise ConfigError(
                    f"line {start}: {message}; a '{separator}' in a cell needs quotes"
                )
            if len(cells) < named and end == len(lines):  # cut off as it was being written
                break
            cells += [""] * (width - len(cells))
            rows.append([cells[i] for i in positions])
            places.append(start)
    except csv.Error as error:
        raise ConfigError(f"line {end + 1}: {error}") from None
    return rows, places
