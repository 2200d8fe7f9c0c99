"""The site that `make docs` has just built."""

import importlib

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
