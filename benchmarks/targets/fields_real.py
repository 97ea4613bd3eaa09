"""Three posteriors from posteriordb with hundreds or thousands of latent variables.

Their quantities are the hyperparameters and about twelve entries of each field.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import database
from benchmarks.targets import densities as d
from benchmarks.targets.target import Target, on_device


def lsat() -> Target:
    """A one-parameter item-response model. The position is (alpha[5], log beta, theta[1000])."""
    posterior = "lsat_data-lsat_model"
    patterns, totals = database.data(posterior, "response", "culm")
    args = on_device(np.repeat(patterns, np.diff(totals, prepend=0), axis=0))

    def logdensity(position: jax.Array, answers: jax.Array) -> jax.Array:
        alpha, log_beta, theta = position[:5], position[5], position[6:]
        prior = d.normal(alpha, 0, 100) + d.log_half_normal(log_beta, 100) + d.normal(theta)
        return prior + d.bernoulli(answers, jnp.exp(log_beta) * theta[:, None] - alpha)

    def quantities(position: jax.Array) -> jax.Array:
        return jnp.hstack([position[:5], jnp.exp(position[5]), some(position[6:])])

    reference = functools.partial(database.latent_moments, posterior, ("alpha", "beta", "theta"))
    return Target("lsat", logdensity, args, jnp.zeros(6 + totals[-1]), reference, quantities)


def bym2() -> Target:
    """Accidents in New York. The position is (beta0, log sigma, logit rho, theta, phi)."""
    posterior = "traffic_accident_nyc-bym2_offset_only"
    first, second, y, exposure, scaling = database.data(
        posterior, "node1", "node2", "y", "E", "scaling_factor"
    )
    args = *on_device(y, np.log(exposure), scaling), jnp.asarray(first - 1), jnp.asarray(second - 1)

    def quantities(position: jax.Array) -> jax.Array:
        scales = jnp.exp(position[1]), jax.nn.sigmoid(position[2])
        return jnp.hstack([position[0], *scales, *map(some, jnp.split(position[3:], 2))])

    names = "beta0", "sigma", "rho", "theta", "phi"
    reference = functools.partial(database.latent_moments, posterior, names)
    return Target("bym2", bym2_density, args, jnp.zeros(3 + 2 * len(y)), reference, quantities)


def bym2_density(position: jax.Array, *data: jax.Array) -> jax.Array:
    """Counts on a map, with an independent effect and an intrinsic autoregression."""
    y, log_exposure, scaling, first, second = data
    (beta0, log_sigma, logit), (theta, phi) = position[:3], jnp.split(position[3:], 2)
    prior = d.normal(beta0) + d.log_half_normal(log_sigma, 1) + d.logit_beta(logit, 0.5, 0.5)
    spatial = d.normal(phi[first] - phi[second]) + d.normal(phi.sum(), 0, 0.001 * len(y))
    own, shared = jax.nn.sigmoid(-logit), jax.nn.sigmoid(logit) / scaling
    effects = jnp.exp(log_sigma) * (jnp.sqrt(own) * theta + jnp.sqrt(shared) * phi)
    return prior + d.normal(theta) + spatial + d.poisson(y, log_exposure + beta0 + effects)


def uk_drivers() -> Target:
    """A level and a season. The position is (log increments of sigma, beta, lambda, mu, season)."""
    posterior = "uk_drivers-state_space_stochastic_level_stochastic_seasonal"
    args = on_device(*database.data(posterior, "y", "x", "w"))

    def logdensity(position: jax.Array, y: jax.Array, x: jax.Array, w: jax.Array) -> jax.Array:
        sigma, (beta, lam) = jnp.cumsum(jnp.exp(position[:3])), position[3:5]
        mu, seasonal = jnp.split(position[5:], 2)
        years = sum(seasonal[month : len(y) - 11 + month] for month in range(12))
        prior = position[:3].sum() + d.student(sigma, 4, 0, 1)
        states = d.normal(years, 0, sigma[0]) + d.normal(mu[1:], mu[:-1], sigma[1])
        return prior + states + d.normal(y, mu + seasonal + beta * x + lam * w, sigma[2])

    def quantities(position: jax.Array) -> jax.Array:
        fields = map(some, jnp.split(position[5:], 2))
        return jnp.hstack([jnp.cumsum(jnp.exp(position[:3])), position[3:5], *fields])

    names = "sigma", "beta", "lambda", "mu", "seasonal"
    reference = functools.partial(database.latent_moments, posterior, names)
    start = jnp.zeros(5 + 2 * len(args[0]))
    return Target("uk_drivers", logdensity, args, start, reference, quantities)


def some(field: jax.Array) -> jax.Array:
    """About twelve entries, evenly spaced."""
    return field[:: math.ceil(len(field) / 12)]
