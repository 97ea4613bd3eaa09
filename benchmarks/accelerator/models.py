"""The race's NumPyro models, with simulated data in 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

FEATURES, ROWS_OF_A_GROUP = 25, 10


def schools(effects: jax.Array, errors: jax.Array) -> None:
    """The non-centred form, which NUTS needs."""
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(5))
    offsets = numpyro.sample("offsets", dist.Normal().expand([len(errors)]))
    numpyro.sample("effects", dist.Normal(mean + spread * offsets, errors), obs=effects)


def schools_data() -> tuple[np.ndarray, np.ndarray]:
    """Rubin's (1981)."""
    return np.float32([28, 8, -3, 7, -1, 1, 18, 12]), np.float32([15, 10, 16, 11, 9, 11, 10, 18])


def logistic(x: jax.Array, y: jax.Array) -> None:
    weights = numpyro.sample("weights", dist.Normal().expand([x.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=jnp.matmul(x, weights, precision="highest")), obs=y)


def logistic_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The features are correlated."""
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(rows, FEATURES)) + rng.normal(size=(rows, 1))) / np.sqrt(2)
    y = x @ rng.normal(size=FEATURES) / np.sqrt(FEATURES) > rng.logistic(size=rows)
    return np.float32(x), np.float32(y)


def multilevel(x: jax.Array, y: jax.Array) -> None:
    """Each row of the data is a group, with an intercept and a slope of its own."""
    means = numpyro.sample("means", dist.Normal(0, 5).expand([2, 1]))
    spreads = numpyro.sample("spreads", dist.HalfNormal(2).expand([2, 1]))
    intercepts, slopes = numpyro.sample("effects", dist.Normal(means, spreads).expand([2, len(x)]))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("y", dist.Normal(intercepts[:, None] + slopes[:, None] * x, noise), obs=y)


def multilevel_data(groups: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x, (intercepts, slopes) = (
        rng.normal(size=(groups, ROWS_OF_A_GROUP)),
        rng.normal(1, 1, (2, groups, 1)),
    )
    return np.float32(x), np.float32(rng.normal(intercepts + slopes * x))


def volatility(returns: jax.Array) -> None:
    """Returns whose log scale is a random walk."""
    step = numpyro.sample("step", dist.Exponential(50))
    path = numpyro.sample("path", dist.GaussianRandomWalk(step, len(returns)))
    level = numpyro.sample("level", dist.Normal(0, 5))
    numpyro.sample("returns", dist.StudentT(10, 0, jnp.exp(level + path)), obs=returns)


def volatility_data(days: int) -> tuple[np.ndarray]:
    rng = np.random.default_rng(0)
    scales = np.exp(np.cumsum(0.05 * rng.normal(size=days)))
    return (np.float32(scales * rng.standard_t(10, size=days)),)


def counts_on_a_map(counts: jax.Array) -> None:
    """An intrinsic autoregression on a square grid."""
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    field = numpyro.sample("field", dist.Normal(0, 10).expand(counts.shape))
    steps = jnp.append(jnp.diff(field, axis=0), jnp.diff(field, axis=1)) / spread
    numpyro.factor("neighbours", -(steps @ steps) / 2 - (counts.size - 1) * jnp.log(spread))
    numpyro.sample("counts", dist.Poisson(jnp.exp(field)), obs=counts)


def counts_on_a_map_data(side: int) -> tuple[np.ndarray]:
    waves = np.sin(np.linspace(0, 6, side))
    return (np.float32(np.random.default_rng(0).poisson(np.exp(2 + np.outer(waves, waves)))),)


def regression(x: jax.Array, y: jax.Array) -> None:
    weights = numpyro.sample("weights", dist.Normal(0, 5).expand([x.shape[1]]))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("y", dist.Normal((x * weights).sum(axis=1), noise), obs=y)


def regressions_data(fits: int) -> tuple[np.ndarray, np.ndarray]:
    """One data set for each fit, along the first axis."""
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(fits, 50, 3)), rng.normal(size=(fits, 1, 3))
    return np.float32(x), np.float32(rng.normal((x * weights).sum(axis=2)))
