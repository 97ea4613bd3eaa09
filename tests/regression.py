"""A small model that the tests of devices and hosts share. Its density holds a `lax.scan`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax

ROWS = np.random.default_rng(0).normal(size=(7, 2))
START = np.array([0.3, -0.2])


def logdensity(x, rows=ROWS):
    def add(total, row):
        return total - jnp.log(jnp.cosh(row @ x - 1)), None

    return jax.lax.scan(add, -x @ x / 2, rows)[0]


def gradient(points):
    """Of minus the log density."""
    return points + np.tanh(points @ ROWS.T - 1) @ ROWS


def path(key, **options):
    algorithm = prlmc_jax.prklmc(logdensity, 0.1, 2.0, num_midpoints=5, num_rounds=3, **options)
    return prlmc_jax.run(key, algorithm, START, 4)[1]


def sample(**options):
    """15 gradients a round, which no device count in the tests divides."""
    options = {"target_ess": 100, "progress": False} | options
    return prlmc_jax.sample(
        jax.random.key(0), logdensity, START, args=(ROWS,), num_chains=5, num_midpoints=3, **options
    )


@functools.cache
def path_on_one_device(seed):
    return path(jax.random.key(seed))


@functools.cache
def sample_on_one_device():
    return sample()
