"""Data are sampled where they lie, and a mesh that the user has set does no harm."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import prlmc_jax
from tests.expect import assert_moments
from tests.models import KEY, before_each_round

GROUPS, Y = np.arange(40) % 2, np.random.default_rng(0).normal(size=40)
ROWS = PartitionSpec("rows")


def by_product(means, groups, y):
    return -jnp.sum((y - jnp.stack([1.0 - groups, groups], axis=1) @ means) ** 2) / 2


def by_gather(means, groups, y):
    return -jnp.sum((y - means.at[groups].get(out_sharding=ROWS)) ** 2) / 2


def check(logdensity, args, **options):
    result = prlmc_jax.sample(KEY, logdensity, np.zeros(2), args=args, num_draws=100, **options)
    assert_moments(result.draws, Y.reshape(-1, 2).mean(axis=0), 20**-0.5)
    return result


@pytest.fixture
def placements():
    """Where the rounds found the data."""
    found = set()

    def note(target, _):
        leaves = jax.tree.leaves(target._potential)
        (y,) = (x for x in leaves if x.shape == (40,) and x.dtype == float)
        found.add((y.addressable_shards[0].data.size, frozenset(y.devices())))

    with before_each_round(note):
        yield found


@pytest.mark.parametrize(("logdensity", "is_set"), [(by_gather, True), (by_product, False)])
def test_data_on_an_explicit_mesh_stay_divided(logdensity, is_set, placements):
    mesh = jax.make_mesh((4,), ("rows",))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        check(logdensity, jax.device_put((GROUPS, Y), NamedSharding(mesh, ROWS)))
    assert placements == {(10, frozenset(jax.devices()))}


@pytest.mark.parametrize("devices", [None, 2])
def test_a_mesh_that_is_set_does_no_harm(devices):
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        check(by_product, (GROUPS, Y), devices=devices)


def test_the_rounds_go_to_the_device_of_the_data_and_the_draws_to_the_host(placements):
    result = check(by_product, jax.device_put((GROUPS, Y), jax.devices()[2]))
    assert placements == {(40, frozenset(jax.devices()[2:3]))}
    assert not result.draws.committed
