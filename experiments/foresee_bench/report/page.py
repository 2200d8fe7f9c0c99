"""report.html: one file that needs nothing else."""

import base64
import io
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
from PIL import Image

from foresee_agent.internal import dump_yaml
from foresee_bench.records import Record
from foresee_bench.report.figures import CAPTIONS
from foresee_bench.report.summary import Verdict
from foresee_bench.report.tables import Table, number

RISK_FIGURE = "risk.png"  # which stands in the summary, and not in its section


class Section(NamedTuple):
    title: str
    tables: list[Table]
    figures: dict[str, bytes]
    groups: list[list[Record]]  # runs that differ only in their seeds
    verdict: Verdict | None = None  # a study has none
    notes: Sequence[str] = ()


def _picture(content: bytes) -> dict[str, Any]:
    image = Image.open(io.BytesIO(content))
    source = f"data:{image.get_format_mimetype()};base64,{base64.b64encode(content).decode()}"
    return {"src": source, "width": image.width, "height": image.height}


def render(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    source = (resources.files(__package__) / "report.html.j2").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        title=title,
        sections=sections,
        captions=CAPTIONS,
        risk_figure=RISK_FIGURE,
        picture=_picture,
        number=number,
        yaml=dump_yaml,
    )
