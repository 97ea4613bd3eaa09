"""Exact draws, through each way in."""

import jax
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from prlmc_jax import SamplingWarning
from prlmc_jax.result import from_record, record_of
from tests import densities
from tests.expect import assert_law, assert_moments
from tests.models import DATA, KEY, START, logdensity, no_bend, sample


@pytest.fixture(scope="module")
def result():
    return sample(exact=True, num_draws=200)


def resume(result, **options):
    return prlmc_jax.resume(result, logdensity, args=(DATA,), **options)


def assert_exact(draws):
    assert_moments(draws["mean"], DATA, 1, bias=0)
    assert_law(draws["log_rate"], stats.loggamma(3), bias=0)


def test_the_whole_width_goes_to_chains_whose_draws_are_right(result):
    assert result.draws["mean"].shape == (64, 200, 3)
    assert result.gradients == 64 * result.rounds
    assert_exact(result.draws)


def test_the_acceptance_rate_is_reported(result, capsys):
    rate = float(result.diagnostics.acceptance_rate)
    assert 0.8 < rate < 1
    result.summary()
    assert f"exact, acceptance rate {rate:.2f}" in capsys.readouterr().out
    by_draw = result.to_arviz().sample_stats["acceptance_rate"]
    assert float(by_draw.mean()) == pytest.approx(rate, abs=0.02)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["kink at the mode", "half normal", "uniform"])
def test_kinks_and_walls_are_right_with_no_warning(name, dtype):
    result = densities.sample(name, dtype, exact=True, target_ess=5000)
    assert_law(result.draws["a"], densities.CASES[name].law, bias=0)


def test_a_jump_in_the_density_is_followed():
    above = densities.sample("jump", exact=True, target_ess=5000).draws["a"] > 0
    assert_law(above, stats.bernoulli(1 / (1 + np.exp(-1.5))), bias=0)


def test_a_log_density_too_large_for_float32_is_reported():
    with pytest.warns(SamplingWarning, match="too coarse for the accept step"):
        densities.sample("large constant", np.float32, exact=True, num_draws=10)


def test_a_chain_that_stops_accepting_is_reported(result):
    record = jax.device_get(record_of(result))
    draws = jax.tree.map(np.array, record.draws)
    for part in (draws.logdensity, *draws.position.values()):
        part[5, 100:160] = part[5, 100]
    assert result.warnings() == []
    assert "Chain 5 stopped accepting" in from_record(record._replace(draws=draws)).warnings()[0]


def test_an_unadjusted_run_goes_on_exactly_with_no_new_warm_up_and_no_old_draws():
    unadjusted = sample(num_draws=100)
    exact = resume(unadjusted, exact=True, num_draws=100)
    assert exact.draws["mean"].shape == (64, 100, 3)
    assert not np.isin(exact.draws["log_rate"], unadjusted.draws["log_rate"]).any()
    assert exact.diagnostics.warmup_rounds == unadjusted.diagnostics.warmup_rounds
    assert_exact(exact.draws)
    assert resume(exact, exact=False, num_draws=20).draws["mean"].shape == (64, 20, 3)


@pytest.mark.parametrize("max_rounds", [12, 60], ids=["in warm-up", "after it"])
def test_a_checkpoint_stays_exact(max_rounds, tmp_path):
    with pytest.warns(SamplingWarning, match="max_rounds"):
        short = sample(exact=True, max_rounds=max_rounds, checkpoint=tmp_path / "run.npz")
    longer = resume(prlmc_jax.load(tmp_path / "run.npz"), num_draws=100)
    assert longer.draws["mean"].shape == (64, short.draws["mean"].shape[1] + 100, 3)
    assert_exact(longer.draws)


def test_devices_give_the_same_draws(result):
    shared = sample(exact=True, num_draws=20, devices=4)
    np.testing.assert_allclose(shared.draws["mean"], result.draws["mean"][:, :20], atol=1e-8)


def test_an_exact_tuning_gives_an_exact_kernel():
    positions, tuning = prlmc_jax.tune(KEY, logdensity, START, args=(DATA,), exact=True)
    algorithm = prlmc_jax.tuned_prklmc(logdensity, tuning, args=(DATA,))
    run = jax.vmap(lambda key, position: prlmc_jax.run(key, algorithm, position, 200)[1])
    draws = run(jax.random.split(KEY, 64), positions)
    assert_exact(draws)
    assert (np.diff(draws["log_rate"]) == 0).any()  # Only a rejection repeats a draw.


@pytest.mark.slow
@no_bend()
def test_under_jit_the_draws_are_the_same(result):
    traced = jax.jit(lambda key: sample(key, exact=True, num_draws=20))(KEY)
    np.testing.assert_allclose(traced.draws["mean"], result.draws["mean"][:, :20], atol=1e-5)
