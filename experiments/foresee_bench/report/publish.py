"""Writing everything that people read: the terminal's tables, the files and the page."""

import base64
import shutil
import tempfile
import time
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from rich.console import Console

from foresee_agent.config.storage import write_atomic
from foresee_agent.config.yaml_text import dump_yaml
from foresee_bench.records import Record, slug
from foresee_bench.report import leaderboard, tables
from foresee_bench.report.figures import figures

_FILES = ("results.csv", "results.md", "results.tex", "report.html", "figures")


class Section(NamedTuple):
    title: str
    tables: list[tables.Table]
    figures: dict[str, bytes]
    groups: list[list[Record]]  # runs that differ only in their seeds


def publish(records: Sequence[Record], folder: Path, title: str) -> None:
    sections, rows = [], []
    for scenario, entries in leaderboard.group(records).items():
        ranked = leaderboard.rows(scenario, entries)
        rows += ranked
        groups = [entry.runs for entry in entries]
        sections.append(
            Section(scenario, tables.scenario_tables(ranked), dict(figures(entries)), groups)
        )
    for record in {r.folder.resolve(): r for r in records if "study" in r.config}.values():
        name, stored = record.metrics["scenario"], record.metrics.get("tables", [])
        rows += [{"scenario": table["title"], **row} for table in stored for row in table["rows"]]
        drawn = {path.name: path.read_bytes() for path in sorted(record.folder.glob("*.png"))}
        sections.append(
            Section(name, [tables.study_table(table) for table in stored], drawn, [[record]])
        )

    every = [table for section in sections for table in section.tables]
    csv = tables.as_csv(rows)
    _keep_earlier(folder, csv)
    write_atomic(folder / "results.csv", csv)
    write_atomic(folder / "results.md", "\n".join(map(tables.as_markdown, every)))
    write_atomic(folder / "results.tex", "\n".join(map(tables.as_latex, every)))
    stems: list[str] = []
    for section in sections:
        stem = slug(section.title)
        stems.append(f"{stem}-{len(stems)}" if stem in stems else stem)
        for name, content in section.figures.items():
            write_atomic(folder / "figures" / f"{stems[-1]}-{name}", content)
    write_atomic(folder / "report.html", _page(title, sections))

    console = Console()
    if not console.is_terminal:
        console.width = 160
    for table in every:
        console.print(tables.for_terminal(table))
    print(f"Report: {folder / 'report.html'}")


def _keep_earlier(folder: Path, csv: str) -> None:
    """Move aside a report that says something else than the new one."""
    old = folder / "results.csv"
    if old.exists() and old.read_bytes() != csv.encode():
        (folder / "earlier").mkdir(exist_ok=True)
        kept = Path(
            tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=folder / "earlier")
        )
        for name in _FILES:
            if (folder / name).exists():
                shutil.move(folder / name, kept / name)
        print(f"The earlier report is now in {kept}")


def _page(title: str, sections: list[Section]) -> str:
    def embedded(name: str, content: bytes) -> str:
        return f"data:image/{Path(name).suffix[1:]};base64,{base64.b64encode(content).decode()}"

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    source = (resources.files(__package__) / "report.html.j2").read_text(encoding="utf-8")
    tools: dict[str, Any] = {"embedded": embedded, "yaml": dump_yaml}
    return environment.from_string(source).render(title=title, sections=sections, **tools)
