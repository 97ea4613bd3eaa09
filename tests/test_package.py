"""The package as a user installs and imports it."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import hatchling.build
import numpy as np
import pytest

from benchmarks import targets

ROOT = Path(__file__).parents[1]


def python(*arguments, **options):
    command = [sys.executable, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_importing_starts_no_backend_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import prlmc_jax
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
print(len(jax.devices("cpu")), *{"arviz", "matplotlib", "numpyro"} & set(sys.modules))
"""
    assert python("-c", script, cwd=ROOT).split() == ["3"]


@pytest.mark.slow
def test_the_wheel_runs_eight_schools_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / hatchling.build.build_wheel(str(tmp_path))) as wheel:
        assert "prlmc_jax/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path)
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = python("-m", "prlmc_jax", cwd=tmp_path, env=environment)
    assert "Warning" not in printed
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines()}
    means = [float(rows[name][0]) for name in [*(f"theta[{i}]" for i in range(8)), "mu"]]
    mean, sd = targets.load("centred_schools").reference()
    assert (np.abs(means - mean[:9]) < (0.02 + 4.5 / np.sqrt(2000)) * sd[:9]).all()
