"""On densities that break samplers, the draws are right or the user is told."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import prlmc_jax
from prlmc_jax import SamplingWarning
from prlmc_jax.results.result import record_of
from tests import densities
from tests.expect import assert_law, assert_moments


def complaints(name, **options):
    """All that a run says, by warning or by error, and its result if it has one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = densities.sample(name, **options)
        except ValueError as error:
            return str(error), None
    return " ".join(str(w.message) for w in caught if w.category is SamplingWarning), result


@pytest.mark.parametrize(
    ("dtype", "exact"), [(np.float64, None), (np.float32, None), (np.float64, False)]
)
@pytest.mark.parametrize("name", densities.RIGHT)
def test_draws_are_right_and_nothing_warns(name, dtype, exact):
    result = densities.sample(name, dtype, target_ess=2000, exact=exact)
    assert result.draws["a"].dtype == dtype
    assert_law(result.draws["a"], densities.RIGHT[name].law)


@pytest.mark.parametrize("start", [200, 700, -1e12])
def test_a_start_where_trial_steps_overflow_is_right(start):
    result = densities.sample("start on a steep wall", start=(start, 3), target_ess=2000)
    assert_law(result.draws["a"], stats.loggamma(3))


def test_unadjusted_draws_at_a_bound_where_the_density_fades_are_right_or_named():
    said, result = complaints("NaN below zero", target_ess=2000, exact=False)
    if "at a bound of a" not in said:
        assert said == ""
        assert_law(result.draws["a"], stats.gamma(2))


@pytest.mark.parametrize("name", sorted(densities.BOUNDED.keys() - {"NaN below zero"}))
def test_unadjusted_draws_move_inside_a_bound_and_suggest_a_transform(name):
    said, result = complaints(name, num_draws=30, exact=False)
    a = np.asarray(result.draws["a"])
    assert "at a bound of a" in said
    assert "Transform" in said
    assert (densities.BOUNDED[name].law.pdf(a) > 0).all()
    assert (a.std(axis=1) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{}, {"target_ess": 1000}], ids=["num_draws", "target_ess"])
@pytest.mark.parametrize("name", densities.IMPROPER)
def test_an_improper_density_ends_promptly_and_names_the_direction(name, stop):
    said, result = complaints(name, **stop)
    assert "improper" in said
    assert any(words in said for words in ("along a.", "combination of a, b", "for a:"))
    assert result is None or result.rounds < 15_000


@pytest.mark.parametrize("name", ["jump", "wrong gradient"])
def test_unadjusted_draws_warn_of_a_gradient_that_misses_part_of_the_density(name):
    with pytest.warns(SamplingWarning, match="gradient disagreed .* along a"):
        densities.sample(name, target_ess=1000, exact=False)


def test_a_posterior_too_narrow_for_float32_suggests_64_bits_and_is_right_with_them():
    said, _ = complaints("narrow for float32", dtype=np.float32, num_draws=30)
    assert "a is too narrow" in said
    assert "64 bits" in said
    result = densities.sample("narrow for float32", target_ess=2000)
    assert_law(result.draws["a"], stats.norm(1e4, 1e-4))


def test_more_starts_than_the_width_give_the_whole_posterior():
    start = np.array([-10.0, -10, -10, -10, 10]), np.zeros(5)
    result = densities.sample(
        "two modes", start=start, start_per_chain=True, num_draws=400, width=4
    )
    assert_moments(result.draws["a"], 0, np.sqrt(101), kurtosis=10_603 / 101**2, bias=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("width", [30, 100, 600])
def test_widely_scattered_starts_come_together(width, seed):
    start = np.linspace(-width, width, 16), np.linspace(50, -50, 16)
    options = {"start": start, "start_per_chain": True, "target_ess": 2000, "seed": seed}
    assert_law(densities.sample("start on a steep wall", **options).draws["a"], stats.loggamma(3))


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("normal", (0, np.nan), "'b' is not finite in initial_position"),
        ("NaN gradient everywhere", (0, 0), "gradient by 'a' is not finite"),
        ("half normal", (-1, 0), "log density is -inf at initial_position. Check 'a' and"),
    ],
)
def test_a_bad_start_is_an_error_that_names_the_leaf(name, start, message):
    with pytest.raises(ValueError, match=message):
        densities.sample(name, start=start)


@pytest.mark.slow
def test_one_bad_start_among_many_names_its_chain():
    start = np.where(np.arange(16) == 5, -1.0, 1.0), np.zeros(16)
    with pytest.raises(ValueError, match="start of chain 5"):
        densities.sample("half normal", start=start, start_per_chain=True)


@pytest.mark.slow
@pytest.mark.parametrize("target_bias", [0.02, 0.005])
def test_the_unadjusted_variance_at_a_kink_is_within_twice_the_target(target_bias):
    result = densities.sample(
        "kink at the mode", target_bias=target_bias, num_draws=4000, exact=False
    )
    assert_law(result.draws["a"], stats.laplace(), bias=2 * target_bias)


def test_a_density_computed_outside_jax_with_no_second_derivative_is_right():
    def in_numpy(x):
        return (3 * x - np.exp(x)).sum(axis=-1), 3 - np.exp(x)

    def forward(x):
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(in_numpy, shapes, x, vmap_method="expand_dims")

    logdensity = jax.custom_vjp(lambda x: forward(x)[0])
    logdensity.defvjp(forward, lambda gradient, bar: (bar * gradient,))
    with (
        np.errstate(over="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        result = prlmc_jax.sample(jax.random.key(0), logdensity, jnp.zeros(2), target_ess=2000)
    assert_law(result.draws, stats.loggamma(3))


def test_a_large_gaussian_with_stiff_directions_is_right_with_a_low_rank_map():
    size, stiffness, rng = 1500, np.array([3.0, 10, 30, 60, 100]), np.random.default_rng(0)
    directions, _ = np.linalg.qr(rng.normal(size=(size, len(stiffness))))
    mean, scale = rng.normal(size=size), 10 ** rng.uniform(-1, 1, size)

    def whiten(position):
        z = (position - mean) / scale
        return z + (z @ directions * (stiffness - 1)) @ directions.T

    result = prlmc_jax.sample(
        jax.random.key(0), lambda x: -(whiten(x) ** 2).sum() / 2, np.zeros(size), num_draws=200
    )
    white = whiten(np.asarray(result.draws))
    assert_moments(np.dstack([white @ directions, white[..., :20]]), 0, 1)
    assert result.rounds < 1000
    assert max(leaf.size for leaf in jax.tree.leaves(record_of(result).state.tuning)) < 40 * size


def test_chains_that_disagree_on_a_change_point_are_told_of_its_jumps():
    years = np.arange(100)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3, 1))

    def logdensity(p):
        share, before, after = jax.nn.sigmoid(p["switch"]), *p["log_rates"]
        log_rates = jnp.where(years < 100 * share, before, after)
        prior = jnp.log(share * (1 - share)) - p["log_rates"] @ p["log_rates"] / 2
        return prior + jnp.sum(counts * log_rates - jnp.exp(log_rates))

    start = {"switch": 0.0, "log_rates": np.zeros(2)}
    with pytest.warns(SamplingWarning, match="chains disagree.*jumps or walls along switch"):
        prlmc_jax.sample(jax.random.key(0), logdensity, start, num_draws=40)
