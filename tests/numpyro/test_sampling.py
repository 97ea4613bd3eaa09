"""A result of `prlmc_jax.numpyro.sample`, and what comes after it. The means are N(y/2, 1/2)."""

import dataclasses
import logging
import types

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive, init_to_median, init_to_uniform, init_to_value

import prlmc_jax
import prlmc_jax.numpyro
from prlmc_jax.numpyro.model import functions_of, initialize
from prlmc_jax.numpyro.sites import sites_of
from prlmc_jax.numpyro.variables import variables_of
from prlmc_jax.results.result import from_record, record_of
from tests.expect import assert_law, assert_moments, compilations

KEY = jax.random.key(0)
Y = np.array([[2.0, -4.0], [0.0, 1.0], [3.0, 3.0]])
WORLD = types.SimpleNamespace(prior_mean=0.0)  # It stands for a notebook's globals.


def model(y=None, sd=1.0):
    with numpyro.plate("town", 3):
        mean = numpyro.sample("mean", dist.Normal(WORLD.prior_mean, 1).expand([2]).to_event(1))
        numpyro.deterministic("double", 2 * mean)
        numpyro.sample("y", dist.Normal(mean, sd).to_event(1), obs=y)
    numpyro.factor("constant", 1.0)


def sample(y, sd=1.0, **options):
    return prlmc_jax.numpyro.sample(KEY, model, args=(y, sd), num_draws=101, **options)


@pytest.fixture(scope="module")
def fitted():
    y = Y.copy()
    result = sample(y)
    y[:] = 99  # The result must not notice.
    return result


def test_new_data_give_the_new_posterior_with_no_compiling(fitted, caplog, monkeypatch):
    prlmc_jax.numpyro.resume(fitted, model, args=(Y,), num_draws=5)
    monkeypatch.setattr(WORLD, "prior_mean", 10.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = sample(Y + 5, sd=2.0)
        prlmc_jax.numpyro.resume(result, model, args=(Y + 5, 2.0), num_draws=5)
    assert not compilations(caplog)
    assert_moments(result.draws["mean"], 0.8 * 10 + 0.2 * (Y + 5), np.sqrt(0.8))
    with pytest.raises(ValueError, match="does not match the saved state"):
        prlmc_jax.numpyro.resume(fitted, model, args=(Y,))


def test_get_samples_goes_into_predictive(fitted):
    grouped, flat = fitted.get_samples(group_by_chain=True), fitted.get_samples()
    np.testing.assert_array_equal(grouped["mean"], fitted.draws["mean"])
    np.testing.assert_array_equal(flat["mean"], np.concatenate(fitted.draws["mean"]))
    predicted = Predictive(model, flat)(KEY)["y"]
    assert_moments(predicted.reshape(16, 101, 3, 2), Y / 2, np.sqrt(1.5))


def test_arviz_gets_plates_data_and_the_pointwise_likelihood(fitted):
    data = fitted.to_arviz(log_likelihood=True, coords={"town": list("abc")})
    assert data.posterior["mean"].dims == ("chain", "draw", "town", "mean_dim_1")
    assert data.posterior["double"].dims == ("chain", "draw", "town", "double_dim_1")
    assert list(data.observed_data.data_vars) == list(data.log_likelihood.data_vars) == ["y"]
    np.testing.assert_array_equal(data.observed_data["y"].sel(town="b"), Y[1])
    assert data.log_likelihood["y"].dims == ("chain", "draw", "town")
    exact = scipy.stats.norm.logpdf(Y, fitted.draws["mean"]).sum(axis=-1)
    np.testing.assert_allclose(data.log_likelihood["y"], exact)
    named = fitted.to_arviz(log_likelihood=True, dims={"y": ["row", "column"]})
    assert named.observed_data["y"].dims == ("row", "column")
    assert named.log_likelihood["y"].dims == ("chain", "draw", "row")


@pytest.mark.slow
def test_loo_and_compare_give_the_exact_leave_one_out_density():
    def common_mean(y, sd):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean, sd), obs=y)

    y, fits, exact = np.random.default_rng(0).normal(1, size=40), {}, {}
    for name, sd in ("right", 1.0), ("wide", 3.0):
        result = prlmc_jax.numpyro.sample(KEY, common_mean, args=(y, sd), num_draws=250)
        fits[name] = result.to_arviz(log_likelihood=True)
        variance = 1 / (1 + 39 / sd**2)
        law = scipy.stats.norm(variance * (y.sum() - y) / sd**2, np.sqrt(variance + sd**2))
        exact[name] = law.logpdf(y).sum()
    table = arviz.compare(fits)
    assert list(table.index) == ["right", "wide"]
    found = table["elpd_loo" if "elpd_loo" in table else "elpd"]
    # The total log likelihood has a variance of about 1/2, over 4,000 draws. ArviZ 1 rounds.
    np.testing.assert_allclose(found, list(exact.values()), atol=0.02 + 4.5 * np.sqrt(0.5 / 2000))


