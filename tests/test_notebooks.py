"""The notebooks run. Run as a module, this stores their outputs."""

import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
    notebook.metadata["language_info"] = {"name": "python"}
    return notebook


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_outputs(path):
    stored, fresh = outputs(nbformat.read(path, as_version=4)), outputs(executed(path))
    assert not [output.text for output in stored if output.get("name") == "stderr"]
    assert [set(o.data) for o in stored if "data" in o] == [
        set(o.data) for o in fresh if "data" in o
    ]


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.name.startswith(tuple(sys.argv[1:] or [""])):
            nbformat.write(executed(path), path)
