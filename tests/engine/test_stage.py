"""A stage is one compiled loop, which the host seldom has to read."""

import jax
import numpy as np
import pytest

import prlmc_jax
from prlmc_jax.driver import host
from prlmc_jax.sampler import stage
from prlmc_jax.sampler.setup import Choice, Setup
from prlmc_jax.sampler.snapshot import unsearched
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.layout import Layout
from prlmc_jax.model.potential import potential_of
from prlmc_jax.runtime import compiling
from prlmc_jax.transport.mixture import Mixture
from tests.expect import equations
from tests.models import sample


def test_each_kernel_has_one_loop_of_unknown_length_even_with_bends_and_modes():
    start, setup = np.zeros(3), Setup.of(4, 4, Choice.EXACT, Batching())
    potential = potential_of(lambda x: -x @ x, Layout.of(start))
    snapshot = unsearched(np.zeros(2, np.uint32), setup.num_chains, start, 0.02, 1)
    snapshot = snapshot._replace(tuning=snapshot.tuning._replace(mixture=Mixture.idle(start)))
    run = stage.start(setup, snapshot)
    for index in range(2):
        inputs = stage._inputs(setup, index, run, np.int32(9), np.int32(9))
        program = jax.make_jaxpr(stage._rounds)(potential, *inputs).jaxpr
        assert [each.primitive.name for each in equations(program)].count("while") == 1


@pytest.mark.long
@pytest.mark.parametrize("devices", [None, 4])
def test_a_long_run_waits_for_the_device_in_few_of_its_rounds(devices, monkeypatch):
    reads, device_get = [], jax.device_get

    def counted(tree):
        reads.append(any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)))
        return device_get(tree)

    monkeypatch.setattr(jax, "device_get", counted)
    monkeypatch.setattr(host, "_SECONDS_A_CALL", 1e3)  # However slow this machine is.
    result = sample(num_draws=5000, devices=devices, progress=False)
    assert result.rounds / 100 < sum(reads) < result.rounds / 10


@pytest.mark.parametrize("exact", [None, False])
def test_where_the_clock_ends_a_call_changes_no_draw(exact, monkeypatch):
    usual = sample(target_ess=2000, exact=exact)
    monkeypatch.setattr(host, "_SECONDS_A_CALL", 0)
    one_by_one = sample(target_ess=2000, exact=exact)
    np.testing.assert_array_equal(one_by_one.draws["mean"], usual.draws["mean"])


def test_the_processors_compiler_options_reach_no_other_device(monkeypatch):
    assert compiling.for_work(0).given(np.ones(1)).level == 0
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiling.for_work(0).given(np.ones(1)) == compiling.USUAL


def test_keep_gets_no_more_draws_at_once_than_batch_size():
    shapes = []

    def keep(position):
        def noted(x):
            shapes.append(x.shape)
            return x

        return jax.pure_callback(
            noted, position["mean"], position["mean"], vmap_method="expand_dims"
        )

    sample(num_draws=8, keep=keep, batch_size=4)
    assert set(shapes) == {(4, 3)}


def test_a_round_that_an_accelerator_cannot_hold_is_refused_with_a_remedy(monkeypatch):
    def logdensity(x, rows):
        return -jax.nn.softplus(rows @ x).sum() - x @ x

    monkeypatch.setattr("prlmc_jax.runtime.memory.free_on", lambda device: 2**22)
    args = (np.ones((20_000, 2)),)
    with pytest.raises(MemoryError, match=r"64 gradients.*free.*batch_size"):
        prlmc_jax.sample(jax.random.key(0), logdensity, np.zeros(2), args=args)
