"""A costly round is cut into chunks, which threads share."""

import contextlib
import logging
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.model import target
from tests.expect import assert_moments
from tests.models import KEY

GROUPS = np.arange(40_000) % 4
Y = np.random.default_rng(0).normal(GROUPS)


def group_means(means, groups, y):
    return -jnp.sum((y - means[groups]) ** 2) / 2


def scaled_normal(x, sds):
    return -jnp.sum((x / sds) ** 2) / 2


@contextlib.contextmanager
def threads_that_evaluate():
    seen, own_rules = {threading.get_ident()}, target.own_rules

    def watched():
        seen.add(threading.get_ident())
        return own_rules()

    with mock.patch.object(target, "own_rules", watched):
        yield seen


@pytest.mark.parametrize("is_wide", [False, True])
def test_cores_share_a_round_and_change_no_draw(is_wide):
    draws = {}
    for cores in 1, 3:
        with jax.enable_x64(is_wide), threads_that_evaluate() as seen:
            options = {"args": (GROUPS, Y), "num_draws": 50, "cores": cores}
            draws[cores] = prlmc_jax.sample(KEY, group_means, np.zeros(4), **options).draws
        assert (len(seen) > 1) == (cores > 1)
    np.testing.assert_array_equal(draws[1], draws[3])
    assert_moments(draws[3], Y.reshape(-1, 4).mean(axis=0), 0.01)


def test_a_density_with_a_factorisation_stays_on_one_thread():
    def with_cholesky(means, groups, y):
        root = jnp.linalg.cholesky(jnp.eye(4) + jnp.outer(means, means))
        return group_means(means, groups, y) - jnp.log(jnp.diag(root)).sum()

    with threads_that_evaluate() as seen:
        prlmc_jax.sample(KEY, with_cholesky, np.zeros(4), args=(GROUPS, Y), num_draws=20, cores=3)
    assert len(seen) == 1


def test_the_threads_compile_nothing_more_whatever_the_caller_has_set(caplog):
    caplog.set_level(logging.DEBUG, "jax")
    with jax.default_device(jax.devices()[1]), threads_that_evaluate() as seen:
        args = GROUPS[4:], Y[4:]
        prlmc_jax.sample(KEY, group_means, np.zeros(4), args=args, num_draws=20, cores=3)
    assert len(seen) > 1
    assert caplog.text.count("Finished XLA compilation of jit(_gradients)") == 1


def test_the_chains_of_a_large_model_are_shared_out_too_and_change_no_draw():
    sds, draws = np.geomspace(0.1, 10, 2100), {}
    options = {"args": (sds,), "num_draws": 100, "keep": lambda x: x[::1000]}
    for cores in 1, 3:
        result = prlmc_jax.sample(KEY, scaled_normal, np.ones(len(sds)), cores=cores, **options)
        draws[cores] = np.asarray(result.draws)
    np.testing.assert_array_equal(draws[1], draws[3])
    assert len(np.unique(draws[3][:, -1, 0])) == len(draws[3])  # No two groups share their noise.
    assert_moments(draws[3], 0, sds[::1000])
