"""Models with a jump, or a gradient that `jax.grad` gets wrong or refuses, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import prlmc_jax.pymc
from tests.expect import assert_moments
from tests.pymc.reference import moments

LINE, HALF_LINE = np.linspace(-12, 12, 240_001), np.linspace(1e-3, 40, 40_000)
X, Y = np.array([0.0, 1.0, 2.0]), np.array([0.1, 0.7, 1.5])


def steep_logit():
    pm.Bernoulli("y", logit_p=pm.Normal("x", 0, 2) * np.array([1, 500]), observed=[1, 1])
    return LINE, stats.norm.pdf(LINE, 0, 2) * special.expit(LINE) * special.expit(500 * LINE)


def zero_exposure():
    pm.Poisson("y", pm.Gamma("x", 2, 1) * X, observed=[0, 2, 4])
    return HALF_LINE, stats.gamma.pdf(HALF_LINE, 8, scale=1 / 4)


def root_after_a_threshold():
    t = pm.Normal("x")
    pm.Normal("y", pt.switch(t < X, pt.sqrt(X - t), 0), observed=Y)
    means = np.sqrt(np.maximum(X - LINE[:, None], 0))
    return LINE, stats.norm.pdf(LINE) * stats.norm.pdf(Y, means).prod(axis=1)


def change_point():
    times = (np.arange(100) + 0.5) / 100
    y = (times > 0.3) + 0.7 * np.random.default_rng(0).normal(size=100)
    pm.Normal("y", pt.switch(times < pm.Uniform("x"), 0, 1), 0.7, observed=y)
    grid = (np.arange(10_000) + 0.5) / 10_000
    return grid, stats.norm.pdf(y, times >= grid[:, None], 0.7).prod(axis=1)


def truncated_negative_binomial():
    counts = pm.NegativeBinomial.dist(mu=3, alpha=pm.Gamma("x", 4, 2))
    pm.Truncated("y", counts, lower=1, observed=[1, 2, 5])
    law = stats.nbinom(HALF_LINE, HALF_LINE / (HALF_LINE + 3))
    likelihood = law.pmf([[1], [2], [5]]).prod(axis=0) / law.sf(0) ** 3
    return HALF_LINE, stats.gamma.pdf(HALF_LINE, 4, scale=1 / 2) * likelihood


def censored_student_t():
    pm.Censored("y", pm.StudentT.dist(nu=pm.Gamma("x", 4, 1)), -4, 3, observed=[-4, 0.5, 3])
    law = stats.t(HALF_LINE)
    return HALF_LINE, stats.gamma.pdf(HALF_LINE, 4) * law.cdf(-4) * law.pdf(0.5) * law.sf(3)


def bessel_order():
    """SciPy computes this function, called from inside the sampler's compiled round."""
    pm.Normal("y", pt.ive(pm.Gamma("x", 4, 2), 3.0), 0.05, observed=0.15)
    likelihood = stats.norm.pdf(0.15, special.ive(HALF_LINE, 3.0), 0.05)
    return HALF_LINE, stats.gamma.pdf(HALF_LINE, 4, scale=1 / 2) * likelihood


@pytest.mark.parametrize(
    "write",
    [
        *(steep_logit, zero_exposure, root_after_a_threshold, change_point),
        *(truncated_negative_binomial, censored_student_t, bessel_order),
    ],
)
def test_the_draws_follow_the_posterior(write):
    with pm.Model():
        expected = moments(*write())
        idata = prlmc_jax.pymc.sample(2000, random_seed=0, progressbar=False)
    assert_moments(idata.posterior["x"], *expected, bias=0)
