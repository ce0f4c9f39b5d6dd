"""The manual's examples run and its links resolve, and everything public is documented."""

import inspect
import re

import pytest

import hetjax as hj
from hetjax.api.fits.cross_validation import CrossValidation
from hetjax.api.fits.refits import Refits
from hetjax.api.means.means import Means
from hetjax.api.model.marginal import MarginalLoglik
from hetjax.api.outliers.scan import Scan
from hetjax.api.posterior import sampling  # noqa: F401  (defines every kind of posterior)
from hetjax.api.posterior.base import PosteriorMaximum
from hetjax.api.reports.side_by_side import FitTable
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


def with_subclasses(*kinds):
    return [each for kind in kinds for each in (kind, *with_subclasses(*kind.__subclasses__()))]


def test_the_reference_names_everything_public():
    kinds = with_subclasses(hj.Fit, hj.Model, hj.Posterior, hj.Study, Scan)
    members = {name for kind in kinds for name in vars(kind) if not name.startswith("_")}
    public = {*hj.__all__, *hj.priors.__all__, *hj.datasets.__all__, *members}
    assert not public - set(
        re.findall(r"[`.](\w+)[`(]", (ROOT / "docs" / "api.md").read_text("utf-8"))
    )


def test_every_public_function_class_and_method_has_an_example():
    named = [getattr(each, name) for each in (hj, hj.priors, hj.datasets) for name in each.__all__]
    public = [
        each for each in named if callable(each) and each not in (hj.FitWarning, hj.InputError)
    ]
    results = (Scan, Refits, CrossValidation, PosteriorMaximum, MarginalLoglik, Means, FitTable)
    for kind in with_subclasses(hj.Fit, hj.Model, hj.Posterior, hj.Study, *results):
        methods = inspect.getmembers(kind, inspect.isfunction)
        public += [method for name, method in methods if not name.startswith("_")]
    own = [each for each in public if each.__module__.startswith("hetjax.")]
    assert not {f.__qualname__ for f in own if not re.search(r"Example:\s+>>> ", f.__doc__ or "")}
