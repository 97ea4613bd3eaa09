"""Whole runs on a posterior that neither an affine map nor a bend can straighten."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from tests.expect import ERRORS, assert_moments
from tests.marks import some_long
from tests.models import KEY

SAVED = Path(__file__).parent / "saved" / "flow" / "version6.npz"


def straightened(position):
    """N(0, I), by a map whose determinant is 20."""
    along, across = position[..., 0], position[..., 1]
    return jnp.stack([along, 20 * (across - jnp.sin(2 * along))], axis=-1)


def wave(position):
    return -jnp.sum(straightened(position) ** 2) / 2


def check(draws):
    assert_moments(straightened(draws), 0, 1, bias=0)


@pytest.fixture(scope="module")
def result():
    return prlmc_jax.sample(KEY, wave, np.ones(2), target_ess=2000)


def test_a_thin_wave_gets_a_flow_and_is_right(result):
    assert "normalising flow" in result.bends()[0]
    check(result.draws)
    assert result.rounds < 4000  # Without it, ESS and variances fall short by then.


def test_its_evidence_is_right(result):
    evidence = prlmc_jax.log_evidence(KEY, result, wave)
    assert abs(evidence.value - np.log(2 * np.pi / 20)) < ERRORS * evidence.error
    assert evidence.error < 0.1  # above which the user is warned


def test_a_saved_flow_opens_and_resumes():
    loaded = prlmc_jax.load(SAVED)
    longer = prlmc_jax.resume(loaded, wave, num_draws=300)
    assert "normalising flow" in loaded.bends()[0]
    np.testing.assert_array_equal(longer.draws[:, : loaded.draws.shape[1]], loaded.draws)
    check(longer.draws)


@pytest.mark.parametrize("dtype", some_long([np.float32, np.float64], np.float64))
def test_it_is_found_under_jit(dtype):
    result = jax.jit(lambda key: prlmc_jax.sample(key, wave, jnp.ones(2, dtype), num_draws=300))(
        KEY
    )
    assert result.draws.dtype == dtype
    assert "normalising flow" in result.bends()[0]
    check(result.draws)


def test_a_tuned_kernel_is_compiled_with_it():
    positions, tuning = prlmc_jax.tune(KEY, wave, np.ones(2), num_draws=300)
    assert "normalising flow" in tuning.mixture.maps[0].describe([])[0]
    kernel = prlmc_jax.tuned_prklmc(wave, tuning)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    def chain(keys, position):
        return jax.lax.scan(step, kernel.init(position), keys)[1]

    check(jax.jit(jax.vmap(chain))(jax.random.split(KEY, (16, 300)), positions))
