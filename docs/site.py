"""MkDocs hooks. The README, the examples and the reference become pages, so each has one source."""

import ast
import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PACKAGES = {
    "foresee_agent": ROOT,
    "foresee_envs": ROOT / "envs",
    "foresee_bench": ROOT / "experiments",
    "foresee_bench.classics": ROOT / "experiments",
}
# A task's other members are Gymnasium's, or the runner's business.
_TASK = """    options: {members: [problem], inherited_members: [problem]}

A Gymnasium env, whose keyword arguments are the keys of its [`task_config`](../../config.md#task_config).
"""


def _public(package: str) -> list[str]:
    source = PACKAGES[package].joinpath(*package.split("."), "__init__.py").read_text("utf-8")
    return next(
        ast.literal_eval(node.value)
        for node in ast.parse(source).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )


def _reference(package: str, name: str) -> str:
    return f"::: {package}.{name}\n" + _TASK * (package == "foresee_envs")


def _example(path: Path) -> str:
    return f"# {path.name}\n\n````{path.suffix[1:]}\n{path.read_text('utf-8')}````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    examples = sorted(p for p in (ROOT / "examples").iterdir() if p.suffix in (".py", ".yaml"))
    pages = {"index.md": readme.replace("](docs/", "](")}
    pages |= {f"examples/{path.name}.md": _example(path) for path in examples}
    reference = []
    for package in PACKAGES:
        made = {name: f"reference/{package}/{name}.md" for name in _public(package)}
        pages |= {page: _reference(package, name) for name, page in made.items()}
        reference.append({package: [{name: page} for name, page in made.items()]})

    # The manual is in the order of the README's table, and then whatever that leaves out.
    listed = re.findall(r"^\| \[[^]]+\]\(docs/([^)#]+)\)", readme, re.MULTILINE)
    manual = dict.fromkeys([*listed, *(file.src_uri for file in files.documentation_pages())])
    config.nav = [
        {"Home": "index.md"},
        *manual,
        {"Examples": [{path.name: f"examples/{path.name}.md"} for path in examples]},
        {"Reference": reference},
    ]
    pages["CITATION.cff"] = (ROOT / "CITATION.cff").read_text("utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _equation(match: re.Match[str]) -> str:
    """As MathML, which a browser draws with no script."""
    return f'<div class="equation">{convert(match[1].strip(), display="block")}</div>'


def on_page_markdown(markdown: str, **_: object) -> str:
    """Convert GitHub's displayed equations, and point links to an example's file at its page."""
    markdown = re.sub(r"^```math\n(.*?)^```$", _equation, markdown, flags=re.M | re.S)
    return re.sub(r"\]\((?:\.\./)?(examples/[\w.]+)\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Convert GitHub's inline formulas, whose backticks have kept them from Markdown."""
    return re.sub(r"\$<code>(.*?)</code>\$", lambda m: convert(html.unescape(m[1])), content)
