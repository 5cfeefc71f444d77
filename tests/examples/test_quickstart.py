import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.launch import ROOT


@pytest.mark.slow
@pytest.mark.long
def test_the_notebook_learns_and_ends_with_the_credit_view(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    before, after = map(float, re.search(r"([\d.]+)% before, ([\d.]+)% after", printed).groups())
    assert after > before + 20
    assert "boxed" in notebook.cells[-1].outputs[-1]["data"]["text/html"]
