"""Real posteriors, against posteriordb's reference draws."""

import os

import jax
import pytest

import prlmc_jax
from benchmarks import targets
from tests.marks import some_long


@pytest.mark.slow
@pytest.mark.skipif(
    not os.environ.get("POSTERIORDB"), reason="Set POSTERIORDB to a clone of posteriordb."
)
@pytest.mark.parametrize("name", some_long(targets.POSTERIORDB, "diamonds", "garch", "gp"))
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


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("POSTERIORDB"), reason="It needs posteriordb too.")
@pytest.mark.parametrize("seed", [1, 8])
def test_the_search_crosses_a_plateau_from_which_the_way_to_a_poor_mode_is_downhill(seed):
    """From these starts the first climb ends in a mode with a 10¹⁴th of the mass."""
    target = targets.load("lotka_volterra")
    start, options = target.random_start(seed), {"args": target.args, "target_ess": 1000}
    result = prlmc_jax.sample(jax.random.key(seed), target.logdensity, start, **options)
    assert target.errors(result.draws)[0] < 4.5 / 1000**0.5


@pytest.mark.long
@pytest.mark.skipif(not os.environ.get("POSTERIORDB"), reason="It needs posteriordb too.")
def test_a_field_is_found_though_it_has_no_mode_at_a_start_that_is_better_than_the_origin():
    target = targets.load("bym2")
    options = {"args": target.args, "target_ess": 1000, "max_rounds": 1500}
    result = prlmc_jax.sample(
        jax.random.key(7), target.logdensity, target.random_start(7), **options
    )
    assert "latent field" in result.bends()[0]
