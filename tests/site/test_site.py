"""The site that `make docs` has just built."""

import importlib
import re

from support import ROOT

SITE = ROOT / "site"


def public_names():
    for source in (ROOT, ROOT / "envs", ROOT / "experiments"):
        for path in source.glob("foresee_*/**/*.py"):
            if "\n__all__" in path.read_text():
                parts = path.relative_to(source).with_suffix("").parts
                module = ".".join(parts).removesuffix(".__init__")
                yield from ((module, name) for name in importlib.import_module(module).__all__)


def test_every_public_name_has_a_page_that_describes_it():
    names = list(public_names())
    assert ("foresee_agent", "Agent") in names
    for module, name in names:
        page = (SITE / "reference" / module / f"{name}.html").read_text()
        assert f'id="{module}.{name}"' in page
        assert getattr(importlib.import_module(module), name).__doc__, f"{name} has no docstring"


def test_every_formula_is_mathml_and_no_page_needs_the_network():
    source, page = (ROOT / "docs/method.md").read_text(), (SITE / "method.html").read_text()
    assert page.count('display="block"') == source.count("```math") >= 5
    assert page.count('display="inline"') == source.count("$`")
    for formula in re.findall(r"<math.*?</math>", page):
        assert "\\" not in formula  # a command that the converter does not know
    for path in SITE.glob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', path.read_text())
