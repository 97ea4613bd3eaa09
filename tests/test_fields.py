"""Whole runs on latent fields, against Kalman's smoother and closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpyro.infer import MCMC

import prlmc_jax
from benchmarks.targets import fields
from prlmc_jax.numpyro import PRKLMC
from tests.expect import ERRORS, assert_moments
from tests.marks import some_long

KEY, WALK = jax.random.key(0), fields.local_level(300, slice(100, 150))
START = {"log_noise": 0.0, "log_step": 0.0, "path": np.zeros(300)}


def flat(p):
    return jnp.hstack([p["log_step"], p["log_noise"], p["path"]])


def logdensity(p, *data):
    return WALK.logdensity(flat(p), *data)


def kept(p):
    return WALK.quantities(flat(p))


def check(draws):
    assert_moments(jax.vmap(jax.vmap(kept))(draws), *WALK.reference(), kurtosis=4, bias=0)


@pytest.fixture(scope="module")
def result():
    return prlmc_jax.sample(KEY, logdensity, START, args=WALK.args, target_ess=1000)


def test_a_gappy_walk_is_right_and_quick_and_is_named(result):
    check(result.draws)
    assert result.rounds < 500
    (sentence,) = result.bends()
    assert "path" in sentence.partition("a latent field")[0]
    assert "log_step" in sentence.partition("that follows")[2]


def test_a_saved_field_resumes_as_the_live_one_does(result, tmp_path):
    result.save(tmp_path / "run.npz")
    live, loaded = (
        prlmc_jax.resume(run, logdensity, args=WALK.args, num_draws=40)
        for run in (result, prlmc_jax.load(tmp_path / "run.npz"))
    )
    np.testing.assert_array_equal(live.draws["path"], loaded.draws["path"])
    check(loaded.draws)
    with pytest.raises(ValueError, match="does not match the saved state"):
        prlmc_jax.resume(result, logdensity, args=(WALK.args[0] + 0.1, WALK.args[1]))


def test_a_file_whose_tables_are_cut_short_is_refused(result, tmp_path):
    result.save(path := tmp_path / "run.npz")
    arrays = dict(np.load(path))
    for name in (name for name in arrays if ".layers.1." in name and len(arrays[name].shape)):
        if arrays[name].size:
            np.savez(path, **arrays | {name: arrays[name][1:]})
            with pytest.raises(ValueError, match="damaged"):
                prlmc_jax.load(path)


def test_the_evidence_is_that_of_kalmans_filter(result):
    y, is_seen = map(np.asarray, WALK.args)
    axes = np.linspace(-6, 0, 121), np.linspace(-0.5, 0.5, 101)
    grid = np.reshape(np.meshgrid(*axes), (2, -1))
    log_mass = fields._smoothed(y, is_seen, *np.exp(2 * grid))[0]
    log_mass += (grid - np.exp(2 * grid) / 2).sum(axis=0)
    # The density leaves out √(2π) for each state and each observation, and so does the filter here.
    truth = scipy.special.logsumexp(log_mass) + np.log(0.05 * 0.01) + 150 * np.log(2 * np.pi)
    evidence = prlmc_jax.log_evidence(KEY, result, logdensity, args=WALK.args)
    assert evidence.error < 0.05
    assert abs(evidence.value - truth) < ERRORS * evidence.error


def test_a_field_in_32_bits_on_devices_serves_a_users_own_compiled_loop():
    with jax.enable_x64(False):
        args = tuple(np.float32(part) for part in WALK.args)
        positions, tuning = prlmc_jax.tune(KEY, logdensity, START, args=args, devices=2)
        assert tuning.mixture.maps[0].layers[-1].center.dtype == np.float32
        algorithm = prlmc_jax.tuned_prklmc(logdensity, tuning, args=args)
        chains = jax.jit(jax.vmap(lambda key, x: prlmc_jax.run(key, algorithm, x, 200)[1]))
        draws = chains(jax.random.split(KEY, 16), positions)
    check(draws)


def test_under_jit_the_field_is_found_too():
    def fit(key):
        return prlmc_jax.sample(key, logdensity, START, args=WALK.args, num_draws=200)

    result = jax.jit(fit)(KEY)
    assert "latent field" in result.bends()[0]
    assert result.warnings() == []
    assert result.rounds < 500
    check(result.draws)


@pytest.mark.parametrize(
    "chain_method", some_long(["sequential", "vectorized", "parallel"], "sequential", "parallel")
)
def test_numpyros_mcmc_gets_the_field(chain_method):
    kernel = PRKLMC(potential_fn=lambda p: -logdensity(p, *WALK.args))
    options = {"num_chains": 4, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=100, num_samples=1000, **options)
    mcmc.run(KEY, init_params=jax.tree.map(lambda x: np.stack([x] * 4), START))
    assert not mcmc.get_extra_fields()["diverging"].any()
    check(mcmc.get_samples(group_by_chain=True))


@pytest.mark.slow
def test_a_short_walk_is_given_a_field_and_has_both_lower_tails():
    target = fields.gappy_walk()
    start = target.random_start(0)
    # Under some maps, chains enter the far arm below only once in 10,000 draws or more.
    result = prlmc_jax.sample(KEY, target.logdensity, start, args=target.args, num_draws=16_000)
    assert "latent field" in result.bends()[0]
    mean, sd = target.reference()
    # The log of a scale that may be zero has an exponential tail, and no more than its kurtosis.
    assert_moments(result.draws[..., 0], mean[0], sd[0], kurtosis=9, bias=0)
    # The noise may be zero too, if the steps are long. That far arm has 0.25% of the mass here.
    assert result.draws[..., 1].min() < -2


@pytest.mark.parametrize("steps", [7, 12])
def test_a_very_short_walk_is_given_a_field_and_has_the_lower_tail_of_its_steps(steps):
    target = fields.local_level(steps, step_sd=0.5)
    start = target.random_start(0)
    result = prlmc_jax.sample(KEY, target.logdensity, start, args=target.args, target_ess=1000)
    assert "latent field" in result.bends()[0]
    mean, sd = target.reference()
    assert_moments(result.draws[..., 0], mean[0], sd[0], kurtosis=9, bias=0)


def test_a_walk_is_given_a_field_even_from_a_start_that_leads_to_a_peak():
    target = fields.gappy_walk()
    key, start = jax.random.key(22), target.random_start(22)
    result = prlmc_jax.sample(key, target.logdensity, start, args=target.args, num_draws=10)
    assert "latent field" in result.bends()[0]


@pytest.mark.slow
def test_the_noise_on_an_autoregression_is_followed_to_zero():
    target = fields.noisy_autoregression()
    start = target.random_start(0)
    result = prlmc_jax.sample(KEY, target.logdensity, start, args=target.args, num_draws=2000)
    mean, sd = target.reference()
    assert_moments(result.draws[..., :3:2], mean[::2], sd[::2], kurtosis=5, bias=0)
    # By Kalman's filter, 0.3% of the mass lies below here. It holds over a third of the variance.
    assert result.draws[..., 1].min() < -3


@pytest.mark.long
def test_chains_leave_the_basin_in_which_a_gaussian_process_takes_its_signal_for_noise():
    target = fields.basis_gp()
    start = np.append([-0.5, 0.3, 1, -1.4, 0.5, -1.2], np.zeros(60))
    result = prlmc_jax.sample(KEY, target.logdensity, start, args=target.args, target_ess=1000)
    # Long runs of NUTS put the log of the mean's length scale at -1.49, with an sd of 0.14.
    assert abs(np.median(result.draws[..., 2]) + 1.49) < 0.5


@pytest.mark.parametrize("version", [4, 5])
def test_a_saved_field_opens_and_resumes(version):
    with jax.enable_x64(False):
        loaded = prlmc_jax.load(Path(__file__).parent / f"saved/fields/version{version}.npz")
        args = tuple(np.float32(part) for part in WALK.args)
        longer = prlmc_jax.resume(loaded, logdensity, args=args, keep=kept, target_ess=500)
    np.testing.assert_array_equal(longer.draws[:, :10], loaded.draws)
    assert_moments(longer.draws, *WALK.reference(), kurtosis=4, bias=0)


def test_a_density_with_a_callback_gets_its_field_in_32_bits():
    def with_callback(p, y, is_seen):
        y = jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(y.shape, y.dtype), y)
        return logdensity(p, y, is_seen)

    with jax.enable_x64(False):
        args = tuple(np.float32(part) for part in WALK.args)
        result = prlmc_jax.sample(KEY, with_callback, START, args=args, target_ess=1000)
    assert "latent field" in result.bends()[0]
    check(result.draws)
