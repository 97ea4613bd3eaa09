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


def plus(store, draws, is_draw=True):
    """Add draws with axes (walker, draw), round after round."""
    rows = jax.tree.map(lambda leaf: np.concatenate(leaf.swapaxes(0, 1)), draws)
    rows = rows._replace(position=rows.position[0])
    return store.plus(rows, np.resize(is_draw, len(rows.position)), lambda positions: [positions])


def test_blocks_follow_the_earlier_draws_and_an_older_store_stays_as_it_was():
    draws = numbered(3, 10)
    first = plus(Store.after(part(draws, 0, 2), 3, None), part(draws, 2, 3))
    last = plus(plus(first, part(draws, 3, 5)), part(draws, 5, 9))
    jax.tree.map(np.testing.assert_array_equal, first.draws(), part(draws, 0, 3))
    jax.tree.map(np.testing.assert_array_equal, last.draws(), part(draws, 0, 9))


def test_a_chain_holds_its_walkers_end_to_end():
    found = plus(empty(2, 4, most=5), numbered(4, 3)).draws().logdensity
    assert found.tolist() == [[0, 1, 2, 1000, 1001], [1002, 2000, 2001, 3000, 3001]]


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 20), st.integers(1, 100), st.integers(1, 30), st.booleans())
def test_the_first_draws_to_arrive_are_kept_walker_by_walker(chains, walkers, length, is_last):
    """Walker i gives a draw in every (i + 1)th round."""
    numbers = numbered(walkers, chains * length).logdensity.T
    is_draw = np.arange(len(numbers))[:, None] % (1 + np.arange(walkers)) == 0
    store = plus(empty(chains, walkers, length), numbered(walkers, len(numbers)), is_draw.ravel())
    found, expected = store.draws(is_last=is_last), np.sort(numbers[is_draw][: chains * length])
    np.testing.assert_array_equal(found.logdensity, expected.reshape(chains, length))
    np.testing.assert_array_equal(found.position[0][..., 1], found.logdensity + 1)


def test_draws_are_not_copied_on_the_way_to_a_known_goal(monkeypatch):
    monkeypatch.setattr("prlmc_jax.driver.store._SORTED_AT_ONCE", 1)
    draws = numbered(6, 10)
    first = plus(empty(3, 6, most=20), part(draws, 0, 4))
    (last,) = plus(first, part(draws, 4)).draws(is_last=True).position
    np.testing.assert_array_equal(last, draws.position[0].reshape(3, 20, 2))
    assert np.shares_memory(first.arrived().position[0], last)
    assert np.shares_memory(np.asarray(jax.device_put(last, jax.devices("cpu")[0])), last)
