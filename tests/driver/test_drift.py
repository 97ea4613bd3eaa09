"""Draws from before the walkers had arrived are dropped, and no others."""

import numpy as np
import pytest
import scipy.signal

import prlmc_jax
from prlmc_jax.driver import drift
from prlmc_jax.driver.store import Store
from prlmc_jax.sampler.kernel import Draw
from tests.expect import assert_moments
from tests.models import KEY


def stored(x):
    """Of positions with axes (round, walker, coordinate), after some earlier draws."""
    rows, zeros = np.concatenate(x), np.zeros((4, 3))
    earlier = Draw([np.zeros((4, 3, x.shape[2]))], zeros, zeros > 0, zeros, zeros)
    same = np.zeros(len(rows))
    new = Draw(rows, same, same > 0, same, same)
    return Store.after(earlier, x.shape[1], None).plus(new, same == 0, lambda each: [each])


@pytest.mark.parametrize("num_walkers", [1, 4, 64])
@pytest.mark.parametrize("seed", range(5))
def test_slow_and_skewed_walkers_at_equilibrium_keep_all_their_draws(num_walkers, seed):
    noise = np.random.default_rng(seed).normal(size=(400, num_walkers, 50))
    store = stored(np.exp(scipy.signal.lfilter([0.2], [1, -0.98], noise, axis=0)[300:]))
    assert drift.without_drift(store) is store


def test_only_draws_from_after_the_walkers_have_left_a_basin_are_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 64, 3))
    x[..., 1] += 5 * (np.arange(400)[:, None] < rng.uniform(0, 190, 64))
    kept = drift.without_drift(stored(x)).draws().position[0][:, 3:]
    np.testing.assert_array_equal(kept.reshape(64, 200, 3), x[200:].swapaxes(0, 1))


def keep_with_a_transient(length):
    """A quantity that is off for the first so many draws, as if the walkers were elsewhere."""
    seen = [0]

    def keep(x):
        seen[0] += 1
        return x + (seen[0] < length)

    return keep


GAUSSIAN = prlmc_jax.HostDensity(lambda x: (-x @ x / 2, -x))


@pytest.mark.parametrize("goal", [{"num_draws": 200}, {"target_ess": 3000}], ids=str)
def test_a_run_replaces_its_early_draws_and_counts_their_rounds_as_warm_up(goal):
    def sample(length):
        keep = keep_with_a_transient(length)
        return prlmc_jax.sample(KEY, GAUSSIAN, np.ones(2), keep=keep, cores=1, **goal)

    result, plain = sample(600), sample(0)
    assert_moments(result.draws, 0, 1, bias=0)
    assert result.draws.shape[1] == goal.get("num_draws", result.draws.shape[1])
    assert result.diagnostics.warmup_rounds > plain.diagnostics.warmup_rounds + 4  # 64 a round


def test_a_run_whose_walkers_never_arrive_gives_up():
    count = iter(range(10**9))
    with pytest.warns(prlmc_jax.SamplingWarning, match="gave up"):
        prlmc_jax.sample(KEY, GAUSSIAN, np.ones(2), keep=lambda x: x + next(count) / 1e4, cores=1)
