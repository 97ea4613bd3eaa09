"""Ordinary PyMC models on simulated data. Each function builds one from a NumPy generator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

Generator = np.random.Generator


def regression(rng: Generator) -> None:
    x = pm.Data("x", rng.normal(size=(500, 5)))
    y = 1 + x.get_value() @ rng.normal(size=5) + rng.normal(size=500)
    mean = pm.Normal("intercept", 0, 5) + x @ pm.Normal("slopes", 0, 2, shape=5)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)


def large_logistic(rng: Generator) -> None:
    x = rng.normal(size=(10_000, 25))
    y = rng.logistic(size=len(x)) < x @ rng.normal(0, 0.3, size=25)
    pm.Bernoulli("y", logit_p=x @ pm.Normal("slopes", shape=25), observed=y)


def poisson_groups(rng: Generator) -> None:
    """Zero-sum group effects with a scale of their own."""
    group = np.repeat(np.arange(12), 10)
    counts = rng.poisson(np.exp(1.5 + rng.normal(0, 0.6, size=12))[group])
    effects = pm.ZeroSumNormal("effects", sigma=pm.HalfNormal("scale"), shape=12)
    pm.Poisson("y", pt.exp(pm.Normal("level", 0, 3) + effects[group]), observed=counts)


def correlated(rng: Generator) -> None:
    """An LKJ prior on a covariance."""
    y = rng.multivariate_normal([0, 1, 2], [[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 1]], size=100)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    pm.MvNormal("y", pm.Normal("mean", 0, 5, shape=3), chol=factor, observed=y)


def mixture(rng: Generator) -> None:
    """Dirichlet weights and ordered means."""
    y = rng.normal(rng.choice([-3.0, 0.5, 4.0], size=300, p=[0.2, 0.5, 0.3]), 0.7)
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", [-2, 0, 2], 3, transform=ordered, initval=[-3, 0, 3])
    weights = pm.Dirichlet("weights", np.ones(3))
    pm.NormalMixture("y", weights, means, sigma=pm.HalfNormal("sigma"), observed=y)


def imputed(rng: Generator) -> None:
    """A predictor with missing values."""
    x = rng.normal(1, 2, size=60)
    y = rng.normal(0.5 * x, 1)
    seen = np.ma.masked_array(x, np.arange(60) % 10 == 0)
    filled = pm.Normal("x", pm.Normal("level", 0, 5), pm.HalfNormal("spread", 3), observed=seen)
    pm.Normal("y", pm.Normal("slope") * filled, pm.HalfNormal("sigma"), observed=y)


def survival(rng: Generator) -> None:
    """A `CustomDist` for the events, a `Potential` for the censored, and an interval."""

    def weibull(time: Any, shape: Any, scale: Any) -> Any:
        return pt.log(shape / scale) + (shape - 1) * pt.log(time / scale) - (time / scale) ** shape

    times = 2 * rng.weibull(1.5, size=150)
    shape, scale = pm.Uniform("shape", 0.5, 4), pm.LogNormal("scale")
    pm.CustomDist("y", shape, scale, logp=weibull, observed=times[times < 3])
    pm.Potential("censored", -np.sum(times >= 3) * (3 / scale) ** shape)


def marginal_gp(rng: Generator) -> None:
    x = np.linspace(0, 10, 40)
    length, height = pm.LogNormal("length", 0.3, 0.4), pm.LogNormal("height", 0, 0.5)
    gp = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
    y = np.sin(x) + rng.normal(0, 0.3, size=40)
    gp.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma"))


def robust_series(rng: Generator) -> None:
    """A random walk seen through Student's t noise."""
    y = np.cumsum(rng.normal(0, 0.5, size=40)) + 0.5 * rng.standard_t(5, size=40)
    start = pm.Normal.dist(0, 2)
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.Gamma("pace", 20, 40), init_dist=start, shape=40
    )
    pm.StudentT("y", nu=5, mu=level, sigma=pm.Gamma("noise", 10, 20), observed=y)


MODELS: dict[str, Callable[[Generator], None]] = {
    write.__name__: write
    for write in (
        regression,
        large_logistic,
        poisson_groups,
        correlated,
        mixture,
        imputed,
        survival,
        marginal_gp,
        robust_series,
    )
}


def build(name: str) -> Any:
    with pm.Model() as model:
        MODELS[name](np.random.default_rng(0))
    return model
