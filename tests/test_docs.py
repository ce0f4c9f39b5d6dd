"""The examples in the README and the manual run, and their links lead somewhere."""

import re

import pytest

import hetjax as hj
from hetjax.api.outliers.scan import Scan
from hetjax.api.posterior import sampling  # noqa: F401  (defines every kind of posterior)
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=name_of)
def test_examples_run_and_print_what_the_page_shows(page, capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, name_of(page), "exec"), namespace)
    assert all(value.converged for value in namespace.values() if hasattr(value, "confint"))
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {index.parent / file for file in re.findall(r"\]\(([^)#]+)", index.read_text("utf-8"))}
    assert not set(PAGES) - listed - {index, ROOT / "README.md"}


def test_the_reference_names_everything_public():
    def family(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in family(child))]

    kinds = [
        each for kind in (hj.Fit, hj.Model, hj.Posterior, hj.Study, Scan) for each in family(kind)
    ]
    members = {name for kind in kinds for name in vars(kind) if not name.startswith("_")}
    public = {*hj.__all__, *hj.priors.__all__, *hj.datasets.__all__, *members}
    assert not public - set(
        re.findall(r"[`.](\w+)[`(]", (ROOT / "docs" / "api.md").read_text("utf-8"))
    )
