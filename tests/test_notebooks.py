"""The notebooks in examples/ run from top to bottom. Each ends by asserting what its prose claims."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
each_notebook = pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """One kernel for all notebooks, which spares each the imports and the tracing."""
    folder = tmp_path_factory.mktemp("kernel")
    # Without folders to search, the kernel is this interpreter and not one that the user has installed.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_spec_manager=specs, transport="ipc", ip=str(folder / "ipc"))
    client = NotebookClient(nbformat.v4.new_notebook(), km=manager, timeout=600)
    with client.setup_kernel(cwd=str(folder), cleanup_kc=True):
        yield client


@each_notebook
def test_a_notebook_runs_and_its_checks_hold(path, client):
    client.nb = notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f -s"))
    for index, cell in enumerate(notebook.cells):
        client.execute_cell(cell, index)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_a_notebook_has_checks_and_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "assert " in code[-1].source
    assert not any(cell.outputs or cell.execution_count for cell in code)


@each_notebook
def test_a_notebook_is_listed_and_its_links_lead_somewhere(path):
    assert f"({path.name})" in (EXAMPLES / "README.md").read_text(encoding="utf-8")
    cells = nbformat.read(path, as_version=4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\(([^)#]+)", prose)
    assert links and [link for link in links if not (EXAMPLES / link).exists()] == []
