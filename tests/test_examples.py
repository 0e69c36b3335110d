"""The notebooks, the examples of the docs and the paper's script all run, and so do those of the last release."""

import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT, python

RELEASE = "761cb07"


@pytest.mark.validation
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_as_it_is_now_and_as_it_was_released(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    texts = path.read_text(encoding="utf-8"), *as_released(f"notebooks/{path.name}")
    notebooks = (nbformat.reads(text, as_version=4) for text in texts)
    for notebook in {code_of(notebook): notebook for notebook in notebooks}.values():
        assert not any(cell.get("outputs") for cell in notebook.cells), "outputs are not kept in the repository"
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
        text = nbformat.writes(notebook)
        assert "image/png" in text and '"output_type": "error"' not in text


@pytest.mark.slow
def test_the_readmes_example():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    assert 0.5 < float(python(code).split()[-1]) < 1.5


@pytest.mark.validation
def test_the_paper_in_quick_mode(tmp_path):
    subprocess.run([sys.executable, "-m", "experiments.paper", "--quick", "--out", tmp_path], cwd=ROOT, check=True)
    page = (tmp_path / "quick" / "paper.md").read_text(encoding="utf-8")
    assert page.count("\n") > 50 and "agrees" in page
    figures = {path.name for path in (tmp_path / "quick" / "figures").iterdir()}
    assert figures == {path.name for path in (ROOT / "docs" / "gallery" / "figures").glob("paper_*")}


def code_of(notebook):
    return tuple(cell.source for cell in notebook.cells if cell.cell_type == "code")


def as_released(path):
    """A list of the file's text, which is empty for a new file or in a copy without the history."""
    shown = subprocess.run(["git", "show", f"{RELEASE}:{path}"], cwd=ROOT, capture_output=True, encoding="utf-8")
    return [] if shown.returncode else [shown.stdout]


@pytest.mark.validation
@pytest.mark.parametrize(
    "page", ["api", "bodies", "chambers", "dilute", "extensions", "model", "own_physics", "shapes", "steady"]
)
def test_the_examples_of_a_page_run_as_they_are_now_and_as_they_were_released(page, tmp_path, monkeypatch):
    texts = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), *as_released(f"docs/{page}.md")
    for index, code in enumerate({"\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)) for text in texts}):
        (tmp_path / str(index)).mkdir()
        monkeypatch.chdir(tmp_path / str(index))
        assert "import jaxsd" in code and "nan" not in python(code)
