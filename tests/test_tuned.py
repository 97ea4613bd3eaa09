"""The tuned window as an init and step pair."""

import jax
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from tests.expect import assert_law, assert_moments
from tests.models import DATA, KEY, START, logdensity


@pytest.fixture(scope="module")
def tuned():
    positions, tuning = prlmc_jax.tune(KEY, logdensity, START, args=(DATA,))
    return positions, prlmc_jax.tuned_prklmc(logdensity, tuning, args=(DATA,))


def test_a_users_own_loop_samples_the_posterior(tuned):
    positions, algorithm = tuned
    run = jax.vmap(lambda key, position: prlmc_jax.run(key, algorithm, position, 400))
    final, draws = run(jax.random.split(KEY, 16), positions)
    assert_moments(draws["mean"], DATA, 1)
    assert_law(draws["log_rate"], stats.loggamma(3))
    expected = jax.vmap(logdensity, (0, None))(final.position, DATA)
    np.testing.assert_allclose(final.logdensity, expected)


def test_the_positions_of_all_chains_are_refused_as_one_chains(tuned):
    positions, algorithm = tuned
    with pytest.raises(ValueError, match="one chain's position"):
        algorithm.init(positions)
