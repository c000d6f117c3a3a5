"""The README, the docs and the notebooks run as written."""

import inspect
import json
import re

import pytest

import sparse_hess_jax as shj
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert {name for name, _ in found} <= {"mermaid", "python", "sh"}
    return [code for name, code in found if name == language]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.manual] * (page.stem == "ipopt"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python("\n".join([*blocks(page, "python"), "print('end')"])).count("end\n")


def test_shell_blocks_are_what_ci_runs():
    script = (ROOT / ".ci" / "run").read_text()
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    assert lines and all(line.split("#")[0].strip() in script for line in lines)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", shj.__all__)
def test_the_reference_has_each_name_with_its_arguments(name):
    text, item = (ROOT / "docs" / "reference.md").read_text("utf-8"), getattr(shj, name)
    if inspect.isfunction(item):
        parameters = inspect.signature(item).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        name += str(bare).replace("'", '"')
    assert f"`{name}" in text


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_can_be_read_without_running_them(path):
    text = path.read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert '"image/png"' in text and '"stderr"' not in text
    assert len(text) < 200_000


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
