"""Writing everything that people read: the terminal's tables, the files and the page."""

import shutil
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from foresee_agent.internal import write_atomic
from foresee_bench import progress
from foresee_bench.records import Record, slug
from foresee_bench.report import leaderboard, page, summary, tables
from foresee_bench.report.figures import figures
from foresee_bench.report.page import Section
from foresee_bench.report.risk_figure import cost_against_risk

_FILES = ("results.csv", "results.md", "results.tex", "report.html", "figures")


def _scenario(name: str, entries: list[leaderboard.Entry], rows: list[leaderboard.Row]) -> Section:
    verdict, drawn = summary.judge(rows, entries), dict(figures(entries))
    if plot := cost_against_risk(verdict, [entry.label for entry in entries if entry.episodes()]):
        drawn[page.RISK_FIGURE] = plot
    groups = [entry.runs for entry in entries]
    return Section(name, tables.scenario_tables(rows), drawn, groups, verdict)


def publish(records: Sequence[Record], folder: Path, title: str) -> None:
    sections, rows, scenarios = [], [], leaderboard.group(records)
    with progress.shown("drawing the report", len(scenarios), logged=len(scenarios) > 1) as tick:
        for scenario, entries in scenarios.items():
            progress.doing(f"drawing {scenario}")
            ranked = leaderboard.rows(scenario, entries)
            rows += ranked
            sections.append(_scenario(scenario, entries, ranked))
            tick()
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
    write_atomic(folder / "report.html", page.render(title, sections))

    console = Console()
    if not console.is_terminal:
        console.width = 160
    for table in every:
        console.print(tables.for_terminal(table))
    for verdict in (section.verdict for section in sections if section.verdict):
        print(tables.printable(f"{verdict.scenario}: {verdict.headline}"))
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
