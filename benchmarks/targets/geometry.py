"""Awkward shapes whose moments are known in closed form or by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import densities as d
from benchmarks.targets.target import Moments, Target, on_device


def banana() -> Target:
    """The twisted Gaussian of Haario, Saksman and Tamminen (1999), in two dimensions."""
    scale, twist = 10.0, 0.03

    def logdensity(position: jax.Array) -> jax.Array:
        x, y = position
        return d.normal(x, 0, scale) + d.normal(y, twist * (x**2 - scale**2))

    moments = np.zeros(2), np.array([scale, np.sqrt(1 + 2 * (twist * scale**2) ** 2)])
    return Target("banana", logdensity, (), jnp.zeros(2), lambda _: moments)


def ill_conditioned() -> Target:
    """A rotated Gaussian in 50 dimensions, whose covariance has condition number 1e5."""
    size = 50
    rng = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(rng.normal(size=(size, size)))
    variances = np.logspace(-2.5, 2.5, size)
    mean = rng.normal(size=size)

    def logdensity(position: jax.Array, mean: jax.Array, whiten: jax.Array) -> jax.Array:
        return d.normal((position - mean) @ whiten)

    args = on_device(mean, rotation / np.sqrt(variances))
    moments = mean, np.sqrt(rotation**2 @ variances)
    return Target("ill_conditioned", logdensity, args, jnp.zeros(size), lambda _: moments)


def funnel() -> Target:
    """Neal's funnel (2003): v ~ N(0, 3²), then nine coordinates of variance exp(v)."""

    def logdensity(position: jax.Array) -> jax.Array:
        return d.normal(position[0], 0, 3) + d.normal(position[1:], 0, jnp.exp(position[0] / 2))

    moments = np.zeros(10), np.array([3.0] + 9 * [np.exp(9 / 4)])
    return Target("funnel", logdensity, (), jnp.zeros(10), lambda _: moments)


def centred_schools() -> Target:
    """Eight schools (Rubin, 1981) in centred form. The position is (theta[8], mu, log tau)."""

    def logdensity(position: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        theta, mu, log_tau = position[:-2], position[-2], position[-1]
        prior = d.normal(mu, 0, 5) + d.log_half_student(log_tau, 1, 5)
        return prior + d.normal(theta, mu, jnp.exp(log_tau)) + d.normal(y, theta, sigma)

    args = on_device([28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18])
    return Target("centred_schools", logdensity, args, jnp.zeros(10), _schools_by_quadrature)


def _schools_by_quadrature(target: Target) -> Moments:
    """Given tau the posterior is Gaussian, which leaves one integral, over log tau."""
    y, sigma = (np.asarray(array, dtype=np.float64) for array in target.args)
    log_tau = np.linspace(-25, 10, 3501)[:, None]
    tau2 = np.exp(2 * log_tau)
    precision = 1 / (sigma**2 + tau2)
    mu_variance = 1 / (1 / 25 + precision.sum(axis=1, keepdims=True))
    mu_mean = mu_variance * (precision * y).sum(axis=1, keepdims=True)
    log_evidence = 0.5 * (
        (np.log(precision) - precision * y**2).sum(axis=1, keepdims=True)
        + np.log(mu_variance)
        + mu_mean**2 / mu_variance
    )
    weight = np.exp(log_evidence + log_tau) / (1 + tau2 / 25)
    weight /= weight.sum()

    pooling = sigma**2 * precision
    means = np.hstack([y + pooling * (mu_mean - y), mu_mean, log_tau])
    variances = np.hstack([pooling * tau2 + pooling**2 * mu_variance, mu_variance, 0 * log_tau])
    mean = (weight * means).sum(axis=0)
    return mean, np.sqrt((weight * (variances + (means - mean) ** 2)).sum(axis=0))
