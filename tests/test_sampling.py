"""The one call, on a small regression whose posterior is known."""

import itertools
import logging
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import prlmc_jax
from benchmarks.race.meters import Counter
from prlmc_jax import SamplingWarning
from prlmc_jax.driver import starts
from tests import densities
from tests.expect import assert_law, assert_moments, compilations
from tests.models import DATA, KEY, START, logdensity, sample


@pytest.fixture(scope="module")
def result():
    return sample()


def same(a, b):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, a, b)))


def test_default_draws_follow_the_posterior(result):
    assert jax.tree.map(np.shape, result.draws) == {"mean": (16, 1000, 3), "log_rate": (16, 1000)}
    assert_moments(result.draws["mean"], DATA, 1)
    assert_law(result.draws["log_rate"], stats.loggamma(3))


def test_draws_are_spaced_to_be_worth_keeping(result):
    assert min(map(np.min, jax.tree.leaves(result.diagnostics.ess))) > 16_000 / 3


@pytest.mark.parametrize("exact", [None, False])
def test_diagnostics_show_a_healthy_run(exact):
    found = (result := sample(exact=exact)).diagnostics
    assert found.finished
    assert found.divergences < 16  # Under one in 1,000 draws.
    if exact is None:
        assert found.heat == found.bias == 0
        assert 0.9 < found.slots_per_round <= 1
    else:
        assert 0 < found.heat < 0.03
        assert 1 < found.slots_per_round <= 4
    assert 0 < found.warmup_rounds < result.rounds
    for temperature in jax.tree.leaves((found.kinetic_temperature, found.virial_temperature)):
        np.testing.assert_allclose(temperature, 1, atol=0.1)


def test_the_same_key_gives_the_same_draws_and_another_key_others(result):
    assert same(sample().draws, result.draws)
    assert not same(sample(jax.random.key(1)).draws, result.draws)


