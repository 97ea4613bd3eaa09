"""Run each notebook from an empty folder, in a kernel of this interpreter."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import nbformat
import pytest
from nbclient import NotebookClient

import prlmc_jax
from tests.marks import some_long

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# What a notebook's text promises of its own output.
CLAIMS = {
    "1_first_posterior": "gap.max() < 0.2 and result.rounds < leapfrogs / 10",
    "2_how_it_works": "errors[-1] < errors[0] / 20 and plan.guaranteed",
    "3_numpyro_hierarchical": (
        "result.diagnostics.mode_weights[1] > 0.4 and fit.sample_stats['diverging'].mean() < 0.01"
    ),
    "4_accelerator_benchmark": "gap.max() < 0.3 and min(speeds.values()) > 0 and benchmark",
}


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    spec = tmp_path / "kernels" / "under-test" / "kernel.json"
    spec.parent.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec.write_text(json.dumps({"argv": argv, "display_name": "test", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(prlmc_jax.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("PRLMC_JAX_QUICK", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("PIP_NO_INDEX", "1")  # The install cell must find nothing to do.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return spec.parent.name


@pytest.mark.notebook
@pytest.mark.parametrize(
    "path",
    some_long(NOTEBOOKS, NOTEBOOKS[0], *NOTEBOOKS[2:]),
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_and_shows_what_it_claims(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    NotebookClient(notebook, kernel_name=kernel, timeout=600).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("SamplingWarning" in output.get("text", "") for output in outputs)


@each_notebook
def test_a_notebook_stores_no_output_and_no_address(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert not re.search(r"https?://|/(home|tmp|Users)/", path.read_text(encoding="utf-8"))


def install_cell(path):
    cells = nbformat.read(path, as_version=4).cells
    return next(cell.source for cell in cells if cell.cell_type == "code")


@each_notebook
def test_the_install_cell_asks_for_a_source_when_the_package_is_missing(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "prlmc_jax", None)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(install_cell(path), {})


@each_notebook
def test_the_install_cell_holds_jax_and_explains_a_conflict(path, monkeypatch):
    commands = []

    def pip(command, **_):
        commands.append(command)
        return subprocess.CompletedProcess(command, 1, "", "ResolutionImpossible")

    monkeypatch.setitem(sys.modules, "prlmc_jax", None)
    monkeypatch.setattr(subprocess, "run", pip)
    with pytest.raises(RuntimeError, match=r"ResolutionImpossible\n.*together with its plug-in"):
        exec(install_cell(path).replace('SOURCE = ""', 'SOURCE = "a.whl"'), {})
    held = [f"jax=={jax.__version__}", f"jaxlib=={jaxlib.__version__}"]
    assert [command[-3:] for command in commands] == [["a.whl", *held]]


def test_every_notebook_is_found():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)