def test_a_log_likelihood_that_cannot_be_had_is_explained(fitted, result, monkeypatch):
    with pytest.raises(ValueError, match="needs the model"):
        result.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="used keep"):
        variables(model, Y, keep=dict).log_likelihood(fitted.draws)
    with pytest.raises(ValueError, match="no site is observed"):
        variables(model).log_likelihood(fitted.draws)
    monkeypatch.setenv("PRLMC_JAX_MAX_GIB", "1e-6")
    with pytest.raises(MemoryError, match="The log likelihood"):
        fitted.to_arviz(log_likelihood=True)


def variables(model, *args, keep=None):
    sites = sites_of(model, args, {})
    return variables_of(sites, functions_of(sites, False), args, {}, keep)


def test_awkward_plates_and_computed_data_reach_arviz(fitted):
    def awkward(y):
        with numpyro.plate("chain", 2), numpyro.plate("a/b", 3):
            mean = numpyro.sample("mean", dist.Normal())
            numpyro.sample("y", dist.Normal(mean), obs=jnp.exp(y))

    record = record_of(fitted)
    form = dataclasses.replace(record.form, keep=variables(awkward, Y))
    data = from_record(record._replace(form=form)).to_arviz()
    assert data.posterior["mean"].dims == ("chain", "draw", "a.b", "mean_dim_1")
    np.testing.assert_allclose(data.observed_data["y"], np.exp(Y))


@pytest.mark.slow
def test_a_clean_model_samples_under_jaxs_checks():
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        result = sample(Y)
        result.to_arviz(log_likelihood=True)
    assert_moments(result.draws["mean"], Y / 2, np.sqrt(0.5))


def walk(y):
    def step(level, seen):
        level = numpyro.sample("level", dist.Normal(level))
        numpyro.sample("y", dist.Normal(level), obs=seen)
        return level, None

    scan(step, numpyro.sample("start", dist.HalfNormal()), y)


@pytest.mark.parametrize("strategy", [init_to_uniform, init_to_median])
def test_the_starts_of_a_model_with_a_loop_compile_once(strategy, caplog):
    keys = jax.random.split(KEY, 3)
    initialize(keys, walk, strategy, (np.zeros(4),), {})
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        starts, _ = initialize(keys, walk, strategy, (np.ones(4),), {})
    assert not compilations(caplog)
    assert len(np.unique(starts["level"])) == 12


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_a_start_is_drawn_again_until_it_is_finite_or_else_explained():
    def bounded(y):
        top = numpyro.sample("top", dist.Exponential())
        numpyro.sample("y", dist.Uniform(0, top, validate_args=True), obs=y)

    starts, _ = initialize(
        jax.random.split(KEY, 16), bounded, init_to_uniform, (jnp.array(3.0),), {}
    )
    assert (np.exp(starts["top"]) > 3).all()
    with pytest.raises(RuntimeError, match=r"\['y'\] is not finite.*init_to_value"):
        initialize(KEY, bounded, init_to_value(values={"top": 1.0}), (jnp.array(3.0),), {})
    with pytest.raises(TypeError, match="init_strategy must be one of NumPyro's"):
        initialize(KEY, bounded, {"top": 1.0}, (jnp.array(3.0),), {})


