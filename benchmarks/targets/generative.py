"""Small models that can simulate their own data, for simulation-based calibration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.targets import densities as d

Simulation = tuple[np.ndarray, tuple[np.ndarray, ...]]
"""A position drawn from the prior, and data drawn given it."""


class Model(NamedTuple):
    """`watched` names the coordinates whose ranks are tested, besides the log density's."""

    simulate: Callable[[np.random.Generator], Simulation]
    logdensity: Callable[..., jax.Array]
    watched: dict[str, int]


def _regression() -> Model:
    """Twenty rows. The position is (intercept, slope[2], log sigma)."""

    def simulate(rng: np.random.Generator) -> Simulation:
        beta, log_sigma = rng.normal(0, 2, 3), rng.normal(0, 0.5)
        x = np.column_stack([np.ones(20), rng.normal(1, 1, (20, 2))])
        return np.append(beta, log_sigma), (x, rng.normal(x @ beta, np.exp(log_sigma)))

    def logdensity(position: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        beta, log_sigma = position[:-1], position[-1]
        prior = d.normal(beta, 0, 2) + d.normal(log_sigma, 0, 0.5)
        return prior + d.normal(y, x @ beta, jnp.exp(log_sigma))

    return Model(simulate, logdensity, {"intercept": 0, "slope": 1, "sigma": -1})


def _hierarchy() -> Model:
    """Eight groups, centred, each seen with unit noise. The position is (theta[8], mu, log tau)."""

    def simulate(rng: np.random.Generator) -> Simulation:
        mu, tau = rng.normal(0, 2), abs(rng.normal())
        theta = rng.normal(mu, tau, 8)
        return np.append(theta, [mu, np.log(tau)]), (rng.normal(theta),)

    def logdensity(position: jax.Array, y: jax.Array) -> jax.Array:
        theta, (mu, log_tau) = position[:-2], position[-2:]
        prior = d.normal(mu, 0, 2) + d.log_half_normal(log_tau, 1)
        return prior + d.normal(theta, mu, jnp.exp(log_tau)) + d.normal(y, theta)

    return Model(simulate, logdensity, {"theta": 0, "mu": -2, "tau": -1})


def _lasso() -> Model:
    """Four coefficients on six rows, so that the prior's kink lies in the posterior's bulk."""
    scale = 0.3

    def simulate(rng: np.random.Generator) -> Simulation:
        beta, x = rng.laplace(0, scale, 4), rng.normal(size=(6, 4))
        return beta, (x, rng.normal(x @ beta))

    def logdensity(beta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return d.normal(y, x @ beta) - jnp.abs(beta).sum() / scale

    return Model(simulate, logdensity, {f"beta[{index}]": index for index in range(3)})


MODELS = {"regression": _regression(), "hierarchy": _hierarchy(), "lasso": _lasso()}