def test_new_data_of_the_same_shape_compiles_nothing(result, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        moved = prlmc_jax.sample(KEY, logdensity, START, args=(DATA + 5,), target_ess=2000)
    assert not compilations(caplog)
    assert_moments(moved.draws["mean"], DATA + 5, 1)


def test_rounds_and_gradients_match_a_count_from_outside():
    counter, traces = Counter(), []
    watched = counter.watch(lambda x: traces.append(None) or -(x**4).sum())
    for _ in range(2):
        counter.reset()
        result = prlmc_jax.sample(KEY, watched, np.ones(70), num_draws=20)
        jax.effects_barrier()
        assert (result.rounds, result.gradients) == (counter.rounds, counter.gradients)
    assert counter.width == 64
    assert len(traces) == 2


@pytest.mark.parametrize("target", [500, 5000])
def test_target_ess_stops_soon_after_it_is_reached(target):
    ess = min(map(np.min, jax.tree.leaves(sample(target_ess=target).diagnostics.ess)))
    assert target <= ess < 1.5 * target


def test_target_ess_is_doubled_for_a_heavy_tail():
    cube = sample(target_ess=1000, keep=lambda position: position["mean"][1] ** 3)
    assert 2000 <= cube.diagnostics.ess < 3000


@pytest.mark.parametrize("limit", [1, 5, 100])
def test_max_rounds_ends_any_run_with_a_warning(limit):
    with pytest.warns(SamplingWarning, match="max_rounds") as caught:
        result = sample(max_rounds=limit)
    assert caught[0].filename == sample.__code__.co_filename
    assert result.rounds <= limit
    assert not result.diagnostics.finished
    assert np.isfinite(result.draws["mean"]).all()


def test_the_whole_call_works_under_jit_and_vmap(capfd):
    def call(key, data, progress=True):
        return prlmc_jax.sample(key, logdensity, START, args=(data,), progress=progress)

    keys = jnp.stack([KEY, jax.random.key(1), KEY])
    batch = jax.jit(jax.vmap(call))(keys, jnp.stack([DATA, DATA + 5, DATA * np.nan]))
    first, second, broken = (jax.tree.map(lambda part, i=i: part[i], batch) for i in range(3))
    on_host = call(KEY, DATA, progress=False)
    np.testing.assert_allclose(
        first.draws["mean"][:, :20], on_host.draws["mean"][:, :20], atol=1e-5
    )
    rates = first.diagnostics.acceptance_rate, on_host.diagnostics.acceptance_rate
    np.testing.assert_allclose(*rates, rtol=0.01)
    assert_moments(second.draws["mean"], DATA + 5, 1)
    assert second.warnings() == []
    assert np.isnan(broken.draws["mean"]).all()
    assert "not finite at the start" in broken.warnings()[0]
    assert capfd.readouterr() == ("", "")
    assert batch.warnings() == [f"Run 2: {broken.warnings()[0]}"]
    with pytest.raises(ValueError, match="batch from vmap"):
        batch.summary()


def test_max_seconds_ends_a_run_that_can_then_resume(monkeypatch):
    """The clock gains a tenth of a second whenever it is read."""
    monkeypatch.setattr(time, "monotonic", itertools.count(0, 0.1).__next__)
    for seconds, is_warm in (0.05, False), (30, True):
        with pytest.warns(SamplingWarning, match="stopped at max_seconds"):
            short = sample(num_draws=10**5, max_seconds=seconds, progress=False)
        assert (short.draws["log_rate"].size > 0, short.diagnostics.finished) == (is_warm, False)
        longer = prlmc_jax.resume(short, logdensity, args=(DATA,), num_draws=200, progress=False)
        assert_law(longer.draws["log_rate"], stats.loggamma(3))


@pytest.mark.parametrize("option", ["target_ess", "max_seconds"])
def test_what_needs_the_host_is_refused_under_jit(option):
    with pytest.raises(ValueError, match="Pass num_draws"):
        jax.jit(lambda key: sample(key, **{option: 100}))(KEY)


@pytest.mark.parametrize(
    ("key", "start"),
    [
        (jax.random.PRNGKey(0), START),
        (KEY, {"mean": np.zeros(3, int), "log_rate": 0}),
        (KEY, {"mean": jnp.zeros(3), "log_rate": np.float64(0)}),
    ],
)
def test_loose_forms_give_the_result_of_the_clean_form(result, key, start):
    assert same(prlmc_jax.sample(key, logdensity, start, args=(DATA,)).draws, result.draws)


def test_thinning_spaces_draws_further_apart():
    plain, thinned = sample(num_draws=2000), sample(num_draws=2000, thinning=4)
    assert thinned.draws["mean"].shape == plain.draws["mean"].shape
    assert 3 < thinned.rounds / plain.rounds < 4.5


def test_keep_stores_its_output_in_place_of_the_position(result):
    kept = sample(keep=lambda p: {"rate": jnp.exp(p["log_rate"]), "up": p["mean"] > 0, "one": 1.0})
    assert set(kept.draws) == {"rate", "up", "one"}
    np.testing.assert_allclose(kept.draws["rate"], np.exp(result.draws["log_rate"]))
    np.testing.assert_array_equal(kept.draws["up"], result.draws["mean"] > 0)


def test_one_chain_with_many_midpoints_is_right():
    result = sample(num_chains=1, num_midpoints=32, target_ess=2000, exact=False)
    assert_law(result.draws["log_rate"], stats.loggamma(3))
    assert result.diagnostics.slots_per_round > 2


BAD_NUMBERS = [0, -1, np.nan, np.inf, "3", True]
COUNTS = [
    "num_draws",
    "num_chains",
    "num_midpoints",
    "max_rounds",
    "thinning",
    "batch_size",
    "width",
]


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name in COUNTS for value in [*BAD_NUMBERS, 2.5]]
    + [
        (name, value)
        for name in ("target_ess", "target_bias", "max_seconds")
        for value in BAD_NUMBERS
    ]
    + [("keep", 3), ("checkpoint", 3), ("args", DATA), ("progress", "no"), ("exact", "no")],
)
def test_a_bad_argument_is_an_error_that_names_it(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        prlmc_jax.sample(KEY, logdensity, START, **{"args": (DATA,), name: value})


def test_num_draws_and_target_ess_exclude_each_other():
    with pytest.raises(ValueError, match="not both"):
        sample(num_draws=10, target_ess=10)


@pytest.mark.parametrize(
    ("density", "returned"),
    [
        (lambda x: -(x**2), r"float64 of shape \(2,\)"),
        (lambda x: (x.sum(), x), "tuple"),
        (lambda x: None, "NoneType"),
        (lambda x: 1j * x.sum(), "complex128"),
        (lambda x: x.sum() > 0, "bool"),
    ],
)
def test_a_density_must_return_a_real_scalar(density, returned):
    with pytest.raises(TypeError, match=f"it returned (a )?{returned}"):
        prlmc_jax.sample(KEY, density, np.zeros(2))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"num_draws": 10**9}, "thinning"), ({"num_midpoints": 10**8}, "num_midpoints")],
)
def test_a_request_beyond_memory_is_refused_with_its_size_and_remedy(options, remedy):
    with pytest.raises(MemoryError, match=f"GiB, over the limit of 8 GiB.*{remedy}.*MAX_GIB"):
        sample(**options)


