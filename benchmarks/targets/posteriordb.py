"""Six posteriors of posteriordb, each with published reference draws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import densities as d
from benchmarks.targets.database import data, published_moments
from benchmarks.targets.target import Target, exp_last, on_device


def eight_schools() -> Target:
    """Non-centred eight schools. The position is (z[8], mu, log tau)."""
    posterior = "eight_schools-eight_schools_noncentered"

    def quantities(position: jax.Array) -> jax.Array:
        z, mu, tau = position[:-2], position[-2], jnp.exp(position[-1])
        return jnp.concatenate([mu + tau * z, jnp.stack([mu, tau])])

    def logdensity(position: jax.Array, y: jax.Array, sigma: jax.Array) -> jax.Array:
        z, mu, log_tau = position[:-2], position[-2], position[-1]
        prior = d.normal(z) + d.normal(mu, 0, 5) + d.log_half_student(log_tau, 1, 5)
        return prior + d.normal(y, mu + jnp.exp(log_tau) * z, sigma)

    args = on_device(*data(posterior, "y", "sigma"))
    moments = partial(published_moments, posterior)
    return Target("eight_schools", logdensity, args, jnp.zeros(10), moments, quantities)


def kidscore() -> Target:
    """A regression on one uncentred predictor. The position is (beta[2], log sigma)."""
    posterior = "kidiq-kidscore_momiq"

    def logdensity(position: jax.Array, iq: jax.Array, score: jax.Array) -> jax.Array:
        intercept, slope, log_sigma = position
        fit = d.normal(score, intercept + slope * iq, jnp.exp(log_sigma))
        return d.log_half_student(log_sigma, 1, 2.5) + fit

    args = on_device(*data(posterior, "mom_iq", "kid_score"))
    moments = partial(published_moments, posterior)
    return Target("kidscore", logdensity, args, jnp.zeros(3), moments, exp_last(1))


def ark() -> Target:
    """An autoregression of order K. The position is (alpha, beta[K], log sigma)."""
    posterior = "arK-arK"

    def logdensity(position: jax.Array, lags: jax.Array, y: jax.Array) -> jax.Array:
        alpha, beta, log_sigma = position[0], position[1:-1], position[-1]
        prior = d.normal(position[:-1], 0, 10) + d.log_half_student(log_sigma, 1, 2.5)
        return prior + d.normal(y, alpha + lags @ beta, jnp.exp(log_sigma))

    order, series = data(posterior, "K", "y")
    lags = np.stack([series[order - k : -k] for k in range(1, order + 1)], axis=1)
    args = on_device(lags, series[order:])
    moments = partial(published_moments, posterior)
    return Target("ark", logdensity, args, jnp.zeros(int(order) + 2), moments, exp_last(1))


def garch() -> Target:
    """GARCH(1, 1). The position is (mu, log alpha0, logit alpha1, logit beta1 / (1 - alpha1))."""
    posterior = "garch-garch11"

    def quantities(position: jax.Array) -> jax.Array:
        alpha1 = jax.nn.sigmoid(position[2])
        beta1 = jax.nn.sigmoid(-position[2]) * jax.nn.sigmoid(position[3])
        return jnp.stack([position[0], jnp.exp(position[1]), alpha1, beta1])

    def logdensity(position: jax.Array, y: jax.Array, first_sd: jax.Array) -> jax.Array:
        mu, alpha0, alpha1, beta1 = quantities(position)

        def advance(variance: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            return shock + beta1 * variance, variance

        # Under shard_map, a scan's first carry must already vary with the position.
        first = first_sd**2 + jnp.zeros_like(mu)
        _, variances = jax.lax.scan(advance, first, alpha0 + alpha1 * (y - mu) ** 2)
        # A flat prior on the triangle is Beta(1, 2) for alpha1 and uniform for the share left.
        prior = position[1] + d.logit_beta(position[2], 1, 2) + d.logit_beta(position[3], 1, 1)
        return prior + d.normal(y, mu, jnp.sqrt(variances))

    args = on_device(*data(posterior, "y", "sigma1"))
    moments = partial(published_moments, posterior)
    return Target("garch", logdensity, args, jnp.zeros(4), moments, quantities)


def diamonds() -> Target:
    """A regression on 24 correlated predictors. The position is (b[24], intercept, log sigma)."""
    posterior = "diamonds-diamonds"

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        b, intercept, log_sigma = position[:-2], position[-2], position[-1]
        prior = d.normal(b) + d.student(intercept, 3, 8, 10) + d.log_half_student(log_sigma, 3, 10)
        return prior + d.normal(y, intercept + x @ b, jnp.exp(log_sigma))

    x, y = data(posterior, "X", "Y")
    args = on_device(x[:, 1:] - x[:, 1:].mean(axis=0), y)
    moments = partial(published_moments, posterior)
    return Target("diamonds", logdensity, args, jnp.zeros(x.shape[1] + 1), moments, exp_last(1))


def gp() -> Target:
    """Gaussian process regression. The position is (log rho, log alpha, log sigma)."""
    posterior = "gp_pois_regr-gp_regr"

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        rho, alpha, sigma = jnp.exp(position)
        prior = (
            d.log_gamma(position[0], 25, 4)
            + d.log_half_normal(position[1], 2)
            + d.log_half_normal(position[2], 1)
        )
        # The published model adds sigma to the diagonal, not its square.
        root = jnp.linalg.cholesky(d.squared_exponential(x, rho, alpha) + sigma * jnp.eye(x.size))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return prior + d.normal(white) - jnp.sum(jnp.log(jnp.diag(root)))

    args = on_device(*data(posterior, "x", "y"))
    moments = partial(published_moments, posterior)
    return Target("gp", logdensity, args, jnp.zeros(3), moments, jnp.exp)
