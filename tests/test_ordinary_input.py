"""Input in the forms that users bring, and runs that must not be lost to their size."""

import os
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import prlmc_jax
from prlmc_jax.runtime import threads
from tests.expect import assert_moments
from tests.models import DATA, KEY, START, logdensity, sample


def test_a_leaf_of_size_zero_is_sampled(tmp_path):
    start = {"a": 0.0, "b": jnp.zeros(0)}
    result = prlmc_jax.sample(KEY, lambda p: -(p["a"] ** 2) / 2, start, num_draws=100)
    result.save(tmp_path / "run.npz")
    assert prlmc_jax.load(tmp_path / "run.npz").draws["b"].shape == (16, 100, 0)
    assert_moments(result.draws["a"], 0, 1)
    result.summary()


def test_a_series_in_args_is_its_values():
    column = pd.Series(DATA, index=[7, 3, 5])
    result = prlmc_jax.sample(KEY, logdensity, START, args=(column,), num_draws=20)
    np.testing.assert_array_equal(result.draws["mean"], sample(num_draws=20).draws["mean"])


def test_integers_that_32_bits_cannot_hold_do_not_wrap_around():
    def of_counts(x, counts):
        return -jnp.sum((x - counts / 1e9) ** 2) / 2

    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[0\]"):
        prlmc_jax.sample(KEY, of_counts, np.zeros(3), args=(np.array([2, 3, 4]) * 10**9,))


def test_a_checkpoint_that_cannot_be_written_loses_no_draws(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = sample(num_draws=100, checkpoint=tmp_path / "run.npz")
    assert_moments(result.draws["mean"], DATA, 1)
    assert any("checkpoint was not written" in text for text in result.warnings())
    assert not list(tmp_path.iterdir())


def test_many_stored_numbers_need_little_more_memory_than_their_draws(monkeypatch):
    monkeypatch.setattr(threads, "available", lambda: 2)  # Each holds 10 MB, whatever the draws.
    x = np.linspace(0, 1, 1000)
    tracemalloc.start()
    try:
        result = sample(num_draws=1000, keep=lambda p: p["log_rate"] + p["mean"][0] * x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * result.draws.nbytes


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, prlmc_jax
jax.config.update("jax_enable_x64", {is_wide})

def forward(x):
    def in_numpy(x):
        return -np.sum(np.square(x), axis=-1) / 2, -np.asarray(x)
    like = jax.ShapeDtypeStruct((), x.dtype), x
    return jax.pure_callback(in_numpy, like, x, vmap_method="expand_dims")

density = jax.custom_vjp(lambda x: forward(x)[0])
density.defvjp(forward, lambda gradient, weight: (weight * gradient,))
result = prlmc_jax.sample(jax.random.key(0), density, np.ones({size}), num_draws=100)
assert not result.warnings()
np.save({path!r}, result.draws)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs an affinity mask")
@pytest.mark.parametrize(("size", "is_wide"), [(300, False), (250, True)])
def test_a_large_density_behind_a_callback_is_sampled_on_one_core(size, is_wide, tmp_path):
    script = ON_ONE_CORE.format(size=size, is_wide=is_wide, path=str(tmp_path / "draws.npy"))
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300, cwd=Path.cwd())
    assert_moments(np.load(tmp_path / "draws.npy")[..., :5], 0, 1)
