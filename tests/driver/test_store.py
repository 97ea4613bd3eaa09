"""The host's store of draws, and the chains that it makes of the walkers'."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from prlmc_jax.driver.store import Store
from prlmc_jax.sampler.kernel import Draw


def numbered(num_rows, length):
    """Draw j of row i holds 1000 i + j."""
    numbers = 1000.0 * np.arange(num_rows)[:, None] + np.arange(length)
    return Draw([numbers[..., None] + np.ones(2)], numbers, numbers > 12, -numbers, numbers / 30)


def part(draws, first, last=None):
    return jax.tree.map(lambda leaf: leaf[:, first:last], draws)


def empty(num_chains, num_walkers, most=None):
    return Store.after(numbered(num_chains, 0), num_walkers, most)


def plus(store, draws):
    """Add draws with axes (walker, draw), round after round."""
    rows = jax.tree.map(lambda leaf: np.concatenate(leaf.swapaxes(0, 1)), draws)
    rows = rows._replace(position=rows.position[0])
    return store.plus(rows, np.ones(len(rows.position), bool), lambda positions: [positions])


def test_blocks_follow_the_earlier_draws_and_an_older_store_stays_as_it_was():
    draws = numbered(3, 10)
    first = plus(Store.after(part(draws, 0, 2), 3, None), part(draws, 2, 3))
    last = plus(plus(first, part(draws, 3, 5)), part(draws, 5, 9))
    jax.tree.map(np.testing.assert_array_equal, first.draws(), part(draws, 0, 3))
    jax.tree.map(np.testing.assert_array_equal, last.draws(), part(draws, 0, 9))


def test_a_chain_holds_its_walkers_end_to_end():
    found = plus(empty(2, 4, most=5), numbered(4, 3)).draws().logdensity
    assert found.tolist() == [[0, 1, 1000, 1001, 1002], [2000, 2001, 3000, 3001, 3002]]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 20), st.integers(1, 100), st.integers(1, 30))
def test_every_walker_gives_its_first_draws_in_order_and_an_even_share(chains, walkers, length):
    store = empty(chains, walkers, most=length)
    needed = store.needed(length)
    found = plus(store, numbered(walkers, needed)).draws().logdensity
    assert found.shape == (chains, length)
    owners, places = np.divmod(found.ravel().astype(int), 1000)
    shares = np.bincount(owners, minlength=walkers)
    assert np.ptp(shares) <= 1
    assert (np.diff(owners) >= 0).all()
    assert places.tolist() == [place for share in shares for place in range(share)]


def test_draws_are_not_copied_on_the_way_to_a_known_goal():
    draws = numbered(6, 10)
    first = plus(empty(3, 6, most=20), part(draws, 0, 4))
    last = plus(first, part(draws, 4)).draws().logdensity
    assert np.shares_memory(first.by_walker().logdensity, last)
    assert np.shares_memory(np.asarray(jax.device_put(last, jax.devices("cpu")[0])), last)


def test_a_burn_in_has_no_limit_and_costs_each_walker_as_many_draws():
    store = plus(Store.after(numbered(2, 0), 2, 3, is_burning_in=True), numbered(2, 5))
    assert (store.num_draws, store.to_judge().num_draws) == (0, 5)
    ahead = jax.tree.map(lambda leaf: leaf[:, 5], numbered(2, 6))
    ahead = ahead._replace(position=ahead.position[0])
    store = store.plus(ahead, np.array([True, False]), lambda positions: [positions])
    store = plus(store.after_burn_in(), part(numbered(2, 10), 6))
    assert store.draws().logdensity.tolist() == [[5, 6, 7], [1006, 1007, 1008]]
