import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats
from scipy.special import expit

from benchmarks.targets import HARD, LARGE, POSTERIORDB, Target, load, reference
from benchmarks.targets.ess import EssGoal, smallest_ess

pytestmark = pytest.mark.slow

needs_posteriordb = pytest.mark.skipif(
    not os.environ.get("POSTERIORDB"), reason="POSTERIORDB does not name a clone of posteriordb"
)


def weighted_errors(target, positions, log_proposal):
    """Errors against the reference by importance sampling, and the effective size behind them."""
    evaluate = jax.vmap(lambda x: (target.logdensity(x, *target.args), target.quantities(x)))
    log_density, values = map(np.asarray, jax.jit(evaluate)(positions))
    # Far out in a proposal's tails, a density can overflow.
    kept = np.isfinite(log_density)
    log_weights, values = (log_density - log_proposal)[kept], values[kept]
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    true_mean, true_sd = target.reference()
    errors = np.concatenate([(mean - true_mean) / true_sd, sd / true_sd - 1])
    return np.abs(errors).max(), 1 / np.sum(weights**2)


def laplace(target):
    loss = jax.jit(jax.value_and_grad(lambda x: -target.logdensity(x, *target.args)))
    mode = optimize.minimize(loss, target.start, jac=True, method="BFGS").x
    nudges = 1e-6 * np.eye(mode.size)
    hessian = np.array([(loss(mode + d)[1] - loss(mode - d)[1]) / 2e-6 for d in nudges])
    return mode, np.linalg.inv((hessian + hessian.T) / 2)


@needs_posteriordb
@pytest.mark.parametrize("name", [name for name in POSTERIORDB if name != "eight_schools"])
def test_density_has_the_moments_of_the_published_draws(name):
    target = load(name)
    mode, covariance = laplace(target)
    size, freedom = (5_000, 50) if name == "diamonds" else (40_000, 3)
    proposal = stats.multivariate_t(mode, covariance, df=freedom, seed=0)
    positions = proposal.rvs(size)
    error, effective = weighted_errors(target, positions, proposal.logpdf(positions))
    assert effective > 1000
    assert error < 4 * np.sqrt(1 / effective + 1 / 10_000)


@pytest.mark.parametrize(
    "name", [pytest.param("eight_schools", marks=needs_posteriordb), "centred_schools"]
)
def test_schools_have_their_reference_moments(name):
    rng, size = np.random.default_rng(0), 200_000
    z, mu, log_tau = rng.normal(size=(size, 8)), rng.normal(4, 5, size), rng.logistic(0.5, 1, size)
    log_proposal = stats.norm.logpdf(z).sum(axis=1) + stats.norm.logpdf(mu, 4, 5)
    log_proposal += stats.logistic.logpdf(log_tau, 0.5)
    if name == "centred_schools":
        z, log_proposal = mu[:, None] + np.exp(log_tau)[:, None] * z, log_proposal - 8 * log_tau
    error, effective = weighted_errors(load(name), np.column_stack([z, mu, log_tau]), log_proposal)
    assert effective > 10_000
    assert error < 4 * np.sqrt(1 / effective + (name == "eight_schools") / 10_000)


def test_banana_has_its_reference_moments():
    x, y = np.meshgrid(np.linspace(-60, 60, 301), np.linspace(-10, 115, 301))
    error, _ = weighted_errors(load("banana"), np.column_stack([x.ravel(), y.ravel()]), 0.0)
    assert error < 1e-4


def test_ill_conditioned_has_the_stated_curvature_and_moments():
    target = load("ill_conditioned")
    mean, sd = target.reference()
    precision = -np.asarray(jax.jit(jax.hessian(target.logdensity))(mean, *target.args))
    assert np.linalg.cond(precision) == pytest.approx(1e5)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(precision))), sd)


def plain_irt(x, correct):
    chance = expit(x[-1] + x[:400, None] - x[400:500])
    prior = stats.norm.logpdf(x[:-1]).sum() + stats.norm.logpdf(x[-1], 0.75)
    return prior + stats.bernoulli.logpmf(correct, chance).sum()


