import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import prlmc_jax

STEP, FRICTION = 0.05, 2.0
SETTINGS = {
    "lmc": (STEP,),
    "rlmc": (4 * STEP,),
    "plmc": (4 * STEP, 4, 3),
    "prlmc": (4 * STEP, 4, 3),
    "klmc": (STEP, FRICTION),
    "rklmc": (4 * STEP, FRICTION),
    "pklmc": (4 * STEP, FRICTION, 4, 3),
    "prklmc": (4 * STEP, FRICTION, 4, 3),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_kernel_runs_in_blackjax_loop(name, assert_mean):
    """By symmetry, no step size biases the mean of a Gaussian."""
    algorithm = getattr(prlmc_jax, name)(lambda p: -((p["x"] - 3) ** 2) / 2, *SETTINGS[name])
    last, (states, infos) = run_inference_algorithm(
        jax.random.key(0), algorithm, 20_400, initial_position={"x": 0.0}
    )
    draws = np.asarray(states.position["x"])
    assert np.all(infos.is_finite)
    assert last.position["x"] == draws[-1]
    assert_mean(draws[None, 400:], 3)


def test_the_tuned_sampler_runs_in_blackjax_loop(gaussian, assert_mean):
    positions, tuning = prlmc_jax.tune(
        jax.random.key(0), gaussian.logdensity, gaussian.start, progress=False
    )
    _, (states, infos) = run_inference_algorithm(
        jax.random.key(1),
        prlmc_jax.tuned_prklmc(gaussian.logdensity, tuning),
        4000,
        initial_position=jax.tree.map(lambda leaf: leaf[0], positions),
    )
    beta, scale = np.asarray(states.position["beta"]), np.asarray(states.position["group"]["scale"])
    assert not np.any(infos.is_divergent)
    np.testing.assert_allclose(states.logdensity, gaussian.logdensity(states.position), atol=1e-9)
    assert_mean(beta[None], gaussian.mean)
    assert_mean(scale[None] ** 2, 4)
