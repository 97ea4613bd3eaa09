"""A small model with a known posterior."""

import contextlib
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import prlmc_jax
from prlmc_jax.model.target import JaxTarget
from prlmc_jax.results.result import from_record, record_of

KEY = jax.random.key(0)
DATA = np.array([-1.0, 0.0, 2.0])
START = {"mean": np.zeros(3), "log_rate": 0.0}


def logdensity(position, data):
    """The means are N(data, 1), and the rate is Gamma(3, 1)."""
    log_rate = position["log_rate"]
    return 3 * log_rate - jnp.exp(log_rate) - jnp.sum((position["mean"] - data) ** 2) / 2


def sample(key=KEY, **options):
    return prlmc_jax.sample(key, logdensity, START, args=(DATA,), **options)


def with_state(result, change):
    """The result, after `change` has been applied to the state of its run."""
    record = record_of(result)
    return from_record(record._replace(state=change(record.state)))


@contextlib.contextmanager
def before_each_round(fn):
    """Call `fn(target, number)` with the number of rounds so far."""
    evaluate, count = JaxTarget.evaluate, itertools.count()

    def watched(target, positions):
        fn(target, next(count))
        return evaluate(target, positions)

    with mock.patch.object(JaxTarget, "evaluate", watched):
        yield
