"""A trace of 32 bits, once widened, against the same function traced in 64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import potential_of
from prlmc_jax.model.row_pool import RowPool
from prlmc_jax.model.target import JaxTarget

DATA = np.arange(4) / 8  # exact in either type


def looped(x):
    def step(level, shock):
        return (jnp.tanh(level / 2) + shock,) * 2

    last = jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x[1])
    return last - jnp.sum((jax.lax.scan(step, jnp.zeros((), x.dtype), x)[1] - DATA) ** 2)


def factored(x):
    root = jnp.linalg.cholesky(jnp.eye(4) + jnp.outer(x, x))
    solved = jnp.linalg.solve(root, DATA) + jnp.fft.irfft(jnp.fft.rfft(x) ** 2)
    return -jnp.sum(jax.checkpoint(jax.nn.softplus)(solved)[np.array([0, 0, 3])])


@pytest.mark.parametrize("logdensity", [looped, factored])
def test_it_has_the_digits_of_64_bits_and_leaves_later_traces_alone(logdensity):
    x = np.random.default_rng(0).normal(size=(2, 4))
    with jax.enable_x64(False):
        narrow = jax.device_put(potential_of(logdensity, Layout.of(np.float32(x[0])), ()))
        found = JaxTarget(narrow, None, Batching(), np.float32(x), RowPool(1)).evaluate(x)
        assert jax.jit(logdensity)(x[0]).dtype == np.float32
    del narrow
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "DATA", DATA.copy())  # JAX remembers the old array as narrow.
        value, gradient = jax.vmap(jax.value_and_grad(logdensity))(x)
    np.testing.assert_allclose(found.value, -value, rtol=1e-12)
    np.testing.assert_allclose(found.gradient, -gradient, rtol=1e-11, atol=1e-13)
