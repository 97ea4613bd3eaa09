"""The width of a round, and its split."""

import jax
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.driver import width as widths
from prlmc_jax.results.result import record_of
from tests.expect import assert_moments
from tests.models import DATA, KEY, sample


def split(width, num_chains=None, num_midpoints=None):
    return widths.split(width, num_chains, num_midpoints, lambda least: 16 * least)


def test_any_width_is_used_whole():
    for width in range(1, 5000):
        found, midpoints = split(width)
        assert (found, width % midpoints) == (width, 0)


def test_chains_and_midpoints_keep_their_meaning():
    assert split(None) == split(None, num_chains=3) == (64, 4)
    assert split(96, num_chains=8) == split(96)
    assert split(96, num_midpoints=8) == (96, 8)
    assert split("auto", 3, 5) == split(None, 3, 5) == (15, 5)
    with pytest.raises(ValueError, match="width=64 must be num_chains times num_midpoints"):
        split(64, num_midpoints=5)
    with pytest.raises(ValueError, match="width=64 must be num_chains times num_midpoints"):
        split(64, num_chains=4, num_midpoints=4)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"width": 8}, (16, 201)),
        ({"width": 100}, (16, 201)),
        ({"width": 100, "exact": False}, (16, 201)),
        ({"width": 100, "num_chains": 3}, (3, 201)),
        ({"num_chains": 4}, (4, 201)),
    ],
    ids=str,
)
def test_the_result_has_the_shape_that_was_asked_for_at_any_width(options, shape):
    result = sample(num_draws=201, **options)
    assert result.draws["log_rate"].shape == shape
    assert result.width == options.get("width", 64)
    assert len(np.unique(result.draws["log_rate"])) > 0.8 * np.prod(shape)
    assert_moments(result.draws["mean"], DATA, 1)


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        (lambda width: 1e-2 * width, 16),
        (lambda width: 1e-3 * max(1, width / 256), 256),
        (lambda width: 1e-3, 1024),  # One draw from each walker is then enough.
        (lambda width: 1e-3 if width <= 64 else np.inf, 64),
    ],
    ids=["no gain from a batch", "256 lanes", "boundless", "little memory"],
)
def test_the_choice_follows_a_simulated_machine(seconds, expected):
    assert widths.quickest(seconds, size=10, ess=1000) == expected


def test_a_timed_width_is_recorded_and_repeats_the_run(monkeypatch):
    monkeypatch.setenv("PRLMC_JAX_MAX_GIB", "0.0002")  # The clock can then only choose 16 or 64.
    timed = sample(width="auto", target_ess=500)
    assert timed.width in (16, 64)
    np.testing.assert_array_equal(
        sample(width=timed.width, target_ess=500).draws["mean"], timed.draws["mean"]
    )
    assert_moments(timed.draws["mean"], DATA, 1)


def test_a_timed_width_is_refused_under_jit():
    with pytest.raises(ValueError, match="reads the clock"):
        jax.jit(lambda key: sample(key, width="auto"))(KEY)


def test_a_wide_run_that_is_cut_short_in_its_burn_in_keeps_none_of_that():
    whole = sample(width=1024, num_draws=64)
    with pytest.warns(prlmc_jax.SamplingWarning, match="max_rounds"):
        cut = sample(width=1024, num_draws=64, max_rounds=int(whole.diagnostics.warmup_rounds) - 1)
    assert record_of(cut).state.is_warm
    assert cut.draws["log_rate"].shape == (16, 0)
