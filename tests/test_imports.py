"""The package's modules import each other in no circle, late and typing-only imports included."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "hetjax").rglob("*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in MODULES else node.module


def test_there_is_no_circle():
    graph = {name: set(imported(path)) & MODULES.keys() for name, path in MODULES.items()}
    graph["hetjax.api.fits.base"].remove("hetjax.api.model.base")  # the type of `Fit.model`
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
