"""The rule that ends warm-up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.geometry import frame
from prlmc_jax.sampler import retune, tally
from prlmc_jax.sampler.round import Tuning


@pytest.mark.parametrize("num_chains", [2, 4, 16])
@pytest.mark.parametrize("size", [2, 500])
def test_warm_up_waits_for_a_straggler_and_seldom_for_chance(size, num_chains):
    center = jnp.zeros(size)
    tuning = Tuning(frame.unit(jax.random.key(0), center), 0.5, 0.5, 0.02, 2.0)
    calm = tally.empty(center)._replace(time=jnp.array(1000.0))
    is_over = jax.vmap(lambda logdensities: retune.is_over(tuning, calm, 0.0, logdensities))

    gaussian = -np.random.default_rng(0).chisquare(size, (1000, num_chains)) / 2
    assert is_over(gaussian).mean() > 0.98
    gaussian[:, 0] -= 25 * np.sqrt(size)
    assert not is_over(gaussian).any()
