"""Six posteriors of posteriordb (github.com/stan-dev/posteriordb), with its reference draws.

The data and the draws are read from the clone that the variable POSTERIORDB names.
"""

import json
import os
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import densities as d
from benchmarks.targets.target import Moments, Target, on_device


def database() -> Path:
    """The folder of posteriors in the user's clone."""
    clone = os.environ.get("POSTERIORDB", "")
    folder = Path(clone) / "posterior_database"
    if not clone or not folder.is_dir():
        raise FileNotFoundError(
            f"POSTERIORDB is {clone!r}, which holds no folder posterior_database. "
            "Set it to a clone of github.com/stan-dev/posteriordb."
        )
    return folder


def _read(posterior: str, folder: str, field: str) -> Any:
    """The zipped JSON file in `folder` that this field of the posterior's description names."""
    name = json.loads((database() / "posteriors" / f"{posterior}.json").read_text())[field]
    with zipfile.ZipFile(database() / folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))


def _data(posterior: str, *fields: str) -> list[np.ndarray]:
    data = _read(posterior, "data/data", "data_name")
    return [np.asarray(data[field]) for field in fields]


def _moments(posterior: str, _: Target) -> Moments:
    chains = _read(posterior, "reference_posteriors/draws/draws", "reference_posterior_name")
    draws = np.array([np.concatenate([chain[name] for chain in chains]) for name in chains[0]])
    return draws.mean(axis=1), draws.std(axis=1)


def _exp_last(position: jax.Array) -> jax.Array:
    return position.at[-1].set(jnp.exp(position[-1]))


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

    args = on_device(*_data(posterior, "y", "sigma"))
    moments = partial(_moments, posterior)
    return Target("eight_schools", logdensity, args, jnp.zeros(10), moments, quantities)


def kidscore() -> Target:
    """A regression on one uncentred predictor. The position is (beta[2], log sigma)."""
    posterior = "kidiq-kidscore_momiq"

    def logdensity(position: jax.Array, iq: jax.Array, score: jax.Array) -> jax.Array:
        intercept, slope, log_sigma = position
        fit = d.normal(score, intercept + slope * iq, jnp.exp(log_sigma))
        return d.log_half_student(log_sigma, 1, 2.5) + fit

    args = on_device(*_data(posterior, "mom_iq", "kid_score"))
    moments = partial(_moments, posterior)
    return Target("kidscore", logdensity, args, jnp.zeros(3), moments, _exp_last)


def ark() -> Target:
    """An autoregression of order K. The position is (alpha, beta[K], log sigma)."""
    posterior = "arK-arK"

    def logdensity(position: jax.Array, lags: jax.Array, y: jax.Array) -> jax.Array:
        alpha, beta, log_sigma = position[0], position[1:-1], position[-1]
        prior = d.normal(position[:-1], 0, 10) + d.log_half_student(log_sigma, 1, 2.5)
        return prior + d.normal(y, alpha + lags @ beta, jnp.exp(log_sigma))

    order, series = _data(posterior, "K", "y")
    lags = np.stack([series[order - k : -k] for k in range(1, order + 1)], axis=1)
    args, moments = on_device(lags, series[order:]), partial(_moments, posterior)
    return Target("ark", logdensity, args, jnp.zeros(int(order) + 2), moments, _exp_last)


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

    args, moments = on_device(*_data(posterior, "y", "sigma1")), partial(_moments, posterior)
    return Target("garch", logdensity, args, jnp.zeros(4), moments, quantities)


def diamonds() -> Target:
    """A regression on 24 correlated predictors. The position is (b[24], intercept, log sigma)."""
    posterior = "diamonds-diamonds"

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        b, intercept, log_sigma = position[:-2], position[-2], position[-1]
        prior = d.normal(b) + d.student(intercept, 3, 8, 10) + d.log_half_student(log_sigma, 3, 10)
        return prior + d.normal(y, intercept + x @ b, jnp.exp(log_sigma))

    x, y = _data(posterior, "X", "Y")
    args, moments = on_device(x[:, 1:] - x[:, 1:].mean(axis=0), y), partial(_moments, posterior)
    return Target("diamonds", logdensity, args, jnp.zeros(x.shape[1] + 1), moments, _exp_last)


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

    args, moments = on_device(*_data(posterior, "x", "y")), partial(_moments, posterior)
    return Target("gp", logdensity, args, jnp.zeros(3), moments, jnp.exp)
