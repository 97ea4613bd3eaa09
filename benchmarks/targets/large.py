"""Regressions on 50,000 rows and 100 correlated features, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from benchmarks.targets import densities as d
from benchmarks.targets.reference import reweighted_laplace
from benchmarks.targets.target import Target

ROWS, FEATURES = 50_000, 100
CORRELATION = 0.9
"""Features i and j have correlation CORRELATION ** |i - j|."""


def _design(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The features, and a linear predictor of about unit variance."""
    x = rng.standard_normal((ROWS, FEATURES), dtype=np.float32)
    for j in range(1, FEATURES):
        x[:, j] = CORRELATION * x[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * x[:, j]
    return x, x @ rng.normal(0, FEATURES**-0.5, FEATURES).astype(np.float32)


def logistic() -> Target:
    """Logistic regression with standard normal priors."""
    rng = np.random.default_rng(6)
    x, predictor = _design(rng)
    args = jnp.asarray(x), jnp.asarray(rng.random(ROWS) < expit(predictor), jnp.float32)

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return d.bernoulli(y, x @ position) - 0.5 * position @ position

    return Target(
        "logistic", logdensity, args, jnp.zeros(FEATURES, jnp.float32), reweighted_laplace
    )


def poisson() -> Target:
    """Poisson regression with a log link and standard normal priors."""
    rng = np.random.default_rng(7)
    x, predictor = _design(rng)
    args = jnp.asarray(x), jnp.asarray(rng.poisson(np.exp(predictor / 2)), jnp.float32)

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return d.poisson(y, x @ position) - 0.5 * position @ position

    return Target("poisson", logdensity, args, jnp.zeros(FEATURES, jnp.float32), reweighted_laplace)
