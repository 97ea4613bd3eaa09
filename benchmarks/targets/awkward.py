"""Densities whose gradient alone misleads a sampler, each with a mean that is known exactly.

They have jumps, walls, kinks, gaps in the gradient, heavy tails or a deep neck.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import softmax


class Case(NamedTuple):
    """`statistic` maps draws (chain, draw, p) to (chain, draw). Its mean and its sd are known."""

    logdensity: Callable[..., jax.Array]
    start: Callable[[np.random.Generator], np.ndarray]
    statistic: Callable[[np.ndarray], np.ndarray]
    mean: float
    sd: float
    args: tuple[Any, ...] = ()

    def errors(self, draws: Any) -> np.ndarray:
        """The statistic of each draw, less its mean, in its standard deviations."""
        return (self.statistic(np.asarray(draws, np.float64)) - self.mean) / self.sd

    def z_score(self, draws: Any) -> float:
        """The error of the statistic's mean, in Monte Carlo errors by ArviZ's ESS."""
        import arviz  # Slow to import, and not needed to build a case.

        errors = self.errors(draws)
        ess = arviz.ess(errors, method="mean") if np.ptp(errors) else errors.size
        return float(errors.mean() * np.sqrt(ess))


def _within(size: int, low: float = -2, high: float = 2) -> Callable[..., np.ndarray]:
    return lambda rng: rng.uniform(low, high, size)


def _event(logdensity: Any, start: Any, happens: Any, chance: float, args: Any = ()) -> Case:
    return Case(logdensity, start, happens, chance, np.sqrt(chance * (1 - chance)), args)


def _on_grid(values: np.ndarray, logdensities: np.ndarray) -> tuple[float, float]:
    """The mean and the sd of a function, from its values on an even grid."""
    weights = softmax(logdensities)
    mean = weights @ values
    return float(mean), float(np.sqrt(weights @ (values - mean) ** 2))


def _stepped(x: jax.Array, edge: float, rise: float) -> jax.Array:
    return -x @ x / 2 + rise * (x[0] > edge)


def step(edge: float, rise: float) -> Case:
    above = stats.norm.sf(edge) * np.exp(rise)
    chance = above / (above + stats.norm.cdf(edge))
    return _event(_stepped, _within(2), lambda x: x[..., 0] > edge, chance, (edge, rise))


def penalty() -> Case:
    """A single draw beyond the penalty ruins the statistic."""
    law = stats.truncnorm(-2.5, np.inf)
    return Case(
        lambda x: -x @ x / 2 - 1e10 * (x[0] < -2.5),
        _within(2),
        lambda x: np.where(x[..., 0] < -2.5, -1e12, x[..., 0]),
        law.mean(),
        law.std(),
    )


def change_point() -> Case:
    """The mean of 100 observations rises by 1 at an unknown time, whose logit is the position."""
    times = (np.arange(100) + 0.5) / 100
    y = (times > 0.3) + 0.7 * np.random.default_rng(0).normal(size=100)

    def logdensity(x: jax.Array) -> jax.Array:
        prior = jax.nn.log_sigmoid(x[0]) + jax.nn.log_sigmoid(-x[0])
        return prior - jnp.sum((y - (times >= jax.nn.sigmoid(x[0]))) ** 2) / (2 * 0.7**2)

    grid = (np.arange(20_000) + 0.5) / 20_000
    fits = -((y - (times >= grid[:, None])) ** 2).sum(axis=1) / (2 * 0.7**2)
    centre, _ = _on_grid(grid, fits)
    return Case(
        logdensity,
        _within(1),
        lambda x: (1 / (1 + np.exp(-x[..., 0])) - centre) ** 2,
        *_on_grid((grid - centre) ** 2, fits),
    )


def wall() -> Case:
    return Case(
        lambda x: jnp.where(x[0] > 0, -x[0], -jnp.inf), _within(1, 0.1), lambda x: x[..., 0], 1, 1
    )


def gap() -> Case:
    """Below 0.3 the density is finite, and its gradient is NaN."""

    def logdensity(x: jax.Array) -> jax.Array:
        mean = jnp.where(x[0] > 0.3, jnp.sqrt(x[0] - 0.3), 0)
        return -x @ x / 2 - (0.5 - mean) ** 2 / 2

    grid = np.linspace(-8, 8, 160_001)
    values = -(grid**2) / 2 - (0.5 - np.sqrt(np.maximum(grid - 0.3, 0))) ** 2 / 2
    return Case(logdensity, _within(2), lambda x: x[..., 0], *_on_grid(grid, values))


def kink() -> Case:
    """The Laplace law. The event is a draw close to its peak."""
    share = -np.expm1(-0.2)
    return _event(lambda x: -jnp.abs(x).sum(), _within(1), lambda x: abs(x[..., 0]) < 0.2, share)


def student(size: int) -> Case:
    """Three degrees of freedom. The event is a draw beyond the radius that holds 99%."""
    square = size * stats.f.ppf(0.99, size, 3)
    return _event(
        lambda x: -(3 + size) / 2 * jnp.log1p(x @ x / 3),
        _within(size),
        lambda x: (x**2).sum(axis=-1) > square,
        0.01,
    )


def log_gamma() -> Case:
    """The logarithm of an exponential variable. The statistic is its centred square."""
    law = stats.loggamma(1)
    return Case(
        lambda x: x[0] - jnp.exp(x[0]),
        _within(1),
        lambda x: (x[..., 0] - law.mean()) ** 2,
        law.var(),
        law.var() * np.sqrt(2 + law.stats(moments="k")),
    )


def _centred(x: jax.Array, y: jax.Array, errors: jax.Array) -> jax.Array:
    theta, mu, log_tau = x[:-2], x[-2], x[-1]
    prior = -(mu**2) / 50 - jnp.exp(2 * log_tau) / 2 + log_tau
    population = -jnp.sum(((theta - mu) * jnp.exp(-log_tau)) ** 2 / 2 + log_tau)
    return prior + population - jnp.sum(((y - theta) / errors) ** 2) / 2


def groups(count: int, spread: float, data_seed: int = 0) -> Case:
    """A centred hierarchy whose data allow τ to be near zero. The statistic is log τ's variance."""
    rng = np.random.default_rng(data_seed)
    errors = rng.uniform(0.5, 2, count)
    y = rng.normal(1, np.hypot(spread, errors))
    # Given τ the model is Gaussian, which leaves one integral.
    grid = np.linspace(-25, 4, 5801)
    precisions = 1 / (errors**2 + np.exp(2 * grid)[:, None])
    of_mu = 1 / 25 + precisions.sum(axis=1)
    evidence = (np.log(precisions) - precisions * y**2).sum(axis=1) - np.log(of_mu)
    values = (evidence + (precisions @ y) ** 2 / of_mu - np.exp(2 * grid)) / 2 + grid
    centre, _ = _on_grid(grid, values)
    moments = _on_grid((grid - centre) ** 2, values)
    return Case(
        _centred, _within(count + 2), lambda x: (x[..., -1] - centre) ** 2, *moments, (y, errors)
    )


CASES: dict[str, Callable[[], Case]] = {
    "rare jump": lambda: step(2.5, 2.0),
    "central jump": lambda: step(0.0, 3.0),
    "penalty": penalty,
    "change point": change_point,
    "wall": wall,
    "gap": gap,
    "kink": kink,
    "t3": lambda: student(1),
    "t3 in 10": lambda: student(10),
    "log-gamma": log_gamma,
    "50 groups": lambda: groups(50, 0.5),
    "200 groups": lambda: groups(200, 0.3),
}
