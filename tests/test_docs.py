"""Every example in the README and the docs runs, and every link leads somewhere."""

import importlib.util
import re
import subprocess
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

from tests.expect import assert_moments
from tests.pymc.conftest import no_compiling  # noqa: F401  A fixture that applies itself.

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(
        r"^ *```(\S*).*?\n(.*?)^ *```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def examples(page):
    return [text for language, text in blocks(page) if language == "python"]


def check_growth(example):
    """Logistic growth has a closed form, so quadrature gives the posterior of its rate."""
    rates = np.linspace(0.5, 1.5, 2001)
    curves = 1 / (1 + 9 * np.exp(-np.outer(rates, example["times"])))
    likelihood = scipy.stats.norm.pdf(example["sizes"], curves, 0.05).prod(axis=1)
    weights = likelihood * scipy.stats.lognorm(0.5).pdf(rates)
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    assert_moments(example["result"].draws["rate"], mean, sd)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    with jax.enable_x64(page.name != "README.md"):  # A newcomer has JAX's default of 32 bits.
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    if page.name == "odes.md":
        check_growth(namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_commands_parse_and_name_things_that_exist(page):
    """They install, build or take minutes, or need a cluster, so they are not run here."""
    known = {"python", "bash", "sh", "text", "{eval-rst}", "{include}", "{toctree}"}
    assert {language for language, _ in blocks(page)} <= known
    script = "\n".join(text for language, text in blocks(page) if language in ("bash", "sh"))
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    for target in re.findall(r"^make (\S+)", script, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text("utf-8")
    for module in re.findall(r"python -m (\S+)", script):
        assert importlib.util.find_spec(module), module
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for extras in re.findall(r'"(?:\.|prlmc-jax)\[(.*?)\]', script):
        assert set(extras.split(",")) <= set(project["optional-dependencies"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
