"""Log densities shared by the models, summed over their elements and up to a constant."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def normal(x: jax.Array, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> jax.Array:
    """Independent normal variables."""
    return -jnp.sum(0.5 * ((x - mean) / sd) ** 2 + jnp.log(sd))


def student(x: jax.Array, freedom: float, location: float, scale: float) -> jax.Array:
    """Independent Student t variables with fixed parameters."""
    return -0.5 * (freedom + 1) * jnp.sum(jnp.log1p(((x - location) / scale) ** 2 / freedom))


def log_half_normal(log_x: jax.Array, scale: float) -> jax.Array:
    """The logarithms of half-normal variables, Jacobian included."""
    return jnp.sum(log_x - 0.5 * (jnp.exp(log_x) / scale) ** 2)


def log_half_student(log_x: jax.Array, freedom: float, scale: float) -> jax.Array:
    """The logarithms of half-t variables (half-Cauchy at one degree), Jacobian included."""
    return jnp.sum(log_x) + student(jnp.exp(log_x), freedom, 0.0, scale)


def log_gamma(log_x: jax.Array, shape: float, rate: float) -> jax.Array:
    """The logarithms of gamma variables, Jacobian included."""
    return jnp.sum(shape * log_x - rate * jnp.exp(log_x))


def logit_beta(logit: jax.Array, a: float, b: float) -> jax.Array:
    """The logits of beta variables, Jacobian included."""
    return jnp.sum(a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit))


def bernoulli(y: jax.Array, logit: jax.Array) -> jax.Array:
    """Outcomes of 0 or 1, given their log odds."""
    return jnp.sum(y * logit - jax.nn.softplus(logit))


def binomial(y: jax.Array, trials: jax.Array, logit: jax.Array) -> jax.Array:
    """Counts of successes, given their log odds."""
    return jnp.sum(y * logit - trials * jax.nn.softplus(logit))


def poisson(y: jax.Array, log_rate: jax.Array) -> jax.Array:
    """Counts, given the logarithms of their means."""
    return jnp.sum(y * log_rate - jnp.exp(log_rate))


def squared_exponential(x: jax.Array, length: ArrayLike, amplitude: ArrayLike) -> jax.Array:
    """The covariance matrix of a smooth Gaussian process at the points x."""
    return amplitude**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
