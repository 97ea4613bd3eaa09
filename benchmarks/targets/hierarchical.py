"""Hierarchical models on simulated data, with a long NUTS run as the reference."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from benchmarks.targets import densities as d
from benchmarks.targets.gibbs import NOISE_SCALE, horseshoe_moments
from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import Target, on_device


def irt() -> Target:
    """Rasch item response. The position is (ability[400], difficulty[100], mean ability)."""
    students, items = 400, 100
    rng = np.random.default_rng(1)
    odds = 0.75 + rng.normal(size=(students, 1)) - rng.normal(size=items)
    args = on_device(rng.random(odds.shape) < expit(odds))

    def logdensity(position: jax.Array, correct: jax.Array) -> jax.Array:
        ability, difficulty, mean = position[:students], position[students:-1], position[-1]
        prior = d.normal(position[:-1]) + d.normal(mean, 0.75)
        # The odds factorise, which saves an exponential for each of the 40,000 answers.
        odds = jnp.outer(jnp.exp(mean + ability), jnp.exp(-difficulty))
        scores = correct.sum(axis=1) @ (mean + ability) - correct.sum(axis=0) @ difficulty
        return prior + scores - jnp.sum(jnp.log(1 + odds))

    reference = partial(long_nuts, acceptance=0.8, warmup=100, hessian_frame=True)
    return Target("irt", logdensity, args, jnp.zeros(students + items + 1), reference)


def volatility() -> Target:
    """Non-centred stochastic volatility, with the priors of the Stan user's guide.

    The log variance is a stationary AR(1) process with mean mu, persistence phi and shocks of
    size sigma. The position is (shock[500], mu, logit (1 + phi) / 2, log sigma).
    """
    days = 500
    rng = np.random.default_rng(2)
    shocks = 0.25 * rng.normal(size=days)
    shocks[0] /= np.sqrt(1 - 0.95**2)
    log_variance = -1.0 + np.convolve(shocks, 0.95 ** np.arange(days))[:days]
    args = on_device(np.exp(log_variance / 2) * rng.normal(size=days))

    def logdensity(position: jax.Array, returns: jax.Array) -> jax.Array:
        z, (mu, logit, log_sigma) = position[:-3], position[-3:]
        phi = jnp.tanh(logit / 2)

        def advance(level: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (phi * level + shock,) * 2

        # cosh(logit / 2) is 1 / sqrt(1 - phi²), the stationary scale of the first day.
        shocks = jnp.exp(log_sigma) * z.at[0].multiply(jnp.cosh(logit / 2))
        h = mu + jax.lax.scan(advance, jnp.zeros_like(mu), shocks)[1]
        prior = (
            d.normal(z)
            + d.student(mu, 1, 0, 10)
            + d.logit_beta(logit, 1, 1)
            + d.log_half_student(log_sigma, 1, 5)
        )
        return prior - 0.5 * jnp.sum(h + returns**2 * jnp.exp(-h))

    return Target("volatility", logdensity, args, jnp.zeros(days + 3), long_nuts)


def poisson_gp() -> Target:
    """Counts over a non-centred Gaussian process. The position is (z[13], log rho, log alpha)."""
    points = 13
    rng = np.random.default_rng(3)
    x = np.linspace(-12, 12, points)
    covariance = 2.0**2 * np.exp(-0.5 * ((x[:, None] - x) / 5.5) ** 2) + 1e-6 * np.eye(points)
    log_rate = 2.0 + np.linalg.cholesky(covariance) @ rng.normal(size=points)
    args = on_device(x, rng.poisson(np.exp(log_rate)))

    def logdensity(position: jax.Array, x: jax.Array, counts: jax.Array) -> jax.Array:
        z, log_rho, log_alpha = position[:-2], position[-2], position[-1]
        correlation = d.squared_exponential(x, jnp.exp(log_rho), 1.0) + 1e-6 * jnp.eye(x.size)
        latent = jnp.exp(log_alpha) * (jnp.linalg.cholesky(correlation) @ z)
        prior = d.normal(z) + d.log_gamma(log_rho, 25, 4) + d.log_half_normal(log_alpha, 2)
        return prior + d.poisson(counts, latent)

    reference = partial(long_nuts, acceptance=0.98)
    return Target("poisson_gp", logdensity, args, jnp.zeros(points + 2), reference)


def varying_slopes() -> Target:
    """A non-centred regression with an intercept and a slope for each of 20 groups.

    The position is (z[2, 20], their two means, their two log scales, log sigma).
    """
    groups, rows = 20, 10
    rng = np.random.default_rng(4)
    x = rng.normal(size=(groups, rows))
    intercept, slope = rng.normal(1.0, 1.0, (groups, 1)), rng.normal(-0.5, 0.5, (groups, 1))
    args = on_device(x, rng.normal(intercept + slope * x, 1.0))

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        z, means, scales = position[:-5].reshape(2, -1), position[-5:-3], jnp.exp(position[-3:])
        intercept, slope = means[:, None] + scales[:2, None] * z
        prior = d.normal(z) + d.normal(means, 0, 5) + d.log_half_normal(position[-3:], 2)
        return prior + d.normal(y, intercept[:, None] + slope[:, None] * x, scales[2])

    return Target("varying_slopes", logdensity, args, jnp.zeros(2 * groups + 5), long_nuts)


def horseshoe() -> Target:
    """A non-centred horseshoe regression in which 3 of 20 predictors matter.

    The position is (z[20], log local scale[20], log global scale, log sigma).
    """
    rows, features = 100, 20
    rng = np.random.default_rng(5)
    x = rng.normal(size=(rows, features))
    args = on_device(x, rng.normal(x[:, :3] @ [2.0, -1.0, 0.5], 1.0))

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        (z, log_local), (log_global, log_sigma) = position[:-2].reshape(2, -1), position[-2:]
        prior = (
            d.normal(z)
            + d.log_half_student(position[features:-1], 1, 1)
            + d.log_half_normal(log_sigma, NOISE_SCALE)
        )
        return prior + d.normal(y, x @ (z * jnp.exp(log_local + log_global)), jnp.exp(log_sigma))

    return Target("horseshoe", logdensity, args, jnp.zeros(2 * features + 2), horseshoe_moments)