def plain_volatility(x, returns):
    mu, phi, sigma = x[-3], 2 * expit(x[-2]) - 1, np.exp(x[-1])
    h = [mu + sigma * x[0] / np.sqrt(1 - phi**2)]
    for shock in x[1:-3]:
        h.append(mu + phi * (h[-1] - mu) + sigma * shock)
    prior = stats.norm.logpdf(x[:-3]).sum() + stats.cauchy.logpdf([mu, sigma], 0, [10, 5]).sum()
    jacobian = np.log((1 - phi**2) * sigma)
    return prior + jacobian + stats.norm.logpdf(returns, 0, np.exp(np.array(h) / 2)).sum()


def plain_funnel(x):
    return stats.norm.logpdf(x[0], 0, 3) + stats.norm.logpdf(x[1:], 0, np.exp(x[0] / 2)).sum()


@pytest.mark.parametrize(
    ("name", "plain"),
    [("irt", plain_irt), ("volatility", plain_volatility), ("funnel", plain_funnel)],
)
def test_density_matches_scipy_up_to_a_constant(name, plain):
    target = load(name)
    density, args = jax.jit(target.logdensity), [np.asarray(arg) for arg in target.args]
    points = np.random.default_rng(0).normal(0, 0.5, (3, target.start.size))
    assert np.ptp([density(x, *args) - plain(x, *args) for x in points]) < 1e-7


@pytest.mark.parametrize("name", HARD + LARGE)
def test_only_the_large_targets_are_float32(name):
    target = load(name)
    value, gradient = jax.eval_shape(
        jax.value_and_grad(target.logdensity), target.start, *target.args
    )
    assert value.dtype == gradient.dtype == (np.float32 if name in LARGE else np.float64)


def test_errors_are_in_units_of_the_reference_sd():
    moments = np.array([0.0, 10.0]), np.array([1.0, 4.0])
    target = Target("two", jnp.sum, (), jnp.zeros(2), lambda _: moments)
    assert target.errors([[[-1.0, 6.0], [1.0, 16.0]]]) == pytest.approx((0.25, 0.25))
    with pytest.raises(ValueError, match=r"\(chain, draw, 2\)"):
        target.errors(np.zeros((5, 2)))


def test_a_cached_reference_is_reused_until_the_data_change(tmp_path, monkeypatch):
    runs = []

    def exact_blocks(target, *_):
        runs.append(target)
        yield np.random.default_rng(0).normal(target.args[0], 1, (4, 2000, 2)), np.zeros(1)

    def gaussian(mean):
        density = lambda x, mean: -jnp.sum((x - mean) ** 2) / 2  # noqa: E731
        return Target("gaussian", density, (mean,), jnp.zeros(2), reference.long_nuts)

    monkeypatch.setattr(reference, "CACHE", tmp_path)
    monkeypatch.setattr(reference, "_blocks", exact_blocks)
    for mean in (1.0, 1.0, 3.0):
        assert gaussian(mean).reference()[0] == pytest.approx([mean, mean], abs=4 / 8000**0.5)
    assert len(runs) == 2
    assert [json.loads(path.read_text())["draws"] for path in tmp_path.iterdir()] == [8000, 8000]


def test_unknown_names_and_missing_data_say_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Choose from eight_schools"):
        load("nine_schools")
    monkeypatch.setenv("POSTERIORDB", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="Set it to a clone"):
        load("garch")


def test_ess_sees_slow_squares_behind_fast_means():
    # An AR(1) series of correlation r has squares of correlation r².
    noise = np.random.default_rng(0).normal(size=(8, 5000, 2))
    draws = signal.lfilter([1], [1, 0.9], noise, axis=1)
    ess = smallest_ess(draws)
    assert ess == pytest.approx(40_000 * (1 - 0.81) / (1 + 0.81), rel=0.2)
    assert smallest_ess(1e-20 * draws) == pytest.approx(ess)
    assert EssGoal(0.999 * ess).is_met(draws)
    assert not EssGoal(1.001 * ess).is_met(draws)


def test_short_frozen_or_broken_chains_have_no_ess():
    draws = np.random.default_rng(0).normal(size=(64, 20, 2))
    assert smallest_ess(draws) > 500
    assert smallest_ess(draws[:, :8]) == 0
    assert smallest_ess(draws * [1, 0]) == 0
    assert smallest_ess(draws * [1, np.nan]) == 0
