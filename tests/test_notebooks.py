"""The notebooks read without running, use public names only, and run."""

import ast
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import tfhybrid

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
NOISE = re.compile(r"WARNING|Warning|/(tmp|home|root|work|opt|Users)/")


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def path(request):
    return request.param


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def test_all_five_are_found():
    assert len(NOTEBOOKS) == 5


def test_stored_outputs_are_from_one_clean_run(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert outputs(notebook)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not NOISE.search(output.get("text") or output.data["text/plain"])


def test_only_public_names_are_used(path):
    source = "\n".join(cell.source for cell in code_cells(nbformat.read(path, 4)))
    used = {
        node.attr
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "tfhybrid"
    }
    assert used
    assert used <= set(tfhybrid.__all__)
    assert not re.search(r"^\s*(from tfhybrid|import tfhybrid\.)", source, re.MULTILINE)


def test_links_lead_somewhere(path):
    text = "\n".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "markdown")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (path.parent / link).exists()] == []


@pytest.mark.notebooks
def test_runs_and_shows_as_much_as_is_stored(path, tmp_path, monkeypatch):
    def pictures(notebook):
        return sum("image/png" in output.get("data", {}) for output in outputs(notebook))

    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=1800)
    assert pictures(notebook) == stored
    printed = (o.get("text") or o.data["text/plain"] for o in outputs(notebook))
    assert not re.search(r"\b(nan|inf)\b", "\n".join(printed), re.IGNORECASE)
