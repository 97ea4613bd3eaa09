import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import prlmc_jax
from prlmc_jax.runtime.extras import needs


@pytest.mark.parametrize(
    ("package", "module", "use"),
    [
        ("numpyro", "prlmc_jax.numpyro", lambda _: importlib.import_module("prlmc_jax.numpyro")),
        ("pymc", "prlmc_jax.pymc", lambda _: importlib.import_module("prlmc_jax.pymc")),
        ("arviz", "prlmc_jax.results.arviz", lambda result: result.to_arviz()),
        ("matplotlib", "prlmc_jax.results.plot", lambda result: result.plot()),
    ],
)
def test_a_missing_extra_says_how_to_install_it(monkeypatch, result, package, module, use):
    for name in [name for name in sys.modules if name.startswith((module, f"{package}."))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        use(result)


def test_a_broken_extra_keeps_its_own_error():
    with pytest.raises(ImportError, match="No module named 'its_dependency'"), needs("arviz", "It"):
        importlib.import_module("its_dependency")


def test_importing_needs_no_extra_and_starts_no_backend():
    program = """
import sys, jax, prlmc_jax
assert not {"numpyro", "arviz", "matplotlib"} & set(sys.modules)
import prlmc_jax.numpyro
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a backend has started.
print(len(jax.devices("cpu")))
"""
    root = Path(prlmc_jax.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", program], cwd=root, capture_output=True, text=True)
    assert done.stdout.strip() == "3", done.stderr
