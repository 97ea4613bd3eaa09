"""The host's store of draws."""

import jax
import numpy as np

from prlmc_jax.driver.store import Store
from prlmc_jax.sampler.round import Draw

NUMBERS = np.arange(30.0).reshape(3, 10)
DRAWS = Draw([NUMBERS[..., None] + np.ones(2)], NUMBERS, NUMBERS > 12, -NUMBERS, NUMBERS / 30)


def part(first, last=None):
    return jax.tree.map(lambda leaf: leaf[:, first:last], DRAWS)


def test_blocks_follow_the_earlier_draws_and_an_older_store_stays_as_it_was():
    first = Store.of(part(0, 2)).plus(part(2), 1, 5)
    last = first.plus(part(3), 2, 5).plus(part(5), 4, 10)
    jax.tree.map(np.testing.assert_array_equal, first.draws(), part(0, 3))
    jax.tree.map(np.testing.assert_array_equal, last.draws(), part(0, 9))


def test_draws_are_not_copied_on_the_way_to_a_known_goal():
    first = Store.of(part(0, 0)).plus(part(0), 4, 10)
    last = first.plus(part(4), 6, 10).draws().logdensity
    assert np.shares_memory(first.draws().logdensity, last)
    assert np.shares_memory(np.asarray(jax.device_put(last, jax.devices("cpu")[0])), last)
