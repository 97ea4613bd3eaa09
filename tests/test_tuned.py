"""The tuned sampler as an init and step pair."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from benchmarks.targets import multimodal
from tests.expect import assert_law, assert_moments
from tests.models import DATA, KEY, START, logdensity


@pytest.fixture(scope="module")
def tuned():
    positions, tuning = prlmc_jax.tune(KEY, logdensity, START, args=(DATA,))
    return positions, prlmc_jax.tuned_prklmc(logdensity, tuning, args=(DATA,))


def test_a_users_own_loop_samples_the_posterior(tuned):
    positions, algorithm = tuned
    run = jax.vmap(lambda key, position: prlmc_jax.run(key, algorithm, position, 400))
    final, draws = run(jax.random.split(KEY, 16), positions)
    assert_moments(draws["mean"], DATA, 1, bias=0)
    assert_law(draws["log_rate"], stats.loggamma(3), bias=0)
    assert (np.diff(draws["log_rate"]) == 0).any()  # Only a rejection repeats a draw.
    expected = jax.vmap(logdensity, (0, None))(final.position, DATA)
    np.testing.assert_allclose(final.logdensity, expected)


def test_the_positions_of_all_chains_are_refused_as_one_chains(tuned):
    positions, algorithm = tuned
    with pytest.raises(ValueError, match="one chain's position"):
        algorithm.init(positions)


def test_tune_takes_a_target_ess():
    positions, _ = prlmc_jax.tune(KEY, logdensity, START, args=(DATA,), target_ess=500)
    assert positions["log_rate"].shape == (16,)


def shifted(x, mean, sd):
    return -jnp.sum(((x - mean) / sd) ** 2) / 2


@pytest.fixture(scope="module")
def standard():
    return prlmc_jax.tune(KEY, shifted, np.zeros(2), args=(0.0, 1.0))[1]


def steps(tuning, args_of, start, count=400):
    """Many chains that keep their states, while `args_of(key, position)` changes the density."""

    def sweep(state, key):
        first, second = jax.random.split(key)
        args = args_of(first, state.position)
        state, info = prlmc_jax.tuned_prklmc(shifted, tuning, args=args).step(second, state)
        return state, (state.position, info.is_divergent)

    def chain(key):
        state = prlmc_jax.tuned_prklmc(shifted, tuning, args=(0.0, 1.0)).init(start)
        return jax.lax.scan(sweep, state, jax.random.split(key, count))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(KEY, 16))


@pytest.mark.parametrize(("mean", "sd"), [(6.0, 2.0), (0.0, 0.1)], ids=["wider", "narrower"])
def test_other_args_give_their_own_law(standard, mean, sd):
    draws, is_divergent = steps(standard, lambda *_: (mean, sd), np.zeros(2))
    assert_moments(draws[:, 50:], mean, sd, bias=0)
    assert not is_divergent.any()


def test_a_gibbs_sweep_gives_the_joint_law(standard):
    """The mean is N(0, 1), and x is N(mean, 1) given it."""

    def args_of(key, x):
        return x / 2 + jax.random.normal(key, x.shape) / np.sqrt(2), 1.0

    draws, _ = steps(standard, args_of, np.zeros(2), count=2000)
    assert_moments(draws[:, 50:], 0, np.sqrt(2), bias=0)


def test_a_chain_that_cannot_move_is_marked(standard):
    draws, is_divergent = steps(standard, lambda *_: (0.0, 1e-4), np.zeros(2), count=50)
    assert (np.diff(draws, axis=1) == 0).mean() > 0.9
    assert is_divergent[:, 25:].mean() > 0.9


def test_a_replaced_position_is_where_the_chain_goes_on(standard):
    algorithm = prlmc_jax.tuned_prklmc(shifted, standard, args=(0.0, 100.0))
    state, _ = algorithm.step(KEY, algorithm.init(np.zeros(2)))
    state, _ = algorithm.step(KEY, state._replace(position=np.full(2, 50.0)))
    np.testing.assert_allclose(state.position, 50, atol=10)


@pytest.mark.parametrize("is_exact", [True, False])
def test_a_traced_tuning_runs_the_kernel_that_its_warm_up_chose(standard, is_exact):
    """Only the accept step sees a jump."""
    tuning = standard._replace(is_exact=np.bool_(is_exact))

    def draws(tuning):
        algorithm = prlmc_jax.tuned_prklmc(lambda x: -x @ x / 2 + (x[0] > 0), tuning)
        return prlmc_jax.run(KEY, algorithm, np.zeros(2), 4000)[1]

    chance = 1 / (1 + np.exp(-1)) if is_exact else 0.5
    assert_law(jax.jit(draws)(tuning)[None, :, 0] > 0, stats.bernoulli(chance), bias=0.01)


def test_a_tuning_that_is_learnt_under_jit_has_its_bend_and_its_modes(assert_mean):
    case = multimodal.CASES["bent"]()

    def draws(key):
        positions, tuning = prlmc_jax.tune(key, case.logdensity, np.zeros(2))
        algorithm = prlmc_jax.tuned_prklmc(case.logdensity, tuning)
        return prlmc_jax.run(key, algorithm, positions[0], 4000)[1]

    assert_mean(jax.jit(draws)(KEY)[None, :, 0] > 0, 0.6)
