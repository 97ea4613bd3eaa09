"""Real posteriors, against posteriordb's reference draws."""

import os

import jax
import pytest

import prlmc_jax
from benchmarks import targets


@pytest.mark.slow
@pytest.mark.skipif(
    not os.environ.get("POSTERIORDB"), reason="Set POSTERIORDB to a clone of posteriordb."
)
@pytest.mark.parametrize("name", targets.POSTERIORDB)
def test_a_real_posterior_is_quick_and_right(name):
    target = targets.load(name)

    def sample(ess):
        key, start = jax.random.key(0), target.start
        return prlmc_jax.sample(key, target.logdensity, start, args=target.args, target_ess=ess)

    assert sample(1000).rounds <= 1000
    # Each side has an ESS of 10,000, so a mean errs by 0.014 sd and an sd by 1% or a little more.
    mean_error, sd_error = target.errors(sample(10_000).draws)
    assert mean_error < 0.07
    assert sd_error < 0.05
