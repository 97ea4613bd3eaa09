"""The package as a user installs and imports it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import hatchling.build
import numpy as np
import pytest

from benchmarks import targets
from prlmc_jax import __main__ as demonstration
from tests.test_docs import examples

ROOT = Path(__file__).parents[1]


def python(*arguments, executable=sys.executable, **options):
    done = subprocess.run([executable, *arguments], stdout=subprocess.PIPE, text=True, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_importing_starts_no_backend_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import prlmc_jax
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
print(len(jax.devices("cpu")), *{"arviz", "matplotlib", "numpyro", "pymc"} & set(sys.modules))
"""
    assert python("-c", script, cwd=ROOT).split() == ["3"]


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    return tmp_path / hatchling.build.build_wheel(str(tmp_path))


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("prlmc_jax/**/*.py")}
    assert packed == sources | {"prlmc_jax/py.typed"}


class Elsewhere:
    """An environment outside the checkout, held to the lowest versions that the package admits."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "environment" / "bin" / "python"
        self.uv("venv", "--python", sys.executable, "environment")
        extras = [f"--extra={extra}" for extra in ("arviz", "bambi", "numpyro", "plot")]
        lowest = ["--resolution=lowest-direct", "--output-file=lowest.txt", *extras]
        self.uv("pip", "compile", "--python", self.python, *lowest, ROOT / "pyproject.toml")

    def uv(self, *arguments):
        python("-m", "uv", "--quiet", *arguments, cwd=self.folder)

    def install(self, *requirements):
        self.uv("pip", "install", "--python", self.python, "-c", "lowest.txt", *requirements)

    def run(self, *arguments, cwd=None):
        environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "MPLBACKEND": "agg"}
        environment.pop("PYTHONPATH", None)
        return python(*arguments, executable=self.python, cwd=cwd or self.folder, env=environment)


def git_address(folder):
    """A repository of the files as they are now, whether or not they are committed."""
    shutil.copytree(ROOT / "prlmc_jax", folder / "prlmc_jax")
    for name in ".gitignore", "LICENSE", "README.md", "pyproject.toml":
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in ["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "All"]:
        subprocess.run([*git, *command], check=True, cwd=folder)
    return f"git+{folder.as_uri()}"


WITHOUT_EXTRAS = """
import importlib
for module in "numpyro", "pymc", "results.arviz", "results.plot":
    try:
        importlib.import_module(f"prlmc_jax.{module}")
    except ImportError as error:
        print(str(error).partition("pip install ")[2])
"""


@pytest.mark.slow
def test_the_demonstration_puts_the_papers_samplers_beside_the_exact_answer(capsys, monkeypatch):
    monkeypatch.setattr(demonstration, "CHAINS", 500)
    demonstration.show_the_papers_samplers()
    rows = {row[0]: row[1:] for row in map(str.split, capsys.readouterr().out.splitlines())}
    weights = 1 / (demonstration.SPREAD**2 + demonstration.ERRORS**2)
    sd = (weights.sum() + 1 / 25) ** -0.5
    mean = sd**2 * weights @ demonstration.EFFECTS
    assert rows["exact"][:3] == [f"{mean:.2f}", "+/-", f"{sd:.2f}"]
    for parallel, sequential in ("pRLMC", "RLMC"), ("pRKLMC", "RKLMC"):
        rounds, *found = (rows[parallel][i] for i in (0, 1, 3))
        assert np.abs(np.array(found, float) - [mean, sd]).max() < 4.5 * sd / np.sqrt(500)
        assert 5 * int(rounds) < int(rows[sequential][0].replace(",", ""))


@pytest.mark.install
def test_it_installs_and_works_elsewhere_with_the_lowest_versions(wheel, tmp_path):
    """One environment gains one extra after another, because each download takes time."""
    elsewhere = Elsewhere(tmp_path)
    elsewhere.install(wheel)
    assert elsewhere.run("-c", WITHOUT_EXTRAS).split() == ["numpyro", "pymc", "arviz", "matplotlib"]
    printed = elsewhere.run("-m", "prlmc_jax")
    assert "Warning" not in printed
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines() if line}
    means = [float(rows[name][0]) for name in [*(f"theta[{i}]" for i in range(8)), "mu"]]
    mean, sd = targets.load("centred_schools").reference()
    assert (np.abs(means - mean[:9]) < (0.02 + 4.5 / np.sqrt(2000)) * sd[:9]).all()

    address = git_address(tmp_path / "repository")
    function, *models = examples(ROOT / "README.md")[1].split("\n\n")
    for extra, example in zip(["numpyro", "pymc"], models, strict=True):
        elsewhere.install(f"prlmc-jax[{extra}] @ {address}")
        elsewhere.run("-c", "\n".join([*function.splitlines()[:2], example]))

    elsewhere.install(f"prlmc-jax[arviz,bambi,plot] @ {address}", "hypothesis", "pytest")
    quick = [
        "tests/results",
        "tests/numpyro/test_sampling.py::test_arviz_gets_plates_data_and_the_pointwise_likelihood",
        "tests/pymc/test_bambi.py::test_a_fit_has_the_true_intercept_and_predicts",
    ]
    elsewhere.run(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow", *quick, cwd=ROOT
    )
