"""Tables, for the terminal, CSV, Markdown and LaTeX. Users' names stay text in each."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich import box
from rich.table import Table as RichTable
from rich.text import Text

from foresee_bench.report.leaderboard import Row

_FILTER = {
    "norm of corrections": "correction_norm",
    "largest": "max_correction",
    "corrected steps": "corrected_steps",
    "steps without a plan": "uncertified_steps",
    "filter's median ms": "median_filter_ms",
    "filter's mean ms": "mean_filter_ms",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def number(value: Any, digits: int = 3) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def _mean(row: Row, key: str, digits: int = 3) -> str:
    half = None if row[f"{key}_low"] is None else row[f"{key}_high"] - row[key]
    return number(row[key], digits) + (f" ± {number(half, 2)}" if half and half > 1e-12 else "")


def _cells(row: Row) -> dict[str, str]:
    mark, count = "†" * row["timed_in_parallel"], row["episodes"]
    risk = number(row["realised_risk"], 2)
    if row["realised_risk"] is not None:
        risk += f" [{row['realised_risk_low']:.2g}, {row['realised_risk_high']:.2g}]"
    return {
        "algorithm": row["algorithm"],
        "cost": _mean(row, "cost", 4),
        "vs GP-MPC": _mean(row, "cost_difference", 2),
        "violating steps": _mean(row, "violations", 2),
        "unsafe": f"{row['unsafe_episodes']}/{count}",
        "infeasible": f"{row['infeasible_episodes']}/{count}",
        "failed": f"{row['failures']}/{count}",
        "RMSE": _mean(row, "rmse"),
        "roughness": _mean(row, "roughness"),
        "final error": _mean(row, "final_error", 2),
        "reward per step": _mean(row, "mean_reward"),
        "promised risk": number(row["promised_risk"]),
        "worst step's rate": risk if count > 1 else "-",
        "95% coverage": _mean(row, "coverage", 2),
        "violations in training": f"{row['training_violations']}/{row['training_steps']}"
        if row["training_steps"]
        else "-",
        **{name: number(row.get(key)) + mark * ("ms" in name) for name, key in _FILTER.items()},
        **{
            f"{key} ms": number(row[f"{key}_step_ms"]) + mark
            for key in ("median", "mean", "first", "max")
        },
        "learn s": number(row["learn_seconds"] and round(row["learn_seconds"], 2), 2) + mark,
        "compile s": number(row["compile_seconds"] and round(row["compile_seconds"], 2), 2) + mark,
        "peak MB": number(row["peak_memory_mb"]),
    }


def scenario_tables(rows: Sequence[Row]) -> list[Table]:
    """Narrow tables: the flight, the risk, any safety filter, and the time."""
    cells, name, reference = (
        [_cells(row) for row in rows],
        rows[0]["scenario"],
        rows[0]["reference"],
    )
    paired = f"Differences in cost are paired by seed against {reference}. " if reference else ""
    parallel = "† Timed under parallel load." * any(row["timed_in_parallel"] for row in rows)
    parts = [
        (
            name,
            [
                "cost",
                "vs GP-MPC",
                "unsafe",
                "failed",
                "RMSE",
                "roughness",
                "final error",
                "reward per step",
            ],
            f"{paired}Ranked by failures, violations, then cost. Intervals are 95%.",
        ),
        (
            f"{name}: risk",
            [
                "violating steps",
                "infeasible",
                "promised risk",
                "worst step's rate",
                "95% coverage",
                "violations in training",
            ],
            "",
        ),
        (f"{name}: time", list(cells[0])[-7:], parallel),
    ]
    if any("safety_filter" in row for row in rows):
        parts.insert(2, (f"{name}: safety filter", ["violating steps", *_FILTER], parallel))
    return [
        Table(
            title,
            ["algorithm", *keys],
            [[c[key] for key in ("algorithm", *keys)] for c in cells],
            note,
        )
        for title, keys, note in parts
    ]


def study_table(stored: dict[str, Any]) -> Table:
    header = list(dict.fromkeys(key for row in stored["rows"] for key in row))
    rows = [
        [number(row.get(key), 4 if "cost" in key else 3) for key in header]
        for row in stored["rows"]
    ]
    return Table(stored["title"], header, rows, stored["note"])


def printable(text: str) -> str:
    """One line, with no control characters for a terminal to obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def for_terminal(table: Table) -> RichTable:
    shown = RichTable(
        title=Text(printable(table.title), style="bold"),
        caption=Text(printable(table.note)),
        box=box.SIMPLE_HEAD,
        title_justify="left",
        caption_justify="left",
        pad_edge=False,
    )
    for i, name in enumerate(table.header):
        shown.add_column(Text(name), justify="right" if i else "left", overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return shown


def as_csv(rows: Sequence[Row]) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would take these for a formula
        risky = isinstance(value, str) and (
            value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
        )
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def as_markdown(table: Table) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*\[\]<>|&#~]|(?<!\w)_|_(?!\w))", r"\\\1", printable(cell))

    lines = [table.header, ["---"] * len(table.header), *table.rows]
    body = "\n".join("| " + " | ".join(map(text, line)) + " |" for line in lines)
    return f"### {text(table.title)}\n\n{body}\n\n{text(table.note)}".rstrip() + "\n"


_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "×": r"$\times$",
}


def as_latex(table: Table) -> str:
    def text(cell: str) -> str:
        return "".join(_LATEX.get(c, c) for c in printable(cell))

    header, *body = (" & ".join(map(text, row)) + r" \\" for row in [table.header, *table.rows])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{text(f'{table.title}. {table.note}'.strip())}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
