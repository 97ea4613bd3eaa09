"""What the points of an adaptation window show of the chains."""

import numpy as np
import pytest
import scipy.signal

from prlmc_jax.model.point import Point
from prlmc_jax.sampler.history import History
from prlmc_jax.warmup import mixing, stuck_chains


def history_of(x, offsets=0):
    """Of N(0, I), from points with axes (round, chain, coordinate)."""
    ages, chains = (each.ravel() for each in np.indices(x.shape[:2]))
    values, rows = (np.vecdot(x, x) / 2 + offsets).ravel(), x.reshape(-1, x.shape[2])
    points = Point(rows, values, rows)
    return History(points, points, 0 * chains, chains, ages)


@pytest.mark.parametrize(("num_chains", "length"), [(64, 300), (1, 5000)])
def test_the_correlation_time_is_that_of_the_slowest_coordinate(num_chains, length):
    noise = np.random.default_rng(0).normal(size=(2, length + 200, num_chains))
    x = np.dstack([noise[0], scipy.signal.lfilter([1], [1, -0.9], noise[1], axis=0)])[200:]
    # It rests on a variance between 16 stretches or more, whose log has an sd of √(2/15).
    error = np.log(mixing.correlation_time(history_of(x)) / ((1 + 0.9) / (1 - 0.9)))
    assert abs(error) < 3 * np.sqrt(2 / (max(num_chains, 16) - 1))


def test_chains_that_are_warm_are_not_stuck_beside_one_at_the_peak():
    x = np.random.default_rng(0).normal(size=(6, 64, 1000))
    x[:, 0] /= 100
    assert not stuck_chains.are_far_below(history_of(x), 64).any()


def test_chains_in_a_far_lower_basin_are_stuck():
    x, is_low = np.random.default_rng(0).normal(size=(6, 64, 1000)), np.arange(64) > 10
    found = stuck_chains.are_far_below(history_of(x, 400 * is_low), 64)
    np.testing.assert_array_equal(found, is_low)