def test_the_memory_limit_is_the_users_to_set(monkeypatch):
    monkeypatch.setenv("PRLMC_JAX_MAX_GIB", "0.0005")
    with pytest.raises(MemoryError, match="The draws"):
        sample()
    monkeypatch.setenv("PRLMC_JAX_MAX_GIB", "0.001")
    assert sample().diagnostics.finished


class Pair(NamedTuple):
    left: object
    right: object


LEAVES = st.builds(
    np.ones,
    st.lists(st.integers(1, 3), max_size=2).map(tuple),
    st.sampled_from([np.float32, np.float64]),
)
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=2)
        | st.builds(Pair, inner, inner)
        | st.dictionaries(st.text(max_size=2), inner, min_size=1, max_size=2)
    ),
    max_leaves=4,
)


def standard_normal(tree):
    return -sum((leaf**2).sum() for leaf in jax.tree.leaves(tree)) / 2


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(TREES)
def test_any_pytree_survives_flattening(tree):
    layout, flat = starts.flatten(tree, False, None)
    assert same(layout.unflatten(flat[0]), tree)
    assert len(set(layout.names())) == flat.size


@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(TREES)
def test_draws_keep_the_structure_and_types_of_the_position(tree):
    draws = jax.eval_shape(
        lambda key: prlmc_jax.sample(key, standard_normal, tree, num_draws=7).draws, KEY
    )
    assert jax.tree.structure(draws) == jax.tree.structure(tree)
    for drawn, leaf in zip(jax.tree.leaves(draws), jax.tree.leaves(tree), strict=True):
        assert (drawn.shape, drawn.dtype) == ((16, 7, *leaf.shape), leaf.dtype)


def transformed(position, shift, inverse):
    return densities.log_gamma(inverse @ (position - shift)).sum()


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.floats(-4, 4), st.floats(-2, 2), st.floats(0, np.pi), st.floats(-20, 20))
def test_an_affine_change_of_variables_leaves_the_accuracy_unchanged(size, shape, angle, offset):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = rotation * 10 ** np.array([size, size + shape])
    shift, inverse = matrix @ np.array([offset, -offset]), np.linalg.inv(matrix)
    result = prlmc_jax.sample(KEY, transformed, np.zeros(2), args=(shift, inverse), target_ess=2000)
    assert_law((result.draws - shift) @ inverse.T, stats.loggamma(3))
    assert result.rounds < 1000


def test_summary_lists_every_quantity_by_name(result, capsys):
    result.summary()
    header, log_rate, *means, footer = capsys.readouterr().out.splitlines()[:6]
    assert header.split() == ["mean", "sd", "5%", "50%", "95%", "mcse", "mcse_sd", "ess", "r_hat"]
    assert [line.split()[0] for line in means] == ["mean[0]", "mean[1]", "mean[2]"]
    draws = np.asarray(result.draws["log_rate"])
    expected = draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95])
    np.testing.assert_allclose(np.array(log_rate.split()[1:6], float), expected, atol=1e-3)
    assert f"{result.rounds} rounds" in footer


def test_a_name_cannot_break_the_summary(capsys):
    with warnings.catch_warnings(action="ignore"):
        sample(num_draws=10, keep=lambda p: {"a\nb\x1b[31m": p["log_rate"]}).summary()
    assert capsys.readouterr().out.splitlines()[1].startswith(r"a\nb\x1b[31m ")
