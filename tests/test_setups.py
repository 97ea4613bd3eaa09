"""Settings, keys and outputs that ordinary users have."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from tests.expect import assert_law, assert_moments
from tests.models import DATA, KEY, START, logdensity, sample


@contextlib.contextmanager
def every_check():
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        np.errstate(all="raise"),
    ):
        yield


def test_a_clean_model_samples_saves_and_resumes_with_every_check_on(tmp_path):
    with every_check():
        sample(target_ess=500, keep=lambda p: p["mean"]).save(tmp_path / "run.npz")
        loaded = prlmc_jax.load(tmp_path / "run.npz")
        options = {"args": (DATA,), "keep": lambda p: p["mean"], "target_ess": 1000}
        result = prlmc_jax.resume(loaded, logdensity, **options)
        result.summary()
    assert_moments(result.draws, DATA, 1)


def test_no_transfer_of_the_librarys_own_trips_the_guard():
    data = jax.device_put(DATA)
    with jax.transfer_guard("disallow"):
        result = prlmc_jax.sample(KEY, logdensity, START, args=(data,), target_ess=500)
    assert_moments(result.draws["mean"], DATA, 1)


def test_the_kernels_run_with_every_check_on():
    def density(position):
        return logdensity(position, DATA)

    with every_check():
        positions, tuning = prlmc_jax.tune(KEY, density, START)
        start = jax.tree.map(lambda part: part[0], positions)
        for kernel in (
            prlmc_jax.tuned_prklmc(density, tuning),
            prlmc_jax.prklmc(density, 0.5, 2, 2, 2),
        ):
            draws = prlmc_jax.run(KEY, kernel, start, 8000)[1]["mean"]
            with np.errstate(all="ignore"):
                assert_moments(np.asarray(draws)[None], DATA, 1, bias=0.1)


def test_the_checks_still_apply_to_the_users_own_code():
    with every_check(), pytest.raises(ValueError, match="rank"):
        prlmc_jax.sample(KEY, lambda x: -jnp.sum((x + jnp.ones((2, 2))) ** 2), np.zeros(2))


@pytest.mark.parametrize(
    "impl", ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]
)
def test_keys_of_every_implementation_give_right_and_distinct_draws(impl):
    try:
        keys = [jax.random.key(seed, impl=impl) for seed in (5, 5 + 2**31)]
    except ValueError:
        pytest.skip(f"This release of JAX has no {impl}.")
    first, second = (sample(key, num_draws=400).draws["log_rate"] for key in keys)
    assert not np.isin(first, second).any()
    assert_law(first, stats.loggamma(3))


AWKWARD = {
    "sometimes NaN": lambda x: jnp.log(x),
    "sometimes infinite": lambda x: 1 / jnp.maximum(x, 0),
    "constant": lambda x: 0 * x,
    "rare": lambda x: x > 2.8,
    "even odds": lambda x: x > 0,
}


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_output_neither_holds_up_the_run_nor_warns(name, alone):
    def keep(position):
        awkward = {"awkward": AWKWARD[name](position["mean"][1])}
        return awkward if alone else awkward | position

    result = sample(target_ess=1000, keep=keep)
    result.summary()
    assert result.diagnostics.finished
    assert result.rounds < 1000


def test_a_density_with_a_while_loop_takes_forward_mode_and_says_so_once():
    def exp(x):
        def add_term(carry):
            total, term, n = carry
            return total + term, term * x / n, n + 1

        def goes_on(carry):
            return (jnp.abs(carry[1]) > 1e-12) & (carry[2] < 200)

        return jax.lax.while_loop(goes_on, add_term, (0.0, 1.0, 1.0))[0]

    def log_gamma(x):
        return jnp.sum(
            3 * x - jnp.where(x < 0, 1 / jax.vmap(exp)(jnp.abs(x)), jax.vmap(exp)(jnp.abs(x)))
        )

    with pytest.warns(UserWarning, match="forward mode.*4 evaluations") as caught:
        result = prlmc_jax.sample(KEY, log_gamma, np.ones(4), target_ess=1000)
    assert len(caught) == 1
    assert_law(result.draws, stats.loggamma(3))


def test_joining_the_chains_leaves_the_draws_where_they_are():
    result = prlmc_jax.sample(jax.random.key(0), lambda x: -(x**2) / 2, 0.0, num_draws=100)
    with jax.default_device(jax.devices()[1]):
        assert result.get_samples().devices() == result.draws.devices() != {jax.devices()[1]}
