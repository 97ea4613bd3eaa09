"""A small model with a known posterior. Tests share it, and so share its compiled sampler."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax
from prlmc_jax.fit.bend import fitting

KEY = jax.random.key(0)
DATA = np.array([-1.0, 0.0, 2.0])
START = {"mean": np.zeros(3), "log_rate": 0.0}


def logdensity(position, data):
    """The means are N(data, 1), and the rate is Gamma(3, 1)."""
    log_rate = position["log_rate"]
    return 3 * log_rate - jnp.exp(log_rate) - jnp.sum((position["mean"] - data) ** 2) / 2


def sample(key=KEY, **options):
    return prlmc_jax.sample(key, logdensity, START, args=(DATA,), **options)


@contextlib.contextmanager
def no_bend():
    """For a traced run that needs no bend, whose fit would be half of what it compiles."""
    with mock.patch.object(fitting, "LARGEST", 0):
        yield
