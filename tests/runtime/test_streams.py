import numpy as np
import scipy.stats

from prlmc_jax.runtime import streams


def test_the_uniform_streams_of_neighbouring_keys_and_attempts_are_unrelated():
    rows = [
        streams.uniform(np.array([0, seed], np.uint32), stream, np.zeros(4000))
        for seed in range(4)
        for stream in range(3)
    ]
    assert scipy.stats.kstest(np.ravel(rows), scipy.stats.uniform(-1, 2).cdf).pvalue > 1e-4
    assert np.abs(np.corrcoef(rows) - np.eye(12)).max() < 4.5 / np.sqrt(4000)
