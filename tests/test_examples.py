"""The notebooks, the README's example and the paper's script all run."""

import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT, python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "outputs are not kept in the repository"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    text = nbformat.writes(notebook)
    assert "image/png" in text and '"output_type": "error"' not in text


def test_the_readmes_example():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    assert 0.5 < float(python(code).split()[-1]) < 1.5


def test_the_paper_in_quick_mode(tmp_path):
    subprocess.run([sys.executable, "-m", "experiments.paper", "--quick", "--out", tmp_path], cwd=ROOT, check=True)
    page = (tmp_path / "quick" / "paper.md").read_text(encoding="utf-8")
    assert page.count("\n") > 50 and "agrees" in page
    figures = {path.name for path in (tmp_path / "quick" / "figures").iterdir()}
    assert figures == {path.name for path in (ROOT / "docs" / "figures").glob("paper_*")}
