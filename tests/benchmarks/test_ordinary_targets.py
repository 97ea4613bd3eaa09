"""The hierarchical, ODE and mixture targets, against transcriptions in SciPy."""

import itertools
import os

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp, softmax

from benchmarks.targets import POSTERIORDB_HARD, load

pytestmark = pytest.mark.slow
norm = stats.norm.logpdf


def plain_lotka_volterra(x, log_counts):
    (a, b, c, d), first, sigma = np.split(np.exp(x), [4, 6])
    path = integrate.odeint(
        lambda z, _: [(a - b * z[1]) * z[0], (d * z[0] - c) * z[1]], first, np.arange(21.0)
    )
    prior = norm([a, b, c, d], [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]).sum()
    prior += stats.lognorm.logpdf([first, sigma], 1, scale=[[10], [np.exp(-1)]]).sum()
    return prior + x.sum() + stats.lognorm.logpdf(np.exp(log_counts), sigma, scale=path).sum()


def plain_correlated_slopes(x, predictor, y):
    lines, means, rho = x[:40].reshape(2, 20), x[40:42], np.tanh(x[42] / 2)
    sds = np.exp(x[43:])
    covariance = np.outer(sds[:2], sds[:2]) * np.array([[1, rho], [rho, 1]])
    prior = norm(means, 0, 5).sum() + norm(sds, 0, 2).sum() + np.log(1 - rho**2)
    prior += stats.multivariate_normal.logpdf(lines.T, means, covariance).sum()
    jacobian = x[43:].sum() + np.log(1 - rho**2)
    return prior + jacobian + norm(y, lines[0] + lines[1] * predictor, sds[2]).sum()


def plain_hmm(x, y):
    means, sigma = np.cumsum([x[0], *np.exp(x[1:3])]), np.exp(x[-1])
    moves = softmax(np.column_stack([x[3:-1].reshape(3, 2), np.zeros(3)]), axis=1)
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    each = np.log(moves[paths[:, :-1], paths[:, 1:]]).sum(1) + norm(y, means[paths], sigma).sum(1)
    jacobian = x[1:3].sum() + np.log(moves).sum() + x[-1]
    return norm(means, 0, 5).sum() + norm(sigma, 0, 2) + jacobian + logsumexp(each)


def plain_mixture(x, y):
    means, weights = np.cumsum([x[0], *np.exp(x[1:3])]), softmax([*x[3:5], 0])
    prior = norm(means, 0, 5).sum() + stats.dirichlet.logpdf(weights, [2, 2, 2]) + norm(x[5:]).sum()
    likelihood = np.log(stats.norm.pdf(y[:, None], means, np.exp(x[5:])) @ weights).sum()
    return prior + x[1:3].sum() + np.log(weights).sum() + likelihood


def plain_rats(x, rat, age, y):
    alpha, beta, means, sds = x[:30], x[30:60], x[60:62], np.exp(x[62:])
    prior = norm(means, 0, 100).sum() + norm([alpha, beta], means[:, None], sds[:2, None]).sum()
    return prior + x[62:].sum() + norm(y, alpha[rat] + beta[rat] * age, sds[2]).sum()


def plain_radon_intercept(x, county, floor, y):
    alpha, (beta, mu), sds = x[:85], x[85:87], np.exp(x[87:])
    prior = norm([beta, mu], 0, 10).sum() + norm(sds).sum() + norm(alpha, mu, sds[0]).sum()
    return prior + x[87:].sum() + norm(y, alpha[county] + beta * floor, sds[1]).sum()


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("lotka_volterra", plain_lotka_volterra),
        ("rats", plain_rats),
        ("radon_intercept", plain_radon_intercept),
        ("correlated_slopes", plain_correlated_slopes),
        ("hmm", plain_hmm),
        ("mixture", plain_mixture),
    ],
)
def test_density_is_that_of_the_model_as_written(name, plain):
    if name in POSTERIORDB_HARD and not os.environ.get("POSTERIORDB"):
        pytest.skip("Set POSTERIORDB to a clone of posteriordb.")
    target = load(name)
    args = [np.asarray(arg)[: 5 if name == "hmm" else None] for arg in target.args]
    points, tolerance = np.random.default_rng(0).normal(0, 0.5, (3, target.start.size)), 1e-6
    if name == "lotka_volterra":  # Its fixed steps need only be accurate where the mass is.
        points, tolerance = np.log(target.reference()[0]) + points / 10, 0.02
    density = jax.jit(target.logdensity)
    assert np.ptp([density(x, *args) - plain(x, *args) for x in points]) < tolerance


@pytest.mark.parametrize("name", ["nested", "correlated_slopes"])
def test_the_non_centred_twin_has_the_volume_of_its_jacobian(name):
    target = load(name)
    twin = target.find_reference.keywords["coordinates"]
    jacobian, log_volume = jax.jit(jax.jacfwd(twin, has_aux=True))(target.random_start(0))
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(float(log_volume))
