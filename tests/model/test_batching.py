"""Dividing a round among devices, over a user's axis or into chunks changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

import prlmc_jax
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import potential_of
from tests import regression
from tests.models import before_each_round
from tests.regression import ROWS, START, logdensity

KEY = jax.random.key(0)
POTENTIAL = Partial(jax.value_and_grad(lambda x: -logdensity(x)))
POINTS = np.random.default_rng(1).normal(size=(9, 2))


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def two_by_two():
    return Mesh(np.reshape(jax.devices(), (2, 2)), ("chains", "midpoints"))


@pytest.mark.parametrize(
    ("count", "devices", "batch_size"),
    [(8, 4, None), (5, 4, None), (2, 4, None), (3, 1, None), (7, None, 3), (9, 2, 2)],
)
def test_a_divided_round_gives_every_gradient_in_order(count, devices, batch_size):
    evaluate = jax.jit(Batching.checked(devices, None, batch_size).evaluate)
    values, gradients = evaluate(POTENTIAL, points := POINTS[:count])
    misfit = np.log(np.cosh(points @ ROWS.T - 1)).sum(axis=1)
    assert_same(values, (points**2).sum(axis=1) / 2 + misfit)
    assert_same(gradients, regression.gradient(points))


@pytest.mark.parametrize(
    ("devices", "batch_size", "widths"),
    [(4, None, [3, 3, 3, 3]), (None, 4, [1, 4, 4]), (2, 3, [2, 2, 3, 3])],
)
def test_each_call_of_the_gradient_gets_only_its_share(devices, batch_size, widths):
    seen = []

    def count(points):
        seen.append(len(np.atleast_2d(points)))
        return points

    potential = Partial(lambda x: (x[0], jax.pure_callback(count, x, x, vmap_method="expand_dims")))
    evaluate = jax.jit(Batching.checked(devices, None, batch_size).evaluate)
    assert_same(evaluate(potential, POINTS)[1], POINTS)
    assert sorted(seen) == widths


def test_each_of_four_devices_does_about_a_quarter_of_the_work():
    def flops(devices):
        def step(data):
            algorithm = prlmc_jax.plmc(
                lambda x: -jnp.cosh(data @ x).sum(), 0.1, 64, 3, devices=devices
            )
            return algorithm.step(KEY, algorithm.init(np.zeros(20)))

        return jax.jit(step).lower(np.ones((20_000, 20))).compile().cost_analysis()["flops"]

    assert 0.25 <= flops(4) / flops(None) <= 0.35


def test_grad_passes_through_devices():
    batching = Batching.checked(4, None, None)
    slope = jax.jit(jax.grad(lambda points: batching.evaluate(POTENTIAL, points)[0].sum()))
    assert_same(slope(POINTS), regression.gradient(POINTS))


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        ("prlmc", (2, 3), {"devices": 4}),
        ("plmc", (7, 2), {"devices": 3, "batch_size": 2}),
        ("pklmc", (2.0, 4, 2), {"devices": 2}),
    ],
)
def test_a_kernel_takes_the_same_step_on_devices(name, arguments, options):
    kernel = getattr(prlmc_jax, name)
    alone, shared = (kernel(logdensity, 0.1, *arguments, **each) for each in ({}, options))
    state = alone.init(START)
    found, expected = shared.step(KEY, state)[0].position, alone.step(KEY, state)[0].position
    assert_same(found, expected)
    assert found.devices() == set(jax.devices()[: options["devices"]])


def test_run_takes_the_same_path_on_a_list_of_devices():
    found = regression.path(KEY, devices=jax.devices()[1:])
    assert_same(found, regression.path_on_one_device(0))
    assert found.devices() == set(jax.devices()[1:])


def test_sample_gives_the_same_draws_on_devices_and_places_the_data_once():
    expected, copies = regression.sample_on_one_device(), []

    def note(target, _):
        copies.extend(x for x in jax.tree.leaves(target._potential) if x.shape == ROWS.shape)

    with before_each_round(note):
        found = regression.sample(devices=4, batch_size=2)
    assert found.rounds == expected.rounds
    np.testing.assert_allclose(found.draws, expected.draws, atol=1e-8)
    assert len(copies) > 1
    assert all(copy is copies[0] for copy in copies)
    assert copies[0].devices() == set(jax.devices())


def test_data_on_the_users_mesh_works_in_args_and_gets_a_remedy_in_a_closure():
    rows = jax.device_put(ROWS, NamedSharding(two_by_two(), PartitionSpec()))
    batching = Batching.checked(4, None, None)
    potential = batching.place(potential_of(logdensity, Layout.of(START), (rows,)))
    assert_same(jax.jit(batching.evaluate)(potential, POINTS)[1], regression.gradient(POINTS))
    algorithm = prlmc_jax.plmc(lambda x: logdensity(x, rows), 0.1, 2, 2, devices=4)
    with pytest.raises(ValueError, match="device_get"):
        algorithm.step(KEY, algorithm.init(START))


def test_axis_name_inside_pmap_gives_every_device_the_one_device_path():
    mapped = jax.pmap(lambda key: regression.path(key, axis_name="midpoints"), "midpoints")
    assert_same(mapped(jnp.stack([KEY] * 4)), [regression.path_on_one_device(0)] * 4)


@pytest.mark.parametrize("way", ["pmap", "shard_map", "unchecked shard_map"])
def test_devices_that_share_a_round_follow_the_first_ones_key_state_and_step(way):
    def path(key, start, step_size, **options):
        algorithm = prlmc_jax.prklmc(logdensity, step_size, 10 * step_size, 6, 3, **options)
        return prlmc_jax.run(key, algorithm, start, 10)[1]

    def shared(*given):
        return path(*(each[0] for each in given), axis_name="r")[None]

    given = jax.random.split(KEY, 4), POINTS[:4], np.linspace(0.1, 0.2, 4)
    if way == "pmap":
        found = jax.pmap(shared, "r")(*(each[:, None] for each in given))[:, 0]
    else:
        mesh, apart = Mesh(np.array(jax.devices()), ("r",)), PartitionSpec("r")
        options = {"in_specs": apart, "out_specs": apart, "check_vma": way == "shard_map"}
        found = jax.jit(jax.shard_map(shared, mesh=mesh, **options))(*given)
    assert_same(found, [path(*(each[0] for each in given))] * 4)


@pytest.mark.parametrize("check_vma", [False, True])
def test_chains_on_one_mesh_axis_and_midpoints_on_another(check_vma):
    def chain(seeds):
        return regression.path(jax.random.key(seeds[0]), axis_name="midpoints")[None]

    spec = PartitionSpec("chains")
    mapped = jax.shard_map(
        chain, mesh=two_by_two(), in_specs=spec, out_specs=spec, check_vma=check_vma
    )
    assert_same(jax.jit(mapped)(np.arange(2)), [regression.path_on_one_device(i) for i in (0, 1)])


def test_chains_with_one_key_and_their_own_data_do_not_mix_their_gradients():
    def chain(mean):
        kernel = prlmc_jax.plmc(
            lambda x: -jnp.sum((x - mean) ** 2) / 2, 0.5, 1, 1, axis_name="midpoints"
        )
        return prlmc_jax.run(KEY, kernel, 0.0, 1)[1]

    spec = PartitionSpec("chains")
    mapped = jax.shard_map(chain, mesh=two_by_two(), in_specs=spec, out_specs=spec)
    first, second = np.asarray(jax.jit(mapped)(np.array([1.0, 7.0])))
    assert_same(second - first, 0.5 * (7 - 1))


def test_a_loop_that_shard_map_rejects_gets_the_remedy():
    def from_zero(x):
        return jax.lax.scan(lambda total, row: (total - (row @ x) ** 2, None), 0.0, ROWS)[0]

    algorithm = prlmc_jax.plmc(from_zero, 0.1, 2, 2, axis_name="midpoints")
    whole = PartitionSpec()
    mapped = jax.shard_map(algorithm.step, mesh=two_by_two(), in_specs=whole, out_specs=whole)
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.eval_shape(mapped, KEY, algorithm.init(START))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 5}, "devices=5, but JAX sees only 4"),
        ({"devices": []}, "devices must be a count or distinct items"),
        ({"devices": ["gpu:0"]}, "devices must be a count or distinct items"),
        ({"devices": 2, "axis_name": "midpoints"}, "devices or axis_name, not both"),
        ({"axis_name": "midpoints"}, "axis_name='midpoints' names no axis"),
    ],
)
def test_devices_or_an_axis_that_cannot_be_had_give_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        regression.path(KEY, **options)


def test_sample_refuses_devices_that_do_not_exist_or_repeat():
    with pytest.raises(ValueError, match="JAX sees only 4"):
        regression.sample(devices=5)
    with pytest.raises(ValueError, match="distinct"):
        regression.sample(devices=jax.devices()[:1] * 2)
