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


def regression(x: jax.Array, y: jax.Array) -> None:
    weights = numpyro.sample("weights", dist.Normal(0, 5).expand([x.shape[1]]))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("y", dist.Normal((x * weights).sum(axis=1), noise), obs=y)


def regressions_data(fits: int) -> tuple[np.ndarray, np.ndarray]:
    """One data set for each fit, along the first axis."""
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(fits, 50, 3)), rng.normal(size=(fits, 1, 3))
    return np.float32(x), np.float32(rng.normal((x * weights).sum(axis=2)))
