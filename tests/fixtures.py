"""One run of a Gaussian, which the ArviZ, plot and BlackJAX tests share."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.results.result import from_record, record_of

MEAN = np.array([1.0, -2.0, 3.0])


def logdensity(position):
    beta, scale = position["beta"], position["group"]["scale"]
    return -(jnp.sum((beta - MEAN) ** 2, axis=-1) + (scale / 2) ** 2) / 2


@pytest.fixture(scope="session")
def gaussian():
    start = {"beta": np.zeros(3), "group": {"scale": 0.0}}
    return types.SimpleNamespace(logdensity=logdensity, start=start, mean=MEAN)


@pytest.fixture(scope="session")
def result(gaussian):
    return prlmc_jax.sample(
        jax.random.key(0), logdensity, gaussian.start, num_draws=100, progress=False
    )


@pytest.fixture(scope="session")
def result_with(result):
    """The shared result with other fields in its draws, which needs no new sampler."""
    record = jax.device_get(record_of(result))
    return lambda **fields: from_record(record._replace(draws=record.draws._replace(**fields)))


@pytest.fixture(scope="session")
def assert_mean():
    """Check the mean of draws with axes (chain, draw, ...) to 4.5 errors from batch means."""

    def check(draws, expected):
        draws = np.asarray(draws, np.float64)
        batches = draws.reshape(40, -1, *draws.shape[2:]).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        np.testing.assert_array_less(np.abs(batches.mean(axis=0) - expected), 4.5 * error)
        # Chains that barely move would pass on the strength of their huge errors.
        np.testing.assert_array_less(error, draws.std(axis=(0, 1)) / 10)

    return check
