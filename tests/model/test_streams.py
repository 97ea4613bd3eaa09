import jax
import numpy as np
import pytest
import scipy.stats

from prlmc_jax.model import streams


@pytest.mark.parametrize("seed", [0, 2**31 - 1])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_normals_are_those_of_jax(seed, impl):
    key = jax.random.split(jax.random.key(seed, impl=impl))[1]
    table, row = streams.normals(key, np.float32, (300, 100), (7,))
    expected = jax.random.normal(key, (30_007,), np.float32)
    np.testing.assert_array_equal(np.append(table, row), expected)


def test_the_extreme_words_give_finite_normals():
    assert np.isfinite(streams._as_normals(np.array([0, 2**32 - 1], np.uint32))).all()


def test_the_uniform_streams_of_neighbouring_keys_and_attempts_are_unrelated():
    rows = [
        streams.uniform(np.array([0, seed], np.uint32), np.int32(stream), (4000,))
        for seed in range(4)
        for stream in (streams.SEARCH, streams.STARTS, streams.STARTS - 1)
    ]
    assert scipy.stats.kstest(np.ravel(rows), scipy.stats.uniform(-1, 2).cdf).pvalue > 1e-4
    assert np.abs(np.corrcoef(rows) - np.eye(12)).max() < 4.5 / np.sqrt(4000)
