"""Four posteriors of posteriordb that need more than one start or more than an affine frame."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import database, geometry
from benchmarks.targets import densities as d
from benchmarks.targets.target import Target, exp_last, on_device

STEPS_A_YEAR = 4


def eight_schools_centered() -> Target:
    """Centred eight schools. The position is (theta[8], mu, log tau)."""
    posterior = "eight_schools-eight_schools_centered"
    twin = geometry.centred_schools()
    args = on_device(*database.data(posterior, "y", "sigma"))
    moments = partial(database.published_moments, posterior)
    return Target("eight_schools_centered", twin.logdensity, args, twin.start, moments, exp_last(1))


def lotka_volterra() -> Target:
    """Hares and lynxes, counted yearly. The position is the log of (theta[4], z[2], sigma[2])."""
    posterior = "hudson_lynx_hare-lotka_volterra"

    def logdensity(position: jax.Array, log_counts: jax.Array) -> jax.Array:
        log_theta, first, log_sigma = jnp.split(position, [4, 6])
        theta = jnp.exp(log_theta)
        prior = (
            d.normal(theta, jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05]))
            + log_theta.sum()
            + d.normal(first, np.log(10))
            + d.normal(log_sigma, -1)
        )
        path = _log_populations(theta, first, len(log_counts))
        return prior + d.normal(log_counts, path, jnp.exp(log_sigma))

    args = on_device(np.log(np.vstack(database.data(posterior, "y_init", "y"))))
    moments = partial(database.published_moments, posterior)
    return Target("lotka_volterra", logdensity, args, jnp.zeros(8), moments, jnp.exp)


def _log_populations(theta: jax.Array, first: jax.Array, years: int) -> jax.Array:
    """The logs of prey and predators, (years, 2), by the classical Runge–Kutta method."""
    alpha, beta, gamma, delta = theta
    growth, coupling, h = jnp.stack([alpha, -gamma]), jnp.stack([-beta, delta]), 1 / STEPS_A_YEAR

    def slope(z: jax.Array) -> jax.Array:
        return growth + coupling * jnp.exp(z[::-1])

    def advance(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        k1 = slope(z)
        k2 = slope(z + h / 2 * k1)
        k3 = slope(z + h / 2 * k2)
        k4 = slope(z + h * k3)
        return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), z

    last, path = jax.lax.scan(advance, first, length=STEPS_A_YEAR * (years - 1))
    return jnp.vstack([path[::STEPS_A_YEAR], last])


def rats() -> Target:
    """A line of growth for each of 30 rats.

    The position is (alpha[30], beta[30], their two means, their two log scales, log sigma).
    """
    posterior = "rats_data-rats_model"

    def logdensity(position: jax.Array, rat: jax.Array, age: jax.Array, y: jax.Array) -> jax.Array:
        alpha, beta = position[:-5].reshape(2, -1)
        means, log_scales = position[-5:-3], position[-3:]
        scales = jnp.exp(log_scales)
        prior = d.normal(means, 0, 100) + log_scales.sum()
        population = d.normal(alpha, means[0], scales[0]) + d.normal(beta, means[1], scales[1])
        return prior + population + d.normal(y, alpha[rat] + beta[rat] * age, scales[2])

    count, rat, x, xbar, y = database.data(posterior, "N", "rat", "x", "xbar", "y")
    args = jnp.asarray(rat - 1), *on_device(x - xbar, y)
    names = "alpha", "beta", "mu_alpha", "mu_beta", "sigma_alpha", "sigma_beta", "sigma_y"
    moments = partial(database.nuts_moments, posterior, names)
    return Target("rats", logdensity, args, jnp.zeros(2 * int(count) + 5), moments, exp_last(3))


def radon_intercept() -> Target:
    """An intercept for each of 85 counties.

    The position is (alpha[85], beta, mu_alpha, log sigma_alpha, log sigma_y).
    """
    posterior = "radon_mn-radon_variable_intercept_centered"

    def logdensity(position: jax.Array, county: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        alpha, (beta, mu), (scale, sigma) = position[:-4], position[-4:-2], jnp.exp(position[-2:])
        prior = d.normal(position[-4:-2], 0, 10) + d.log_half_normal(position[-2:], 1)
        return prior + d.normal(alpha, mu, scale) + d.normal(y, alpha[county] + beta * x, sigma)

    count, county, *rows = database.data(posterior, "J", "county_idx", "floor_measure", "log_radon")
    args, start = (jnp.asarray(county - 1), *on_device(*rows)), jnp.zeros(int(count) + 4)
    names = "alpha", "beta", "mu_alpha", "sigma_alpha", "sigma_y"
    moments = partial(database.nuts_moments, posterior, names)
    return Target("radon_intercept", logdensity, args, start, moments, exp_last(2))
