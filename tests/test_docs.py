"""The code in the README, the manual and the quickstart runs, and prints what the page shows."""

import re
import runpy
from pathlib import Path

import pytest

import longcart

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        assert capsys.readouterr().out == shown


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "vignettes" / "quickstart.py"))
    assert re.search(
        r"(?s)5 subgroups.*Call:.*Likelihood ratio test \(ML\).*3 subgroups", capsys.readouterr().out
    )


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / path).exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / path).read_text("utf-8"))
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_listed_and_has_a_docstring():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8")))
    public = [(module, name) for module in (longcart, longcart.datasets) for name in module.__all__]
    types = [getattr(longcart, name) for name in longcart.__all__ if name.endswith(("Result", "Table"))]
    public += [(kind, name) for kind in types for name in dir(kind)]
    for owner, name in public:
        assert name.startswith("_") or (name in listed and getattr(owner, name).__doc__), name