def test_starts_close_in_on_zero_where_a_predictor_overflows():
    """With a flat prior, the rate exp(1e6 · weight) is Gamma(30, 1)."""

    def unscaled():
        rate = jnp.exp(1e6 * numpyro.sample("weight", dist.Normal()))
        numpyro.factor("counts", 30 * jnp.log(rate) - rate)

    result = prlmc_jax.numpyro.sample(KEY, unscaled, num_draws=100)
    assert_law(1e6 * result.draws["weight"], scipy.stats.loggamma(30))


def series(count):
    """The rate is Gamma(2 + count, 2), if the series is summed to exp(rate)."""
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))

    def add_term(carry):
        n, term, total = carry
        return n + 1, term * rate / n, total + term

    *_, total = jax.lax.while_loop(lambda c: c[1] > 1e-12 * c[2], add_term, (1.0, 1.0, 0.0))
    numpyro.factor("poisson", count * jnp.log(rate) - jnp.log(total))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_while_loop_is_sampled_in_forward_mode():
    options = {"args": (6.0,), "forward_mode_differentiation": True, "num_draws": 100}
    result = prlmc_jax.numpyro.sample(KEY, series, **options)
    result = prlmc_jax.numpyro.resume(result, series, **options)
    assert_law(result.draws["rate"], scipy.stats.gamma(8, scale=1 / 2))


def test_a_while_loop_gets_a_start_without_the_flag():
    start, _ = initialize(KEY, series, init_to_uniform, (6.0,), {})
    assert abs(start["rate"]) < 2


def test_a_run_checks_its_starts_with_the_gradient_that_it_samples_with(caplog):
    def bounded():
        level = numpyro.sample("level", dist.Normal(6.0))
        numpyro.factor("wall", jnp.where(level > 1, 0.0, -jnp.inf))  # Most starts are behind it.

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = prlmc_jax.numpyro.sample(KEY, bounded, num_draws=100)
    assert_law(result.draws["level"], scipy.stats.norm(6))
    names = [line.split()[1] for line in compilations(caplog) if line.startswith("Compiling")]
    assert names.count("jit(_gradients)") == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_gives_clean_draws_of_one_labelling(seed):
    y = np.repeat([-3.0, 3.0], 24)  # Each mean is then N(±72/25, 1/25), in either order.

    def mixture():
        means = numpyro.sample("means", dist.Normal().expand([2]).to_event(1))
        halves = dist.Categorical(np.array([0.5, 0.5]))
        numpyro.sample("y", dist.MixtureSameFamily(halves, dist.Normal(means)), obs=y)

    result = prlmc_jax.numpyro.sample(jax.random.key(seed), mixture, target_ess=1000)
    assert np.ptp(np.sign(result.draws["means"][..., 0])) == 0
    assert_moments(np.sort(result.draws["means"]), np.array([-72, 72]) / 25, 1 / 5)


@pytest.mark.long
def test_starts_are_drawn_again_under_vmap_over_the_data():
    def draws(wall):
        def bounded():
            level = numpyro.sample("level", dist.Normal(wall + 5))
            numpyro.factor("wall", jnp.where(level > wall, 0.0, -jnp.inf))

        return prlmc_jax.numpyro.sample(KEY, bounded, num_draws=100).draws["level"]

    walls = jnp.array([1.0, -3.0])
    for wall, found in zip(walls, jax.vmap(draws)(walls), strict=True):
        assert_moments(found, wall + 5, 1.0)
